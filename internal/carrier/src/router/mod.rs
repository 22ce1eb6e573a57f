//! Where each partition's calls go, and one attempt at a call.

mod proxies;

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::{
    StreamExt,
    future::{BoxFuture, select_all},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use proxies::Proxies;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    Code, Endpoint, Epoch, Expected, Failure, Outcome, PartitionId, Request,
    lease::LONGEST_LEASE,
    limits::{ACQUIRE_HOLD, AWAIT_MASTER_HOLD, CALL_HOLD},
    v1::{AwaitMasterReply, AwaitMasterRequest, GetCellReply, GetCellRequest, Mastership},
};
use rimlock_transport::{Backoff, Broken, Env, Signal};
use tokio::{sync::Notify, task::JoinSet};

use crate::{
    Contact,
    patience::await_answer,
    successor::{Addresses, Successor},
};

/// How long a call waits to learn of a master before it reports that there is none.
const TARGET_WAIT: Duration = Duration::from_secs(1);
/// How often a replica that does not answer is asked again, while calls are going well.
const IDLE_RETRY: Duration = Duration::from_secs(20);
/// A search for a master runs this long before it can be started afresh.
const MIN_SEARCH: Duration = Duration::from_secs(1);
/// It is also started afresh when calls have been refused for this long with no news of a master.
const FAILING_SEARCH: Duration = Duration::from_secs(4);

/// A grantor, for as long as calls go to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    /// Where it listens.
    pub endpoint: Endpoint,
    /// The master's epoch, or a count of the moves between proxies. It only rises.
    pub turn: u64,
}

/// Follows the masters of a cell, or goes round its proxies.
pub struct Router {
    shared: Arc<Shared>,
    searches: Mutex<JoinSet<()>>,
}

struct Shared {
    env: Env,
    /// None when calls go to the masters.
    proxies: Option<Proxies>,
    /// The endpoints that led to the servers. A name among them may come to stand for new ones.
    given: Vec<Endpoint>,
    map: Mutex<PartitionMap>,
    /// One for each partition, or one for all when there are proxies.
    routes: Vec<Route>,
    successor: Arc<Successor>,
}

#[derive(Default)]
struct Route {
    state: Mutex<RouteState>,
    changed: Signal,
    /// A call failed: ask again the replicas that could not be reached.
    failing: Notify,
    /// A call got no answer: the search's own calls may be lost too.
    silent: Notify,
}

#[derive(Default)]
struct RouteState {
    target: Option<Target>,
    searching: bool,
}

impl Router {
    /// Goes through the proxies among `endpoints` if the contact was a proxy, and to the masters otherwise.
    pub fn new(env: Env, endpoints: &[Endpoint], contact: Contact) -> Self {
        let Some(first) = contact.proxy.and_then(|index| endpoints.get(index)) else {
            let router = Self::found_at(env, endpoints, contact.map, &contact.masters);
            router.searches.lock().spawn(router.shared.clone().follow_map());
            return router;
        };
        let route = Route::default();
        let turn = contact.proxy.unwrap_or(0) as u64;
        route.state.lock().target = Some(Target { endpoint: first.clone(), turn });
        let proxies = Some(Proxies::new(endpoints, first, &contact.map));
        let map = Mutex::new(contact.map);
        let shared = Shared {
            env,
            proxies,
            given: Vec::new(),
            map,
            routes: vec![route],
            successor: Arc::default(),
        };
        Self { shared: Arc::new(shared), searches: Mutex::default() }
    }

    /// Goes to the masters, starting from those that are known.
    pub fn direct(env: Env, map: PartitionMap, masters: &[Mastership]) -> Self {
        Self::found_at(env, &[], map, masters)
    }

    /// As [`direct`](Self::direct), and asks at `endpoints` again if no replica answers.
    pub fn found_at(
        env: Env,
        endpoints: &[Endpoint],
        map: PartitionMap,
        masters: &[Mastership],
    ) -> Self {
        let routes: Vec<_> = map.partitions().map(|_| Route::default()).collect();
        routes.iter().zip(masters).for_each(|(route, master)| route.learn(master));
        let shared = Shared {
            env,
            proxies: None,
            given: endpoints.to_vec(),
            map: Mutex::new(map),
            routes,
            successor: Arc::default(),
        };
        Self { shared: Arc::new(shared), searches: Mutex::default() }
    }

