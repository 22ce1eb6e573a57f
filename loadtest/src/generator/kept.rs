//! Uses cached locks, on the same paths as the ordinary ones.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::recipes::CachedLock;

use super::{Member, holds};
use crate::{campaign::Op, history::Kind};

/// In one operation, so that all but the first may find the lock at hand.
const USES: u32 = 3;

/// One session's cached lock.
pub struct Kept {
    lock: CachedLock,
    /// The generation of its last use, and when that ended.
    last_use: Mutex<Option<(u64, u64)>>,
}

pub async fn use_lock(member: &Member, number: usize, hold: Duration, mut due_ns: u64) -> bool {
    let (caller, path) = (&member.caller, member.generator.plan.layout.lock(number));
    let new = || {
        let lock = CachedLock::new(&member.client(), &path).lock_options(holds::options(member));
        Arc::new(Kept { lock, last_use: Mutex::default() })
    };
    let kept = member.kept.lock().entry(number).or_insert_with(new).clone();
    for _ in 0..USES {
        let mut call = caller.begin(Kind::Acquire, &path);
        let guard = kept.lock.lock().await;
        call.end(caller.clock.now(), &guard);
        call.lock_generation = guard.as_ref().ok().map(|lock| lock.sequencer().generation());
        let earlier = kept.last_use.lock().filter(|last| Some(last.0) == call.lock_generation);
        if earlier.is_some() {
            member.measure("cached_lock_at_hand", due_ns, &guard);
        } else {
            member.measure(Op::CachedLock.name(), due_ns, &guard);
            caller.journal.add(&call);
        }
        let Ok(lock) = guard else { return false };
        // A lock that was at hand claims to have been held between the uses too.
        let since_ns = earlier.map_or(call.end_ns, |(_, ended_ns)| ended_ns);
        holds::believe(member, &lock, since_ns, holds::linger(member, &lock, hold / USES)).await;
        due_ns = caller.clock.now();
        *kept.last_use.lock() = Some((lock.sequencer().generation(), due_ns));
    }
    true
}
