//! The order of changes whose sequencer names a lock in another partition.
//!
//! Only one read of each lock is under way at a time. A change that comes meanwhile waits for the
//! next read, since the first may have been served before the change's sequencer was issued. So
//! the changes of one lock are checked and logged in order, and none lands after a later holder's.

use foldhash::HashMap;
use rimlock_partition_map::Path;

use crate::reign::{context::Context, job::JobId, peer_call::PeerCall};

struct Fence {
    /// The jobs that the read under way will decide.
    checking: Vec<JobId>,
    /// The jobs that have come since that read began.
    next: Vec<JobId>,
}

#[derive(Default)]
pub(super) struct Fences {
    by_lock: HashMap<Path, Fence>,
}

impl Fences {
    /// Makes the job wait for a read of `lock` that begins now or later.
    pub fn add(&mut self, cx: &mut Context<'_>, lock: Path, id: JobId) {
        match self.by_lock.get_mut(&lock) {
            Some(fence) => fence.next.push(id),
            None => self.begin_read(cx, lock, vec![id]),
        }
    }

    /// Returns the jobs that the read of `lock` has decided, and begins a read for any others.
    pub fn end_read(&mut self, cx: &mut Context<'_>, lock: &Path) -> Vec<JobId> {
        let fence = self.by_lock.remove(lock).expect("each read of a lock is answered once");
        if !fence.next.is_empty() {
            self.begin_read(cx, lock.clone(), fence.next);
        }
        fence.checking
    }

    pub fn jobs(&self) -> impl Iterator<Item = &JobId> {
        self.by_lock.values().flat_map(|fence| fence.checking.iter().chain(&fence.next))
    }

    fn begin_read(&mut self, cx: &mut Context<'_>, lock: Path, checking: Vec<JobId>) {
        self.by_lock.insert(lock.clone(), Fence { checking, next: Vec::new() });
        cx.call_peer(PeerCall::ReadLock(lock));
    }
}