    /// The surroundings.
    pub fn env(&self) -> &Env {
        &self.shared.env
    }

    /// The newest map that it has seen.
    pub fn map(&self) -> PartitionMap {
        self.shared.map.lock().clone()
    }

    /// Takes `map` if it is a newer one of the same cell.
    pub fn adopt(&self, map: PartitionMap) {
        self.shared.adopt(map);
    }

    /// The router of the cell that has replaced this one at its endpoints, if any has.
    pub fn successor(&self) -> Option<Arc<Self>> {
        self.shared.successor.get()
    }

    /// Ends with the [`successor`](Self::successor), once there is one.
    pub async fn replaced(&self) -> Arc<Self> {
        self.shared.successor.wait().await
    }

    /// Whether calls go through proxies.
    pub fn is_proxied(&self) -> bool {
        self.shared.proxies.is_some()
    }

    /// Where the calls for `partition` go now, if that is known.
    pub fn current(&self, partition: PartitionId) -> Option<Target> {
        self.route(partition).state.lock().target.clone()
    }

    /// Waits until the calls for `partition` have somewhere to go.
    pub async fn target(&self, partition: PartitionId) -> Target {
        self.search(partition);
        self.route(partition).changed.wait_for(|| self.current(partition)).await
    }

    /// Makes one attempt. A working grantor holds a call for a known time, and has `slack` more.
    pub async fn attempt(
        &self,
        partition: PartitionId,
        request: Request,
        slack: Duration,
    ) -> Outcome {
        self.search(partition);
        let target = match self.current(partition) {
            Some(target) => Some(target),
            None => self.env().clock.within(TARGET_WAIT, self.target(partition)).await,
        };
        let Some(target) = target else {
            self.route(partition).failing.notify_waiters();
            return Err(Failure::unavailable(format!("partition {partition} has no master")));
        };
        let patience = longest_hold(&request) + slack;
        self.send(partition, &target, request, patience).await
    }

    /// Makes one attempt at `target`, which ends early if calls start to go elsewhere.
    pub fn send(
        &self,
        partition: PartitionId,
        target: &Target,
        request: Request,
        patience: Duration,
    ) -> impl Future<Output = Outcome> {
        self.send_with_overtime(partition, target, request, patience, Duration::ZERO)
    }

    /// As [`send`](Self::send), with `overtime` more for a target that is answering others.
    pub(super) async fn send_with_overtime(
        &self,
        partition: PartitionId,
        target: &Target,
        request: Request,
        patience: Duration,
        overtime: Duration,
    ) -> Outcome {
        if let Some(proxies) = &self.shared.proxies
            && !proxies.is_proxy(&target.endpoint)
        {
            // Boxed, so that this rare step does not make every call's future larger.
            Box::pin(self.confirm_proxy(proxies, partition, target, patience, overtime)).await?;
        }
        self.exchange(partition, target, request, patience, overtime).await
    }

    /// Asks `target` what it is before it gets any call, and moves on unless it is a proxy.
    async fn confirm_proxy(
        &self,
        proxies: &Proxies,
        partition: PartitionId,
        target: &Target,
        patience: Duration,
        overtime: Duration,
    ) -> Result<(), Failure> {
        let ask = Request::GetCell(GetCellRequest {});
        let answer = self.exchange(partition, target, ask, patience, overtime).await;
        let reply = answer.and_then(GetCellReply::from_reply);
        let failure = match reply.inspect(|reply| proxies.learn(&target.endpoint, reply.proxy)) {
            Ok(reply) if reply.proxy => return Ok(()),
            Ok(_) => Failure::unavailable(format!("{} is a server, not a proxy", target.endpoint)),
            // The call itself has not been sent.
            Err(failure) if failure.is_ambiguous() => Failure::unavailable(failure.message),
            Err(failure) => failure,
        };
        self.give_up_on(partition, target);
        Err(failure)
    }

