//! Datagrams. Unlike calls they are dropped at a cut, and nobody hangs up.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use rimlock_server::answer_datagram;

use crate::{Process, world::Dice};

/// How long a grantor holds a datagram's call.
const PATIENCE: Duration = Duration::from_secs(2);

/// Ends with the answer, if one comes.
pub(crate) async fn exchange(
    caller: Arc<Process>,
    callee: Arc<Process>,
    datagram: Bytes,
    dice: Dice,
) -> Option<Bytes> {
    caller.running(&dice).await;
    fly(&caller, &callee, &dice).await?;
    let backend = callee.backend.lock().clone()?;
    let answer = caller.world.within(PATIENCE, answer_datagram(&backend, &datagram)?).await??;
    callee.running(&dice).await;
    fly(&callee, &caller, &dice).await.map(|()| answer)
}

async fn fly(from: &Process, to: &Process, dice: &Dice) -> Option<()> {
    let (world, weather) = (&from.world, from.world.weather());
    if !weather.udp || !world.is_open(from.name(), to.name()) || dice.chance(weather.lost) {
        return None;
    }
    let late = dice.chance(weather.late).then(|| dice.any_span(weather.latest));
    world.sleep(world.flight(dice) + late.unwrap_or_default()).await;
    to.running(dice).await;
    world.note(format_args!("{} ~> {} a datagram", from.name(), to.name()));
    Some(())
}
