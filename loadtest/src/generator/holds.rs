//! Takes locks, and records for how long the holder had reason to believe in each.

use std::{sync::Arc, time::Duration};

use rimlock_client::{Lock, LockOptions, Mode, Result, Status};

use super::{Member, RETRY_PAUSE, contents, member::persist};
use crate::{
    campaign::Op,
    clock::nanos,
    history::{Call, Kind, Outcome},
    measure::Count,
};

/// Takes a lock and holds it for a while. The winner of an election also publishes a value.
pub async fn contend(member: &Member, op: Op, path: &str, hold: Duration, due_ns: u64) -> bool {
    let mode = if op == Op::SharedLock { Mode::Shared } else { Mode::Exclusive };
    let lock = acquire(member, path, mode).await;
    member.measure(op.name(), due_ns, &lock);
    let Ok(lock) = lock else { return false };
    let work = async {
        if op == Op::Elect {
            publish(member, &lock).await;
        }
        linger(member, &lock, hold).await;
    };
    believe(member, &lock, member.caller.clock.now(), work).await;
    lock.release().await.is_ok()
}

/// A holder that is cut off stays here, and so goes on believing until it is told not to. Otherwise
/// every short hold would end long before its lease.
pub async fn linger(member: &Member, lock: &Lock, hold: Duration) {
    member.generator.rest(hold).await;
    if member.generator.plan.settings.has_faults() {
        let _ = member.client().uncached().check_sequencer(lock.sequencer()).await;
    }
}

/// Takes a lock that is then held to the end of the run, and taken again if it is lost.
pub async fn stand(member: &Arc<Member>, path: String) {
    let take = async |member: &Member, path: &str| {
        persist(&member.generator, || acquire(member, path, Mode::Exclusive)).await
    };
    let (mut held, holder) = (take(member, &path).await, member.clone());
    member.generator.standing.spawn(async move {
        let generator = &holder.generator;
        while let Some(lock) = held {
            let work = async {
                generator.finish.cancelled().await;
                // Nobody contends for it, so only the master can show that it was lost unnoticed.
                let stands = holder.client().uncached().check_sequencer(lock.sequencer()).await;
                if stands == Ok(false) {
                    generator.record(|tick| tick.count(Count::LocksLost));
                }
            };
            believe(&holder, &lock, holder.caller.clock.now(), work).await;
            let _ = lock.release().await;
            generator.rest(RETRY_PAUSE).await;
            held = take(&holder, &path).await;
        }
    });
}

pub fn options(member: &Member) -> LockOptions {
    match member.generator.plan.settings.workload.lock_delay {
        Some(delay) => LockOptions::new().lock_delay(delay.0),
        None => LockOptions::new(),
    }
}

async fn acquire(member: &Member, path: &str, mode: Mode) -> Result<Lock> {
    let caller = &member.caller;
    let mut call = Call { shared: mode == Mode::Shared, ..caller.begin(Kind::Acquire, path) };
    let lock = member.client().lock_with(path, options(member).mode(mode)).await;
    call.end(caller.clock.now(), &lock);
    call.lock_generation = lock.as_ref().ok().map(|lock| lock.sequencer().generation());
    caller.journal.add(&call);
    lock
}

async fn publish(member: &Member, lock: &Lock) {
    let (caller, handle) = (&member.caller, lock.handle());
    let call = Call {
        value: caller.new_value(),
        lock_generation: Some(lock.sequencer().generation()),
        ..caller.begin(Kind::Write, handle.path())
    };
    let (started, contents) = (call.start_ns, contents(&call.value, 0));
    let result = caller.change(call, async { handle.set_contents(contents).await.map(Some) }).await;
    member.measure("publish", started, &result);
}

/// Runs `work` until it ends or the lock is lost, keeping the hold's record up to date.
///
/// The record runs to the end of what the library has promised, so that a holder that is paused or
/// killed counts as a holder for just as long as it would have believed itself one.
pub async fn believe(member: &Member, lock: &Lock, since_ns: u64, work: impl Future<Output = ()>) {
    let (caller, sequencer) = (&member.caller, lock.sequencer());
    let mut hold = Call {
        start_ns: since_ns,
        outcome: Outcome::Done,
        lock_generation: Some(sequencer.generation()),
        shared: sequencer.mode() == Mode::Shared,
        ..caller.begin(Kind::Hold, sequencer.path())
    };
    let mut number = None;
    let mut note = |hold: &Call| match number {
        Some(number) => caller.journal.amend(number, hold),
        None => number = Some(caller.journal.add(hold)),
    };
    let (mut work, mut last_safe_ns) = (std::pin::pin!(work), None);
    loop {
        let (changed, now) = (lock.changed(), caller.clock.now());
        match (lock.safe_for(), lock.status()) {
            (_, Status::Lost) => {
                member.generator.record(|tick| tick.count(Count::LocksLost));
                // A loss with no jeopardy before it took the promise back, at some time since.
                hold.end_ns = last_safe_ns.unwrap_or(hold.end_ns);
                break;
            }
            (Duration::ZERO, _) => last_safe_ns = None,
            (safe_for, _) => {
                (hold.end_ns, last_safe_ns) = (now + nanos(safe_for), Some(now));
                note(&hold);
            }
        }
        tokio::select! {
            biased;
            () = changed => {}
            () = &mut work => break,
        }
    }
    // A grant that was never seen to be safe was no reason to believe anything.
    if let Some(number) = number {
        hold.end_ns = hold.end_ns.min(caller.clock.now());
        caller.journal.amend(number, &hold);
    }
}
