//! What users claim: that they hold a lock, keep a node alive, or know a node's last state.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rimlock_client::{Client, Handle, Lock, Sequencer};

use super::{tree_model::TreeModel, user::User, watch_model::WatchModel};

#[derive(Default)]
pub(super) struct Claims {
    pub locks: ClaimList<Lock>,
    pub ephemerals: ClaimList<OpenEphemeral>,
    pub watches: ClaimList<Mutex<WatchModel>>,
    pub trees: ClaimList<Mutex<TreeModel>>,
    /// The sequencers with which holders have asked to delete their own nodes.
    pub deleted_with: Vec<Sequencer>,
}

/// An open handle on an ephemeral node, with the client whose session keeps the node alive.
pub(super) struct OpenEphemeral {
    pub client: Client,
    pub handle: Handle,
}

/// Claims of one kind. A claim lasts until its user drops the object or is killed.
pub(super) struct ClaimList<T>(Vec<(Arc<User>, Weak<T>)>);

impl<T> Default for ClaimList<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ClaimList<T> {
    pub fn add(&mut self, user: &Arc<User>, object: &Arc<T>) {
        self.0.push((user.clone(), Arc::downgrade(object)));
    }

    /// Forgets the claims that have ended, and returns the others.
    pub fn current(&mut self) -> Vec<(Arc<User>, Arc<T>)> {
        self.0.retain(|(user, object)| user.process.is_alive() && object.strong_count() > 0);
        self.0.iter().filter_map(|(user, object)| Some((user.clone(), object.upgrade()?))).collect()
    }
}
