//! Decides where each partition's calls go, and makes one attempt at a call.
//!
//! A direct carrier follows each partition's master (`masters.rs`). A client of proxies stays with
//! one proxy until that proxy fails, and then moves to the next (`proxies.rs`). Either kind notices
//! when another cell has taken over its endpoints (`survey.rs`). The router never retries a call,
//! since only the caller knows whether that is safe (`attempt.rs`). While calls are late, it
//! looks for a way that works better (`probes.rs`).

mod attempt;
mod current_route;
mod known_cell;
mod masters;
mod probes;
mod proxies;
mod survey;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use current_route::CurrentRoute;
use futures_util::FutureExt;
use known_cell::KnownCell;
use masters::Masters;
use probes::probe_in_turn;
use proxies::Proxies;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, PartitionId, v1::Mastership};
use rimlock_transport::{Backoff, Env, Signal};
pub use survey::describe_replacement;
use survey::{Addresses, Survey};

use crate::{Contact, Route, Via, pacing::AnnouncedDelay, timeout::Probed};

/// Sends calls to the masters of one cell, or to its proxies.
pub struct Router {
    cell: Arc<KnownCell>,
    grantors: Grantors,
    successor: Arc<Successor>,
}

/// The grantors that a router chooses from.
enum Grantors {
    Masters(Masters),
    Proxies(Proxies),
}

/// The router of the cell that has replaced a router's own cell, once a survey has found one.
#[derive(Default)]
struct Successor {
    router: OnceLock<Arc<Router>>,
    found: Signal,
}

impl Router {
    /// Creates the router of a client. If the first contact was a proxy, calls go to the proxies
    /// among `endpoints`. Otherwise they go to the masters.
    pub fn new(env: Env, endpoints: &[Endpoint], contact: Contact) -> Self {
        let Contact { map, proxy, masters, .. } = contact;
        Self::build(env, map, |cell| match proxy {
            Some(first) => Grantors::Proxies(Proxies::new(endpoints, first, &cell.map())),
            None => {
                let masters = Masters::new(cell.clone(), endpoints, &masters);
                masters.follow_map();
                Grantors::Masters(masters)
            }
        })
    }

    /// Creates a router whose calls go to the masters. `masters` are those that are already known,
    /// in order of their partitions.
    pub fn direct(env: Env, map: PartitionMap, masters: &[Mastership]) -> Self {
        Self::found_at(env, &[], map, masters)
    }

    /// Creates a [`direct`](Self::direct) router that also asks at `endpoints` for the masters, if
    /// no replica in the map answers.
    pub fn found_at(
        env: Env,
        endpoints: &[Endpoint],
        map: PartitionMap,
        masters: &[Mastership],
    ) -> Self {
        Self::build(env, map, |cell| {
            Grantors::Masters(Masters::new(cell.clone(), endpoints, masters))
        })
    }

    fn build(
        env: Env,
        map: PartitionMap,
        grantors: impl FnOnce(&Arc<KnownCell>) -> Grantors,
    ) -> Self {
        let successor = Arc::<Successor>::default();
        let survey = Survey::new({
            let successor = successor.clone();
            move |env, endpoints, contact| {
                successor.router.get_or_init(|| Arc::new(Self::new(env, endpoints, contact)));
                successor.found.raise();
            }
        });
        let cell = Arc::new(KnownCell::new(env, map, survey));
        Self { grantors: grantors(&cell), cell, successor }
    }

    /// The clock, the network and the random numbers of this process.
    pub fn env(&self) -> &Env {
        &self.cell.env
    }

    /// The newest map of the cell that the router has seen.
    pub fn map(&self) -> PartitionMap {
        self.cell.map()
    }

    /// Replaces the router's map with `map`, if that is a newer map of the same cell.
    pub fn adopt(&self, map: PartitionMap) {
        self.cell.adopt(map);
    }

    /// The router of the cell that has replaced this router's cell at its endpoints, if any has.
    pub fn successor(&self) -> Option<Arc<Self>> {
        self.successor.router.get().cloned()
    }

