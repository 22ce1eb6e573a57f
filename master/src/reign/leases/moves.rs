//! Keeps a dead proxy's sessions while they are still arriving at other proxies.
//!
//! A proxy's death sends all its clients elsewhere at once. If that crowd takes longer to attach
//! than the proxy's lease lasts, the last of them are not dead but waiting their turn. To end a
//! session late is always safe, and a writer's wait for the proxy's cache does not grow.

use rimlock_grantor::Metrics;
use rimlock_proto::{
    CarrierId, SessionId,
    lease::{LONGEST_MOVE_WAIT, MOVE_WAIT},
};

use crate::{log::Attach, reign::context::Context};

/// Takes note that `attach` has arrived, and puts off the expiry of the proxy that its session
/// leaves. A proxy that is being renewed has longer to live anyway.
pub(in crate::reign) fn wait_for_moves(cx: &mut Context<'_>, metrics: &Metrics, attach: &Attach) {
    let until = cx.partition_time() + MOVE_WAIT;
    let Some((_, proxy)) = carrier_left(cx, attach).and_then(|id| cx.grantor.find(id)) else {
        return;
    };
    if !proxy.is_proxy() {
        return;
    }
    let record = &mut proxy.data;
    let before = record.waited_for_moves;
    let more = (until - record.ends).min(LONGEST_MOVE_WAIT - before);
    record.ends = record.ends + more;
    record.waited_for_moves += more;
    metrics.moves_awaited_seconds.increment(record.waited_for_moves.as_secs() - before.as_secs());
}

/// The carrier that `attach` takes its session from, if that is another than the one who asks.
fn carrier_left(cx: &Context<'_>, attach: &Attach) -> Option<CarrierId> {
    let id = SessionId::from_bytes(&attach.session).ok()?;
    let (_, session) = cx.state.live_session(id, attach.join())?;
    // An evicted session cannot move, and its attempts must not put off its own end.
    let moves = attach.moves > session.moves && !session.evicted;
    let is_another = |old: &CarrierId| old.session().to_bytes() != attach.carrier;
    session.carrier().filter(|old| moves && is_another(old))
}
