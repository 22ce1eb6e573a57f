//! Finds the node that a DNS name stands for, in the cell.

use std::sync::Arc;

use rimlock_client::{Client, Error, ListOptions, Result};
use rimlock_partition_map::Path;

use super::{
    node::{Found, Node, Value},
    spelling::{Match, compare},
};
use crate::cell::children;

/// Bounds the work for a name that very many spellings of its directories could lead to.
const MAX_STEPS: usize = 256;

/// `name` is the path that the labels spell under `root`, in lower case. A node at that very path
/// comes first. Otherwise every directory that matches is tried, always in the same order, since
/// resolvers change the case of a question and keep one answer for all cases.
///
/// A directory with no files comes last, since it may only be left over from earlier members.
pub(super) async fn search(client: &Client, root: &Path, name: &Path) -> Result<Option<Found>> {
    let mut vacant = match read(client, name).await? {
        Some(found) if !found.node.is_vacant() => return Ok(Some(found)),
        other => other,
    };
    let below_root = name.as_str()[root.as_str().len()..].split('/');
    let labels = Vec::from_iter(below_root.filter(|label| !label.is_empty()));
    // Each is a node, and the number of labels that lead to it. The last is tried first.
    let mut candidates = vec![(root.clone(), 0)];
    let mut is_part_of_a_name = false;
    for _ in 0..MAX_STEPS {
        let Some((path, used)) = candidates.pop() else {
            // A resolver that asks label by label must not be told that nothing is below.
            let empty =
                || Found { path: name.clone(), node: Arc::new(Node::Directory(Vec::new())) };
            return Ok(vacant.or_else(|| is_part_of_a_name.then(empty)));
        };
        if used == labels.len() {
            match read(client, &path).await? {
                Some(found) if !found.node.is_vacant() => return Ok(Some(found)),
                other => vacant = vacant.or(other),
            }
            continue;
        }
        let names = match children(client, &path, ListOptions::new()).await {
            Ok(entries) => entries.into_iter().map(|entry| entry.name).collect(),
            Err(Error::NotFound(_) | Error::WrongKind(_)) => continue,
            // Without a listing, only the spelling in lower case can be tried.
            Err(Error::Denied(_) | Error::Limit(_)) => vec![labels[used].to_owned()],
            Err(error) => return Err(error),
        };
        // Names come in byte order, so one in lower case is pushed last.
        for child in &names {
            match compare(child, &labels[used..]) {
                Some(Match::Whole(count)) => {
                    candidates.extend(path.join(child).ok().map(|child| (child, used + count)));
                }
                Some(Match::Part) => is_part_of_a_name = true,
                None => {}
            }
        }
    }
    Err(Error::Limit(format!("too many nodes have names like {name}")))
}

/// The node at exactly `path`.
async fn read(client: &Client, path: &Path) -> Result<Option<Found>> {
    let node = loop {
        match client.get(path.as_str()).await {
            Err(Error::WrongKind(_)) => {}
            file => break file.map(|file| Node::File(Value::of(&file.stat, file.contents))),
        }
        match children(client, path, ListOptions::new().contents(true)).await {
            // It was replaced between the two reads.
            Err(Error::WrongKind(_)) => tokio::task::yield_now().await,
            children => break children.map(Node::of_children),
        }
    };
    match node {
        Ok(node) => Ok(Some(Found { path: path.clone(), node: Arc::new(node) })),
        Err(Error::NotFound(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