    /// Waits until there is a [`successor`](Self::successor), and returns it.
    pub async fn replaced(&self) -> Arc<Self> {
        self.successor.found.wait_for(|| self.successor()).await
    }

    /// The kind of grantor that calls go to.
    pub fn via(&self) -> Via {
        match self.grantors {
            Grantors::Masters(_) => Via::Masters,
            Grantors::Proxies(_) => Via::Proxies,
        }
    }

    /// Where the calls for `partition` go. This is `None` until a master has been heard of.
    pub fn current(&self, partition: PartitionId) -> Option<Route> {
        self.current_route(partition).get()
    }

    /// Pauses between two attempts at a call, the first of which went to `tried`. The pause ends
    /// early if the router learns of another master.
    pub async fn pause(
        &self,
        partition: PartitionId,
        tried: Option<&Route>,
        backoff: &mut Backoff,
    ) {
        let clock = &self.env().clock;
        let pause = backoff.next(self.env());
        match self.via() {
            Via::Masters => {
                clock.within(pause, self.current_route(partition).differs_from(tried)).await;
            }
            // A failure changes the proxy at once, so a new route is no reason to hope for success.
            Via::Proxies => clock.sleep(pause).await,
        }
    }

    /// Waits until the calls for `partition` have somewhere to go.
    pub(crate) async fn route(&self, partition: PartitionId) -> Route {
        self.follow_master(partition);
        self.current_route(partition).known().await
    }

    /// Waits until the calls for `partition` no longer take `route`.
    pub(crate) fn route_replaced(
        &self,
        partition: PartitionId,
        route: &Route,
    ) -> impl Future<Output = ()> {
        self.current_route(partition).differs_from(Some(route))
    }

    /// Moves on from a proxy, or looks harder for a master's successor. `why` is for the log.
    pub(crate) fn give_up_on(&self, partition: PartitionId, route: &Route, why: &str) {
        match &self.grantors {
            Grantors::Masters(masters) => masters.note_failure(partition),
            Grantors::Proxies(proxies) => proxies.move_from(self.env(), route, None, why),
        }
    }

    /// Asks the replicas again who the master is, in case the last calls to them were lost. A
    /// client of proxies leaves that to its proxy.
    pub(crate) fn restart_search(&self, partition: PartitionId) {
        if let Grantors::Masters(masters) = &self.grantors {
            masters.restart_search(partition);
        }
    }

    /// Ends once a probe has been answered that was sent for the calls that are late on `late`.
    async fn probe(&self, partition: PartitionId, late: &Route, slack: Duration) -> Probed {
        let start = || {
            let (cell, addresses) = (self.cell.clone(), self.survey_addresses(&self.map()));
            let (delay, via) = (self.announced_delay(partition), self.via());
            let gap = move |unanswered| delay.gap(via, slack, unanswered);
            match &self.grantors {
                Grantors::Masters(masters) => {
                    let report = masters.lateness_reporter(partition);
                    probe_in_turn(cell, addresses, vec![late.clone()], gap, report).boxed()
                }
                Grantors::Proxies(proxies) => {
                    probe_in_turn(cell, addresses, proxies.round_after(late), gap, || {}).boxed()
                }
            }
        };
        self.current_route(partition).probing.join(late, start).await
    }

    /// What the present grantor of `partition` has last said about being behind.
    pub(crate) fn announced_delay(&self, partition: PartitionId) -> AnnouncedDelay {
        self.current_route(partition).announced_delay()
    }

    /// The addresses at which to ask whether the cell has been replaced.
    fn survey_addresses(&self, map: &PartitionMap) -> Addresses {
        match &self.grantors {
            Grantors::Masters(masters) => masters.survey_addresses(map),
            Grantors::Proxies(proxies) => proxies.survey_addresses(),
        }
    }

    fn follow_master(&self, partition: PartitionId) {
        if let Grantors::Masters(masters) = &self.grantors {
            masters.follow(partition);
        }
    }

    fn current_route(&self, partition: PartitionId) -> &CurrentRoute {
        match &self.grantors {
            Grantors::Masters(masters) => masters.route(partition),
            Grantors::Proxies(proxies) => proxies.route(),
        }
    }
}
