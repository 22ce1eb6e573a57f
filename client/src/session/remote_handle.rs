//! Handles as the masters know them, and the pool of those that the application has closed.

use std::{collections::BTreeMap, num::NonZeroU64};

use rimlock_partition_map::Path;
use rimlock_proto::{
    HandleId, JoinNumber, Request,
    v1::{CloseRequest, Context, ReleaseRequest},
};

const MAX_IDLE_HANDLES: usize = 1024;

/// A handle in a partition's replicated state. It lasts only as long as the join that opened it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RemoteHandle {
    pub join: JoinNumber,
    pub id: HandleId,
}

impl RemoteHandle {
    pub fn close_request(self) -> Request {
        Request::Close(CloseRequest { path: String::new(), context: Some(self.context()) })
    }

    pub fn release_request(self) -> Request {
        Request::Release(ReleaseRequest { path: String::new(), context: Some(self.context()) })
    }

    fn context(self) -> Context {
        Context { handle: self.id.0, ..Context::default() }
    }
}

/// A handle on a permanent node that is still open at the master, and neither holds nor awaits the
/// node's lock.
#[derive(Clone, Copy)]
pub(crate) struct IdleHandle {
    pub remote: RemoteHandle,
    /// The instance of the node that the handle was opened on, or `None` if any will do.
    pub instance: Option<NonZeroU64>,
}

/// What an idle handle must match to be used again. A handle's lock-delay is fixed when it opens.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct IdleKey {
    path: Path,
    lock_delay_ms: Option<u32>,
}

/// The idle handles of one session. Using one again saves a logged `Close` and a logged `Open` for
/// each use of a lock.
#[derive(Default)]
pub(super) struct IdleHandles(BTreeMap<IdleKey, IdleHandle>);

impl IdleHandles {
    /// Keeps `handle`. Returns the handle that had to make room for it, which the caller must
    /// close.
    pub fn insert(
        &mut self,
        path: Path,
        lock_delay_ms: Option<u32>,
        handle: IdleHandle,
    ) -> Option<(Path, RemoteHandle)> {
        let key = IdleKey { path, lock_delay_ms };
        let mut displaced = self.0.remove_entry(&key);
        if displaced.is_none() && self.0.len() >= MAX_IDLE_HANDLES {
            displaced = self.0.pop_first();
        }
        self.0.insert(key, handle);
        displaced.map(|(key, handle)| (key.path, handle.remote))
    }

    pub fn take(&mut self, path: &Path, lock_delay_ms: Option<u32>) -> Option<IdleHandle> {
        self.0.remove(&IdleKey { path: path.clone(), lock_delay_ms })
    }
}
