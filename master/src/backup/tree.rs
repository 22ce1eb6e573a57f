//! Makes one tree from partitions that were each saved at their own moment.
//!
//! A directory's entry and its body may be in different partitions. So the saved partitions can
//! disagree about whether a directory exists, while a backup must have the parent of every node.

use std::{collections::BTreeMap, time::Duration};

use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    time::{from_ms, to_ms},
    v1::Acl,
};

use super::contents::Backup;
use crate::state::{SavedNode, State};

#[derive(Default)]
pub(super) struct TreeBuilder {
    generation: u64,
    longest_lease: Duration,
    /// The permanent nodes.
    nodes: BTreeMap<Path, SavedNode>,
    /// The ACL names of directories that may have no permanent entry: ephemeral ones, and those
    /// made after their entry's partition was saved. Such a directory is kept only if a permanent
    /// node is under it.
    directory_acls: BTreeMap<Path, Option<Acl>>,
}

impl TreeBuilder {
    pub fn add(&mut self, state: &State) {
        self.generation = self.generation.max(state.generation());
        self.longest_lease = self.longest_lease.max(state.longest_lease());
        for (directory, body) in state.directories() {
            // The names in a directory's entry, if that is found, count before those in its body.
            let names = self.directory_acls.entry(directory.clone());
            names.or_insert_with(|| body.acl.as_deref().cloned());
            for (name, node) in &body.children {
                let path = directory.join(name).expect("a child's name came from its path");
                if !node.ephemeral {
                    self.nodes.insert(path, node.to_saved());
                } else if node.directory {
                    self.directory_acls.insert(path, node.acl.as_deref().cloned());
                }
            }
        }
    }

    pub fn finish(self, map: &PartitionMap) -> Backup {
        let mut nodes = BTreeMap::<Path, SavedNode>::new();
        // A directory sorts before what is in it.
        for (path, node) in self.nodes {
            let ancestors = std::iter::successors(path.parent(), Path::parent);
            let missing = Vec::from_iter(ancestors.take_while(|above| !nodes.contains_key(above)));
            let nearest_saved = missing.last().unwrap_or(&path).parent();
            if nearest_saved.and_then(|path| nodes.get(&path)).is_some_and(|it| !it.directory) {
                // A directory and a file had that ancestor's name in turn during the backup. The
                // entry decides, so what was in the directory is dropped.
                continue;
            }
            // A directory whose ACL names are not known takes those of the node below it, which
            // opens nothing to anybody new.
            let mut acl = node.acl.clone();
            for directory in missing {
                acl = self.directory_acls.get(&directory).cloned().unwrap_or(acl);
                let made_up = SavedNode { directory: true, acl: acl.clone(), ..Default::default() };
                nodes.insert(directory, made_up);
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
        let file = |text: &'static str| SavedNode { contents: text.into(), ..SavedNode::default() };
        let acl = Acl { read: "few".into(), ..Acl::default() };
        let mut early = State::new(PartitionId(0), true);
        early.restore_node(&path("/was-a-file"), &file("old"));
        let mut late = State::new(PartitionId(1), false);
        late.begin_restore(9, Duration::ZERO);
        for directory in ["/new/deep", "/new/empty", "/was-a-file"] {
            late.restore_body(&path(directory), Some(&acl));
        }
        late.restore_node(&path("/new/deep/file"), &file("kept"));
        late.restore_node(&path("/was-a-file/child"), &file("dropped"));

        let mut tree = TreeBuilder::default();
        tree.add(&early);
        tree.add(&late);
        let map = PartitionMap::for_new_cell(
            CellId(1),
            "test",
            &[(ServerId(1), "s".parse().unwrap())],
            2,
            1,
        );
        let backup = tree.finish(&map.unwrap());
        let paths = Vec::from_iter(backup.nodes.keys().map(Path::as_str));
        assert_eq!(paths, ["/", "/new", "/new/deep", "/new/deep/file", "/was-a-file"]);
        assert_eq!(backup.nodes["/new"].acl, Some(acl));
        assert_eq!(backup.generation, 9);
    }
}
