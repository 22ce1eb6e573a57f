//! The operation `cached_lock`, which contends for the same locks as the ordinary lock operations.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::recipes::CachedLock;

use super::{
    client::{LoadClient, LockUse, TrackedLock},
    locks,
};
use crate::{campaign::Op, history::Kind};

/// One operation uses its lock this many times, so that the later uses may find the lock cached.
const USES: u32 = 3;

/// Uses the lock with this number, for `hold` in all. Returns whether every use got the lock.
pub async fn use_lock(client: &LoadClient, number: usize, hold: Duration, mut due_ns: u64) -> bool {
    let caller = &client.caller;
    let path = client.generator.job.layout.lock(number);
    let new = || {
        let lock = CachedLock::new(&client.session(), &path).lock_options(locks::options(client));
        Arc::new(TrackedLock { lock, last_use: Mutex::default() })
    };
    let tracked = client.cached_locks.lock().entry(number).or_insert_with(new).clone();
    for _ in 0..USES {
        let mut call = caller.begin(Kind::Acquire, &path);
        let guard = tracked.lock.lock().await;
        call.end(caller.clock.now(), &guard);
        call.lock_generation = guard.as_ref().ok().map(|lock| lock.sequencer().generation());
        // If the lock generation is that of the last use, the lock was cached and no call was made.
        let last_use = *tracked.last_use.lock();
        let cached_use = last_use.filter(|last| Some(last.lock_generation) == call.lock_generation);
        if cached_use.is_some() {
            client.measure("cached_lock_at_hand", due_ns, &guard);
        } else {
            client.measure(Op::CachedLock.name(), due_ns, &guard);
            caller.journal.add(&call);
        }
        let Ok(lock) = guard else { return false };
        // A cached lock must have been held between the two uses too, so the record covers that
        // time.
        let since_ns = cached_use.map_or(call.end_ns, |last| last.end_ns);
        let work = locks::hold_for(client, &lock, hold / USES);
        locks::record_hold(client, &lock, since_ns, work).await;
        due_ns = caller.clock.now();
        let lock_generation = lock.sequencer().generation();
        *tracked.last_use.lock() = Some(LockUse { lock_generation, end_ns: due_ns });
    }
    true
}
