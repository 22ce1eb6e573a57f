//! Searches the cell for the node that a DNS name stands for.
//!
//! DNS ignores case, so one name may match several nodes. Resolvers change the case of a question
//! and keep one answer for all cases, so the choice must never depend on how the question was
//! spelled. The order of preference is:
//!
//! 1. The node at the very path that the name spells in lower case. This is the common case, and
//!    needs no listing of the directories above the node.
//! 2. The first match in a depth-first walk from the root, which tries the matching children of
//!    each directory in reverse byte order.
//! 3. A directory with no files. It comes last since it may only be left over from earlier members.

use std::sync::Arc;

use rimlock_client::{Client, Error, Result};
use rimlock_partition_map::Path;

use super::{
    node::{FileValue, FoundNode, Node},
    spelling::{Match, compare},
};
use crate::listing::{Detail, Listings};

/// Bounds the walk for a name whose directories exist in very many spellings.
const MAX_STEPS: usize = 256;

/// A node that the walk has yet to visit.
struct Candidate {
    path: Path,
    /// How many of the name's labels, counted from the root, lead to this node.
    labels_used: usize,
}

/// Finds the node for `wanted`, which is the path that a name's labels spell in lower case under
/// `root`.
pub(super) async fn search(
    client: &Client,
    listings: &Listings,
    root: &Path,
    wanted: &Path,
) -> Result<Option<FoundNode>> {
    let mut empty_directory = match read(client, listings, wanted).await? {
        Some(found) if !found.node.is_directory_without_files() => return Ok(Some(found)),
        other => other,
    };
    let below_root = wanted.as_str()[root.as_str().len()..].split('/');
    let labels = Vec::from_iter(below_root.filter(|label| !label.is_empty()));
    let mut stack = vec![Candidate { path: root.clone(), labels_used: 0 }];
    let mut is_part_of_a_name = false;
    for _ in 0..MAX_STEPS {
        let Some(Candidate { path, labels_used }) = stack.pop() else {
            if empty_directory.is_none() && is_part_of_a_name {
                // A resolver that asks label by label would take NXDOMAIN to mean that no longer
                // name exists either.
                let node = Arc::new(Node::Directory(Vec::new()));
                return Ok(Some(FoundNode { path: wanted.clone(), node }));
            }
            return Ok(empty_directory);
        };
        if labels_used == labels.len() {
            match read(client, listings, &path).await? {
                Some(found) if !found.node.is_directory_without_files() => return Ok(Some(found)),
                other => empty_directory = empty_directory.or(other),
            }
            continue;
        }
        let names = listings.read(client, &path, Detail::Names, |children| {
            Vec::from_iter(children.map(|entry| entry.name.clone()))
        });
        let names = match names.await {
            Ok(names) => names,
            Err(Error::NotFound(_) | Error::WrongKind(_)) => continue,
            // Without a listing, only the spelling in lower case can be tried.
            Err(Error::Denied(_) | Error::Limit(_)) => {
                Arc::new(vec![labels[labels_used].to_owned()])
            }
            Err(error) => return Err(error),
        };
        // Names come in byte order, so a name in lower case is pushed last and tried first.
        for name in names.iter() {
            match compare(name, &labels[labels_used..]) {
                Some(Match::Whole(count)) => {
                    if let Ok(child) = path.join(name) {
                        stack.push(Candidate { path: child, labels_used: labels_used + count });
                    }
                }
                Some(Match::Part) => is_part_of_a_name = true,
                None => {}
            }
        }
    }
    Err(Error::Limit(format!("too many nodes have names like {wanted}")))
}

/// Reads the file or directory at exactly `path`.
async fn read(client: &Client, listings: &Listings, path: &Path) -> Result<Option<FoundNode>> {
    let node = loop {
        match client.get(path.as_str()).await {
            Err(Error::WrongKind(_)) => {}
            Ok(file) => break Ok(Arc::new(Node::File(FileValue::of(&file.stat, file.contents)))),
            Err(error) => break Err(error),
        }
        match listings
            .read(client, path, Detail::Contents, |children| Node::from_listing(children))
            .await
        {
            // A file has replaced the directory between the two reads.
            Err(Error::WrongKind(_)) => tokio::task::yield_now().await,
            directory => break directory,
        }
    };
    match node {
        Ok(node) => Ok(Some(FoundNode { path: path.clone(), node })),
        Err(Error::NotFound(_)) => Ok(None),
        Err(error) => Err(error),
    }
}
