//! The part of the state that a backup keeps, and a state that starts from one.

use rimlock_partition_map::Path;
use rimlock_proto::v1::Acl;

use super::{Dirty, Node, State, node::share_acl};

impl State {
    /// The highest generation ever given here.
    pub fn generation(&self) -> u64 {
        self.meta.generation
    }

    /// Puts a directory's body here, for [`restore_node`](Self::restore_node) to fill.
    pub fn restore_body(&mut self, path: &Path, acl: Option<&Acl>) {
        self.directories.entry(path.clone()).or_default().acl = share_acl(acl);
        self.dirty.insert(Dirty::Body(path.clone()));
    }

    /// Puts a permanent node in its directory, with all its generations at the present one.
    pub fn restore_node(
        &mut self,
        path: &Path,
        directory: bool,
        contents: &[u8],
        acl: Option<&Acl>,
        elected: bool,
    ) {
        let mut node = Node::new(self.meta.generation, directory, false, share_acl(acl));
        node.set_contents(contents);
        node.elected = elected;
        self.insert_node(path, node);
    }

    /// Makes `generation` the highest ever given.
    pub fn restamp(&mut self, generation: u64) {
        self.meta.generation = generation;
        self.dirty.insert(Dirty::Meta);
    }
}
