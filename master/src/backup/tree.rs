//! Makes one tree of partitions that were each saved at their own moment.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    time::{from_ms, to_ms},
    v1::Acl,
};

use super::{Backup, Saved};
use crate::state::State;

#[derive(Default)]
pub(super) struct Gathering {
    generation: u64,
    longest_lease: Duration,
    nodes: BTreeMap<Path, Saved>,
    /// The ACL names of the directories that are kept only if a permanent node is under them:
    /// ephemeral ones, and those made after their entry's partition was saved.
    spare: BTreeMap<Path, Option<Acl>>,
}

impl Gathering {
    pub fn add(&mut self, state: &State) {
        self.generation = self.generation.max(state.generation());
        self.longest_lease = self.longest_lease.max(state.longest_lease());
        for (directory, body) in state.directories() {
            self.spare.entry(directory.clone()).or_insert_with(|| body.acl.as_deref().cloned());
            for (name, node) in &body.children {
                let (Ok(path), acl) = (directory.join(name), node.acl.as_deref().cloned()) else {
                    continue;
                };
                if !node.ephemeral {
                    let (directory, contents, elected) =
                        (node.directory, node.contents.clone(), node.elected);
                    self.nodes.insert(path, Saved { directory, contents, acl, elected });
                } else if node.directory {
                    self.spare.insert(path, acl);
                }
            }
        }
    }

    pub fn finish(self, map: &PartitionMap) -> Backup {
        let mut nodes = BTreeMap::<Path, Saved>::new();
        // A directory sorts before what is in it.
        for (path, node) in self.nodes {
            let above = std::iter::successors(path.parent(), Path::parent);
            let missing: Vec<_> = above.take_while(|above| !nodes.contains_key(above)).collect();
            // A directory and a file had that name in turn during the backup. The entry decides.
            let holder = missing.last().unwrap_or(&path).parent();
            if holder.is_some_and(|holder| nodes.get(&holder).is_some_and(|held| !held.directory)) {
                continue;
            }
            // Names that are not known are taken from below, which opens nothing to anybody new.
            let mut acl = node.acl.clone();
            for directory in missing {
                acl = self.spare.get(&directory).cloned().unwrap_or(acl);
                nodes.insert(
                    directory,
                    Saved {
                        directory: true,
                        contents: Bytes::new(),
                        acl: acl.clone(),
                        elected: false,
                    },
                );
            }
            nodes.insert(path, node);
        }
        Backup {
            cell: map.cell(),
            name: map.name().to_owned(),
            generation: self.generation,
            // The file holds whole milliseconds.
            longest_lease: Some(from_ms(to_ms(self.longest_lease))),
            nodes,
        }
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::{CellId, PartitionId, ServerId};

    use super::*;

    #[test]
    fn partitions_saved_at_different_moments_still_make_a_tree() {
        let path = |text| Path::parse(text).unwrap();
        let acl = Acl { read: "few".into(), ..Acl::default() };
        let (mut early, mut late) =
            (State::new(PartitionId(0), true), State::new(PartitionId(1), false));
        early.restore_node(&path("/was-a-file"), false, b"old", None, false);
        for directory in ["/new/deep", "/new/empty", "/was-a-file"] {
            late.restore_body(&path(directory), Some(&acl));
        }
        late.restamp(9);
        late.restore_node(&path("/new/deep/file"), false, b"kept", None, false);
        late.restore_node(&path("/was-a-file/child"), false, b"dropped", None, false);

        let mut gathering = Gathering::default();
        gathering.add(&early);
        gathering.add(&late);
        let map =
            PartitionMap::first(CellId(1), "test", &[(ServerId(1), "s".parse().unwrap())], 2, 1);
        let backup = gathering.finish(&map.unwrap());
        let paths = Vec::from_iter(backup.nodes.keys().map(Path::as_str));
        assert_eq!(paths, ["/", "/new", "/new/deep", "/new/deep/file", "/was-a-file"]);
        assert_eq!((&backup.nodes["/new"].acl, backup.generation), (&Some(acl), 9));
    }
}
