//! Looks for a way that works, while calls to a grantor are late and their stream is silent.
//!
//! A **probe** is a `GetCell` on a new connection. A direct carrier probes its master. A client of
//! proxies probes the next proxies in its list, and last its own. All the late calls of a carrier
//! share the probes. No probe is given up for a later one, and those that are unanswered lengthen the
//! wait for the next: see `pacing.rs`.

use std::{sync::Arc, time::Duration};

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, Shared, WeakShared},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use rimlock_proto::{FromReply, lease::DEFAULT_GRACE, v1::GetCellReply};

use super::{known_cell::KnownCell, survey::Addresses};
use crate::{Route, timeout::Probed};

type Probing = BoxFuture<'static, Probed>;

/// The probing that the late calls on one route share. It stops when none of them waits.
#[derive(Default)]
pub(super) struct SharedProbing(Mutex<Option<Box<LastProbing>>>);

struct LastProbing {
    late: Route,
    probing: WeakShared<Probing>,
}

impl SharedProbing {
    /// Joins the probing for the calls on `late`. If none is under way, `start` makes it.
    pub fn join(&self, late: &Route, start: impl FnOnce() -> Probing) -> Shared<Probing> {
        let mut last = self.0.lock();
        if let Some(last) = last.as_deref().filter(|last| last.late == *late)
            && let Some(probing) = last.probing.upgrade().filter(|it| it.peek().is_none())
        {
            return probing;
        }
        let probing = start().shared();
        *last = probing
            .downgrade()
            .map(|probing| Box::new(LastProbing { late: late.clone(), probing }));
        probing
    }
}

/// Probes `routes` in turn until one answers. `addresses` are surveyed if another cell answers.
/// `gap` gives the time from one probe to the next, while so many are unanswered.
pub(super) async fn probe_in_turn(
    cell: Arc<KnownCell>,
    addresses: Addresses,
    routes: Vec<Route>,
    gap: impl Fn(usize) -> Duration,
    before_each: impl Fn(),
) -> Probed {
    let clock = &cell.env.clock;
    let mut unanswered = FuturesUnordered::new();
    for (count, route) in (1..).zip(routes.iter().cycle()) {
        before_each();
        unanswered.push(probe(&cell, &addresses, route));
        let sent = clock.now();
        loop {
            let next = sent + gap(unanswered.len());
            tokio::select! {
                biased;
                Some(probed) = unanswered.next() => match probed {
                    Some(probed) => return probed,
                    // A route that has yet to be tried need not wait for one that has failed.
                    None if count < routes.len() => break,
                    None => {}
                },
                () = clock.sleep_until(next) => break,
            }
        }
    }
    unreachable!("the late route itself is always among those that are probed");
}

async fn probe(cell: &KnownCell, addresses: &Addresses, route: &Route) -> Option<Probed> {
    let env = &cell.env;
    let sent = env.clock.now();
    let answer = env.network.probe(route.endpoint(), cell.map().cell());
    let outcome = env.clock.within(DEFAULT_GRACE, answer).await?.ok()?;
    let reply = outcome.and_then(GetCellReply::from_reply);
    let reply = reply.inspect_err(|it| cell.note_refusal(it, |_| addresses.clone())).ok()?;
    (reply.proxy == matches!(route, Route::Proxy { .. }))
        .then(|| Probed { route: Some(route.clone()), sent })
}
