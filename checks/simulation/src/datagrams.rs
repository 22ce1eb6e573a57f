//! Exchanges over UDP. Unlike a call, a datagram is dropped at a cut, and its sender cannot hang
//! up.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rimlock_server::answer_datagram;

use crate::{process::Process, rng::SeededRng};

/// How long a grantor holds a datagram's call.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);

/// Ends with the answer, if one comes.
pub(crate) async fn exchange(
    caller: Arc<Process>,
    callee: Arc<Process>,
    datagram: Bytes,
    rng: SeededRng,
) -> Option<Bytes> {
    caller.handle_message(&rng).await;
    deliver(&caller, &callee, &rng).await?;
    let backend = callee.backend.lock().clone()?;
    let answer =
        caller.scheduler.within(ANSWER_TIMEOUT, answer_datagram(&backend, &datagram)?).await??;
    callee.handle_message(&rng).await;
    deliver(&callee, &caller, &rng).await.map(|()| answer)
}

/// Carries one datagram. Returns `None` if the datagram is lost.
async fn deliver(from: &Process, to: &Process, rng: &SeededRng) -> Option<()> {
    let scheduler = &from.scheduler;
    let conditions = from.network.conditions();
    if !conditions.udp
        || !from.network.is_open(from.name(), to.name())
        || rng.chance(conditions.lost)
    {
        return None;
    }
    let late = if rng.chance(conditions.late) {
        rng.duration_of_any_scale(conditions.max_delay)
    } else {
        Duration::ZERO
    };
    scheduler.sleep(from.network.latency(rng) + late).await;
    to.handle_message(rng).await;
    scheduler.trace(format_args!("{} ~> {} a datagram", from.name(), to.name()));
    Some(())
}