    /// Sends `request` and waits for its answer. A target that cannot give one is given up.
    async fn exchange(
        &self,
        partition: PartitionId,
        target: &Target,
        request: Request,
        patience: Duration,
        overtime: Duration,
    ) -> Outcome {
        let (env, to) = (self.env(), &target.endpoint);
        let answer = env.network.call(to, self.map().cell(), request);
        let answer = tokio::select! {
            biased;
            answer = await_answer(env, to, answer, patience, overtime) => answer,
            () = self.left(partition, target) => {
                return Err(Failure::interrupted(format!("{to} was replaced during the call")));
            }
        };
        let failure = match answer {
            Some(Ok(Err(failure))) if is_misdirected(&failure) => {
                self.shared.note_refusal(&failure);
                Failure::unavailable(format!("{to}: {failure}"))
            }
            Some(Ok(outcome)) => return outcome,
            Some(Err(Broken { sent: false, cause })) => {
                Failure::unavailable(format!("{to}: {cause}"))
            }
            Some(Err(Broken { sent: true, cause })) => {
                Failure::interrupted(format!("{to}: {cause}"))
            }
            None => {
                env.network.redial(to);
                self.search_afresh(partition);
                Failure::interrupted(format!("{to} did not answer within {patience:.1?}"))
            }
        };
        self.give_up_on(partition, target);
        Err(failure)
    }

    /// Asks the replicas again for news of a master, in case the last calls to them were lost.
    pub(super) fn search_afresh(&self, partition: PartitionId) {
        self.route(partition).silent.notify_one();
    }

    /// Moves on from a proxy, or looks harder for a master's successor.
    pub fn give_up_on(&self, partition: PartitionId, target: &Target) {
        let route = self.route(partition);
        let Some(proxies) = &self.shared.proxies else { return route.failing.notify_waiters() };
        let mut state = route.state.lock();
        if state.target.as_ref() == Some(target) {
            // The same address may lead to another proxy next time.
            self.env().network.redial(&target.endpoint);
            state.target = Some(proxies.after(target));
            route.changed.raise();
        }
    }

    /// Pauses after an attempt at `tried`, but not past the news of a new master.
    pub async fn pause(
        &self,
        partition: PartitionId,
        tried: Option<&Target>,
        backoff: &mut Backoff,
    ) {
        let (clock, pause) = (&self.env().clock, backoff.next(self.env()));
        if self.is_proxied() {
            return clock.sleep(pause).await;
        }
        let replaced = || (self.current(partition).as_ref() != tried).then_some(());
        clock.within(pause, self.route(partition).changed.wait_for(replaced)).await;
    }

    /// Ends once calls no longer go to `target`.
    pub(super) async fn left(&self, partition: PartitionId, target: &Target) {
        let route = self.route(partition);
        let replaced = || (route.state.lock().target.as_ref() != Some(target)).then_some(());
        route.changed.wait_for(replaced).await;
    }

    fn route(&self, partition: PartitionId) -> &Route {
        self.shared.route(partition)
    }

    fn search(&self, partition: PartitionId) {
        if !self.is_proxied()
            && !std::mem::replace(&mut self.route(partition).state.lock().searching, true)
        {
            self.searches.lock().spawn(self.shared.clone().follow_masters(partition));
        }
    }
}

impl Route {
    fn learn(&self, master: &Mastership) {
        let mut state = self.state.lock();
        if master.epoch > state.target.as_ref().map_or(0, |target| target.turn)
            && let Ok(endpoint) = master.address.parse()
        {
            state.target = Some(Target { endpoint, turn: master.epoch });
            self.changed.raise();
        }
    }
}

impl Shared {
    fn route(&self, partition: PartitionId) -> &Route {
        &self.routes[partition.index() % self.routes.len()]
    }

    fn adopt(&self, newer: PartitionMap) {
        let mut map = self.map.lock();
        let same = newer.cell() == map.cell() && newer.partitions().len() == map.partitions().len();
        if same && newer.version() > map.version() {
            *map = newer;
        }
    }

    /// A refusal by another cell may mean that this one has been replaced.
    fn note_refusal(&self, refusal: &Failure) {
        if refusal.code() != Code::WrongCell {
            return;
        }
        let map = self.map.lock().clone();
        let addresses = match &self.proxies {
            Some(proxies) => {
                Addresses { given: proxies.endpoints(), learned: Vec::new(), proxied: true }
            }
            None => {
                let servers = map.servers().map(|(_, at)| at.clone());
                let learned = servers.filter(|at| !self.given.contains(at)).collect();
                Addresses { given: self.given.clone(), learned, proxied: false }
            }
        };
        self.successor.search(&self.env, &map, addresses);
    }

    /// Any search brings newer maps. A client that has begun none would miss them, and be lost once
    /// the servers that it knows are replaced.
    async fn follow_map(self: Arc<Self>) {
        self.env.clock.sleep(MIN_SEARCH).await;
        if self.routes.iter().all(|route| !route.state.lock().searching)
            && !std::mem::replace(&mut self.routes[0].state.lock().searching, true)
        {
            self.follow_masters(PartitionId(0)).await;
        }
    }

