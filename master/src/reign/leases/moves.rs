//! Keeps the sessions that may be on their way from one proxy to another.
//!
//! A proxy's death sends all its clients elsewhere at once. If that crowd takes longer to attach
//! than the proxy's lease lasts, the last of them are not dead but waiting their turn. The master
//! has two signs of that: the sessions are still arriving, or a proxy is behind with its reading.
//! To end a session late is always safe, and a writer's wait for the proxy's cache does not grow.

use std::{collections::BTreeMap, time::Duration};

use rimlock_grantor::Metrics;
use rimlock_proto::{
    CarrierId, SessionId,
    lease::{LONGEST_MOVE_WAIT, LONGEST_PROBE_GAP, MOVE_WAIT, PROXY_RENEWAL_PERIOD},
    time::Time,
};

use crate::{log::Attach, reign::context::Context};

/// How long a proxy's word stands against a shorter wait from the same proxy.
const STANDS_FOR: Duration = PROXY_RENEWAL_PERIOD.saturating_mul(2);
/// A proxy's word counts until it has missed a renewal that could have replaced it.
const BELIEVED_FOR: Duration = STANDS_FOR.saturating_add(PROXY_RENEWAL_PERIOD.saturating_mul(2));

/// The proxies that are behind, each with the wait for moves that it last named, and when it did.
#[derive(Default)]
pub(super) struct SlowProxies(BTreeMap<CarrierId, (Duration, Time)>);

impl SlowProxies {
    pub fn note(&mut self, now: Time, proxy: CarrierId, wait: Duration) {
        let wait = wait.min(LONGEST_MOVE_WAIT);
        // When a proxy has caught up, the sessions that were waiting still need a moment to arrive.
        if self.0.get(&proxy).is_some_and(|&(old, at)| wait < old && now < at + STANDS_FOR) {
            return;
        }
        if wait.is_zero() {
            self.forget(proxy);
        } else {
            self.0.insert(proxy, (wait, now));
        }
    }

    pub fn forget(&mut self, proxy: CarrierId) {
        self.0.remove(&proxy);
    }

    /// The extra time that the sessions of `proxy` may need to move.
    pub fn move_wait(&self, now: Time, proxy: CarrierId) -> Duration {
        let believed = self.0.values().filter(|&&(_, at)| now < at + BELIEVED_FOR);
        // The clients of a proxy that was behind when it fell silent send their probes further apart.
        let own = self.0.get(&proxy).map(|&(wait, _)| wait.min(LONGEST_PROBE_GAP));
        believed.map(|&(wait, _)| wait).chain(own).max().unwrap_or_default()
    }
}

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
