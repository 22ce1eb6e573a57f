//! Checks each read, as it returns, against the history.

use std::time::Duration;

use bytes::Bytes;
use rimlock_client::{Entry, Stat};

use super::run::Run;
use crate::{
    history::{Node, at, changes},
    report::{Promise, Verdict, ensure},
};

/// Whether a read that gave `stat` and `contents` shows this committed state of the node.
fn shows(node: &Node, stat: &Stat, contents: Option<&Bytes>) -> bool {
    let truth = &node.stat;
    node.intent.is_none()
        && truth.instance == stat.instance
        && truth.content_generation == stat.content_generation
        && truth.lock_generation == stat.lock_generation
        && truth.acl_generation == stat.acl_generation
        && truth.lock().mode() == stat.lock
        && truth.conflicts == stat.conflicts
        && truth.checksum == stat.checksum
        && truth.written_by_holder == stat.written_by_holder
        && contents.is_none_or(|contents| *contents == node.contents)
}

impl Run {
    fn count_read(&self, began: Duration) {
        let mut counts = self.counts.lock();
        counts.reads += 1;
        counts.hits += u64::from(began == self.cell.now());
    }

    /// Checks that what a read has just returned, a node or its absence, stood at some moment since
    /// the read `began`.
    pub(super) fn check_read(
        &self,
        began: Duration,
        path: &str,
        seen: Option<(&Stat, Option<&Bytes>)>,
    ) -> Verdict {
        self.count_read(began);
        let history = self.cell.history();
        let versions = history.versions(path);
        let stood =
            changes(versions, began).chain([began]).any(|time| match (at(versions, time), seen) {
                (Some(node), Some((stat, contents))) => shows(node, stat, contents),
                (node, seen) => node.is_none() && seen.is_none(),
            });
        ensure(stood, Promise::NeverStale, || {
            format!("a read of {path} from {began:.6?} gave {seen:?}, not {:?}", versions.last())
        })
    }

    /// Checks that the whole of a listing that has just returned stood at one moment since the call
    /// `began`.
    pub(super) fn check_listing(
        &self,
        began: Duration,
        path: &str,
        seen: Option<&[Entry]>,
    ) -> Verdict {
        self.count_read(began);
        let history = self.cell.history();
        let stood_at = |time| {
            let Some(seen) = seen else { return !history.has_body_at(path, time) };
            let children = history.children(path);
            let children: Vec<_> =
                children.filter_map(|(name, v)| Some((name, at(v, time)?))).collect();
            let same = |((name, node), entry): (&(&str, &Node), &Entry)| {
                *name == entry.name && shows(node, &entry.stat, entry.contents.as_ref())
            };
            history.has_body_at(path, time)
                && children.len() == seen.len()
                && children.iter().zip(seen).all(same)
        };
        let body = history.bodies.get(path).into_iter().flat_map(|body| changes(body, began));
        let children = history.children(path).flat_map(|(_, versions)| changes(versions, began));
        ensure(
            [began].into_iter().chain(body).chain(children).any(stood_at),
            Promise::NeverStale,
            || format!("a listing of {path} from {began:.6?} gave {seen:?}"),
        )
    }
}
