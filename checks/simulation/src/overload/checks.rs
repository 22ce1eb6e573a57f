//! What must be true during an overload, and after it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::try_join_all;
use rimlock_client::{Client, Status};
use rimlock_grantor::LONGEST_COUNTED_SWEEP;
use rimlock_proto::lease::{LONGEST_MOVE_WAIT, MOVE_WAIT, proxy_lease, renewal_period};

use super::{
    load::Load,
    member::{Member, POPULAR},
    scenario::Crowd,
};
use crate::{
    history::History,
    process::Crash,
    report::{Promise, Verdict, ensure},
};

/// Time for a few messages, entries and ticks.
const MOMENT: Duration = Duration::from_millis(500);

/// Checks that none of the live `members` has lost anything.
pub(super) fn check_nothing_lost(members: &[Arc<Member>], history: &History) -> Verdict {
    let those = |lost: fn(&Member, &History) -> bool| {
        Vec::from_iter(members.iter().filter(|it| lost(it, history)).map(|it| it.name.as_str()))
    };
    let expired = those(Member::has_expired);
    let locks = those(Member::has_lost_lock);
    let files = those(Member::has_lost_file);
    let Some(one) = [&locks, &files, &expired].into_iter().flatten().next() else { return Ok(()) };
    ensure(false, Promise::LoadEndsNoSession, || {
        format!(
            "{} of {} live sessions have expired, with {} locks and {} ephemeral files, such as {one}",
            expired.len(),
            members.len(),
            locks.len(),
            files.len(),
        )
    })
}

/// When the lock of a holder that `died` must be free, if no message has waited for a CPU for
/// longer than `longest_wait`.
pub(super) fn release_deadline(
    load: &Load,
    died: Duration,
    crash: Crash,
    longest_wait: Duration,
) -> Duration {
    let lease = load.scenario.lease;
    // These are the waits that the guarantees give for a cell that is not overloaded.
    let mut usual = lease + MOMENT;
    if crash == Crash::Silent {
        usual += renewal_period(lease);
    }
    if load.scenario.crowd != Crowd::Direct {
        usual += proxy_lease(lease);
    }
    // A grantor counts only so much of each sweep, and a sweep lasts for two waits at most.
    let slowdown = 1.0 + (2 * longest_wait).div_duration_f64(LONGEST_COUNTED_SWEEP);
    let (under_load, afterwards) = match load.scenario.crowd {
        Crowd::Movers(_) => (usual + LONGEST_MOVE_WAIT, usual + MOVE_WAIT),
        _ => (usual, usual),
    };
    (died + under_load.mul_f64(slowdown)).min(load.span.end + afterwards)
}

/// Checks that no work is left over, and that every kind of call is quick again.
pub(super) async fn check_back_to_normal(
    load: &Load,
    members: &[Arc<Member>],
    writer: &Client,
) -> Verdict {
    let Load { cell, scenario, .. } = load;
    let under_way = load.under_way.load(Relaxed);
    ensure(under_way == 0, Promise::Recovery, || format!("{under_way} calls are still waiting"))?;
    for member in members {
        let status = member.client.status();
        ensure(status == Status::Safe, Promise::Recovery, || {
            format!("{} is still in {status:?}", member.name)
        })?;
    }
    if scenario.crowd == Crowd::Watchers {
        let last = cell.history().node(POPULAR).map(|node| node.stat.content_generation);
        for member in &members[..scenario.sessions] {
            let seen = member.last_event.load(Relaxed);
            ensure(Some(seen) == last, Promise::NoSilentLoss, || {
                format!("the watch of {} has stopped at generation {seen}", member.name)
            })?;
        }
    }
    let calls = async {
        let read = async |member: &Arc<Member>| member.client.uncached().get(POPULAR).await;
        try_join_all(members.iter().map(read)).await?;
        // A new client would first wait for the proxy that has died.
        let endpoints =
            if let Crowd::Movers(_) = scenario.crowd { "p0" } else { scenario.endpoints };
        let newcomer = cell.client(&members[0].process, endpoints).connect().await?;
        newcomer.get(POPULAR).await?;
        writer.put(POPULAR, "normal").await
    };
    let result = cell.within(MOMENT, calls).await;
    ensure(matches!(result, Some(Ok(_))), Promise::Recovery, || {
        format!("a read by each session, a new session and a write gave {result:?} in {MOMENT:?}")
    })
}
