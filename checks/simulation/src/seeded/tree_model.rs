//! Rebuilds the namespace from a tree watch, to check that no change is missing or half reported.

use std::collections::BTreeMap;

use bytes::Bytes;
use rimlock_client::tree::{TreeChange, TreeChangeKind};

use super::accounts::check_sum;
use crate::{
    history::History,
    report::{Promise, Verdict, ensure},
};

/// The contents of every node, by its path. A directory has none.
#[derive(Debug, Default)]
pub(super) struct TreeModel(BTreeMap<String, Option<Bytes>>);

impl TreeModel {
    /// Applies the changes of one call, and checks that they leave no transfer in `bank` half done.
    pub fn apply(&mut self, changes: Vec<TreeChange>, bank: &str) -> Verdict {
        for TreeChange { kind, path, contents, .. } in changes {
            let old = match kind {
                TreeChangeKind::Removed => self.0.remove(&path),
                _ => self.0.insert(path.clone(), contents),
            };
            ensure(
                old.is_none() == (kind == TreeChangeKind::Added),
                Promise::NoSilentLoss,
                || format!("a tree watch says {kind:?} of {path}, which was {old:?}"),
            )?;
        }
        let in_bank = self.0.iter().filter(|(path, _)| path.starts_with(bank));
        check_sum(in_bank.filter_map(|(_, contents)| contents.as_deref()), "a tree watch")
    }

    /// Whether the changes so far add up to the last committed state.
    pub fn matches(&self, history: &History) -> bool {
        let committed = history.nodes.keys().filter_map(|path| {
            let node = history.node(path)?;
            Some((path, (!node.stat.directory).then_some(&node.contents)))
        });
        let is_child = |(path, _): &(&String, _)| *path != "/";
        let modelled = self.0.iter().map(|(path, contents)| (path, contents.as_ref()));
        committed.filter(is_child).eq(modelled.filter(is_child))
    }
}