    /// A master may die without closing its connections, so the other replicas are asked to tell
    /// us of its successor.
    async fn follow_masters(self: Arc<Self>, partition: PartitionId) {
        let route = self.route(partition);
        loop {
            let (map, target) = (self.map.lock().clone(), route.state.lock().target.clone());
            let epoch = Epoch(target.as_ref().map_or(0, |target| target.turn));
            let mut replicas: Vec<_> = map.replicas(partition).map(|(_, at)| at).collect();
            // A master that dies can be elected again, so with two replicas both are needed.
            if replicas.len() > 2 {
                replicas.retain(|at| target.as_ref().is_none_or(|master| master.endpoint != **at));
            }
            let asks = replicas.iter().map(|at| -> BoxFuture<'_, ()> {
                Box::pin(self.await_news(at, &map, partition, epoch))
            });
            let restart = async {
                self.env.clock.sleep(MIN_SEARCH).await;
                let still_failing = async {
                    route.failing.notified().await;
                    self.env.clock.sleep(FAILING_SEARCH).await;
                    route.failing.notified().await;
                };
                tokio::select! {
                    biased;
                    () = route.silent.notified() => {}
                    () = still_failing => {}
                }
                map.replicas(partition).for_each(|(_, at)| self.env.network.redial(at));
            };
            // A deposed master knows its successor even if our calls to the others are lost. And all
            // the replicas may have been replaced while this process was cut off or paused.
            let ask_around = async {
                self.env.clock.sleep(MIN_SEARCH).await;
                route.failing.notified().await;
                let others = map.servers().map(|(_, at)| at).chain(&self.given);
                let others = others.filter(|&at| !replicas.contains(&at));
                let asks = others.map(|at| self.await_news(at, &map, partition, epoch));
                FuturesUnordered::from_iter(asks).next().await
            };
            let unheard =
                self.env.clock.sleep(if target.is_some() { LONGEST_LEASE } else { CALL_HOLD });
            tokio::select! {
                biased;
                _ = select_all(asks) => {}
                Some(()) = ask_around => {}
                () = restart => {}
                () = unheard => route.silent.notify_one(),
            }
        }
    }

    /// Ends once `replica` has told of a newer epoch or map.
    async fn await_news(
        &self,
        replica: &Endpoint,
        map: &PartitionMap,
        partition: PartitionId,
        epoch: Epoch,
    ) {
        let request = AwaitMasterRequest {
            partition: partition.0,
            epoch: epoch.0,
            map_version: map.version(),
        };
        let (env, route, mut backoff) = (&self.env, self.route(partition), Backoff::default());
        loop {
            let answer = env.network.call(replica, map.cell(), Request::AwaitMaster(request));
            let answer = env.clock.within(AWAIT_MASTER_HOLD + CALL_HOLD, answer).await;
            if let Some(Ok(Err(refusal))) = &answer {
                self.note_refusal(refusal);
            }
            let reply =
                answer.and_then(|answer| AwaitMasterReply::from_reply(answer.ok()?.ok()?).ok());
            let answered = reply.is_some();
            if let Some(reply) = reply {
                reply.master.inspect(|master| route.learn(master));
                reply
                    .map
                    .and_then(|map| PartitionMap::from_wire(map).ok())
                    .into_iter()
                    .for_each(|map| self.adopt(map));
                let turn = route.state.lock().target.as_ref().map_or(0, |target| target.turn);
                if turn > epoch.0 || self.map.lock().version() > map.version() {
                    return;
                }
            }
            let failing = pin!(route.failing.notified());
            env.clock.sleep(backoff.next(env)).await;
            if !answered && epoch.0 > 0 {
                env.clock.within(IDLE_RETRY, failing).await;
            }
        }
    }
}

/// Whether the call reached a process that cannot serve it.
fn is_misdirected(failure: &Failure) -> bool {
    matches!(
        failure.code(),
        Code::NotMaster | Code::WrongPartition | Code::WrongCell | Code::GoElsewhere
    )
}

fn longest_hold(request: &Request) -> Duration {
    match request {
        Request::Acquire(_) => ACQUIRE_HOLD,
        _ => CALL_HOLD,
    }
}
