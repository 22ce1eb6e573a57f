//! Takes locks, and records for how long each holder had reason to believe that it held its lock.
//!
//! The checker looks for overlaps between these records. So a record must cover all the time that
//! the library promised, and no more: see [`record_as`].

use std::{sync::Arc, time::Duration};

use rimlock_client::{Lock, LockOptions, Mode, Result, Status};

use super::{client::LoadClient, shared::RETRY_PAUSE};
use crate::{
    campaign::Op,
    clock::nanos,
    history::{Call, Kind, Outcome},
    measure::Incident,
};

/// Takes a lock, holds it for a while and releases it. The winner of an election also publishes a
/// value. Returns whether the lock was both taken and released.
pub async fn contend(client: &LoadClient, op: Op, path: &str, hold: Duration, due_ns: u64) -> bool {
    let mode = if op == Op::SharedLock { Mode::Shared } else { Mode::Exclusive };
    let lock = acquire(client, path, mode).await;
    client.measure(op.name(), due_ns, &lock);
    let Ok(lock) = lock else { return false };
    let work = async {
        if op == Op::Elect {
            publish(client, &lock).await;
        }
        hold_for(client, &lock, hold).await;
    };
    record_hold(client, &lock, client.caller.clock.now(), work).await;
    lock.release().await.is_ok()
}

/// Waits for `hold`, and under faults then makes one call to the lock's master.
///
/// A holder that is cut off waits in that call, and so keeps its lock until the library reports the
/// loss. Without the call, every short hold would end long before its lease, and no run would test
/// what happens to a lock when a lease runs out.
pub async fn hold_for(client: &LoadClient, lock: &Lock, hold: Duration) {
    client.generator.sleep(hold).await;
    if client.generator.job.settings.has_faults() {
        let _ = client.session().uncached().check_sequencer(lock.sequencer()).await;
    }
}

/// Takes a lock, and spawns a task that holds it to the end of the run. The task takes the lock
/// again whenever it is lost.
pub async fn hold_to_end(client: &Arc<LoadClient>, path: String) {
    let mut held = acquire_with_retries(client, &path).await;
    let holder = client.clone();
    client.generator.lasting_tasks.spawn(async move {
        let generator = &holder.generator;
        while let Some(lock) = held {
            let work = async {
                generator.finish.cancelled().await;
                // Nobody contends for this lock, so only its master can reveal an unreported loss.
                let is_held = holder.session().uncached().check_sequencer(lock.sequencer()).await;
                if is_held == Ok(false) {
                    generator.count(Incident::LockLost);
                }
            };
            record_hold(&holder, &lock, holder.caller.clock.now(), work).await;
            let _ = lock.release().await;
            generator.sleep(RETRY_PAUSE).await;
            held = acquire_with_retries(&holder, &path).await;
        }
    });
}

pub fn options(client: &LoadClient) -> LockOptions {
    match client.generator.job.settings.workload.lock_delay {
        Some(delay) => LockOptions::new().lock_delay(delay.0),
        None => LockOptions::new(),
    }
}

/// Returns `None` once the load has stopped.
async fn acquire_with_retries(client: &LoadClient, path: &str) -> Option<Lock> {
    client.generator.retry(|| acquire(client, path, Mode::Exclusive)).await
}

async fn acquire(client: &LoadClient, path: &str, mode: Mode) -> Result<Lock> {
    let caller = &client.caller;
    let mut call = Call { shared: mode == Mode::Shared, ..caller.begin(Kind::Acquire, path) };
    let lock = client.session().lock_with(path, options(client).mode(mode)).await;
    call.end(caller.clock.now(), &lock);
    call.lock_generation = lock.as_ref().ok().map(|lock| lock.sequencer().generation());
    caller.journal.add(&call);
    lock
}

/// Writes a value through the lock's handle, as a newly elected leader publishes its address.
async fn publish(client: &LoadClient, lock: &Lock) {
    let caller = &client.caller;
    let handle = lock.handle();
    let call = Call {
        value: caller.new_value(),
        lock_generation: Some(lock.sequencer().generation()),
        ..caller.begin(Kind::Write, handle.path())
    };
    let started_ns = call.start_ns;
    let contents = call.value.clone().into_bytes();
    let result = caller.change(call, async { handle.set_contents(contents).await.map(Some) }).await;
    client.measure("publish", started_ns, &result);
}

/// Runs `work` until it ends or the lock is lost, and records a hold that began at `since_ns`.
pub async fn record_hold(
    client: &LoadClient,
    lock: &Lock,
    since_ns: u64,
    work: impl Future<Output = ()>,
) {
    let sequencer = lock.sequencer();
    let hold = Call {
        start_ns: since_ns,
        lock_generation: Some(sequencer.generation()),
        shared: sequencer.mode() == Mode::Shared,
        ..client.caller.begin(Kind::Hold, sequencer.path())
    };
    record_as(hold, client, lock, work).await;
}

/// Runs `work` until it ends or the lock is lost, and records that time as `hold`.
///
/// While `work` runs, the record ends at the time up to which the library has promised that the
/// lock is safe, and each renewal extends the record. So a holder that is paused or killed counts
/// as a holder for exactly as long as it could have believed itself one.
pub async fn record_as(
    mut hold: Call,
    client: &LoadClient,
    lock: &Lock,
    work: impl Future<Output = ()>,
) {
    let caller = &client.caller;
    hold.outcome = Outcome::Done;
    let mut work = std::pin::pin!(work);
    // The hold enters the journal only once the lock has been seen to be safe. Until then, the
    // grant is no reason to believe anything.
    let mut journal_id = None;
    // This is when the lock was last seen to be safe, unless it has been seen in jeopardy since.
    let mut last_safe_ns = None;
    loop {
        // This future is made before the lock is read, so that no change can be missed.
        let changed = lock.changed();
        let now = caller.clock.now();
        let safe_for = lock.safe_for();
        if matches!(lock.status(), Status::Lost) {
            client.generator.count(Incident::LockLost);
            // A loss without a jeopardy before it has withdrawn the promise, at an unknown time
            // after the lock was last seen to be safe.
            hold.end_ns = last_safe_ns.unwrap_or(hold.end_ns);
            break;
        }
        if safe_for.is_zero() {
            last_safe_ns = None;
        } else {
            last_safe_ns = Some(now);
            hold.end_ns = now + nanos(safe_for);
            match journal_id {
                Some(id) => caller.journal.amend(id, &hold),
                None => journal_id = Some(caller.journal.add(&hold)),
            }
        }
        tokio::select! {
            biased;
            () = changed => {}
            () = &mut work => break,
        }
    }
    if let Some(id) = journal_id {
        hold.end_ns = hold.end_ns.min(caller.clock.now());
        caller.journal.amend(id, &hold);
    }
}
