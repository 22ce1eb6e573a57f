//! Follows the master of each partition that a direct carrier uses.
//!
//! A master may die without closing its connections, so a carrier cannot wait for its calls to
//! fail. For each partition, a background task keeps an `AwaitMaster` call waiting at the other
//! replicas, which answer as soon as they know of a newer master or a newer map. One round of these
//! calls is a *search*. A search starts again when it has found either, or when its own calls may
//! have been lost.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{
    StreamExt,
    future::{BoxFuture, select_all},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    Endpoint, Epoch, FromReply, PartitionId, Request,
    lease::LONGEST_LEASE,
    limits::{AWAIT_MASTER_HOLD, CALL_HOLD},
    v1::{AwaitMasterReply, AwaitMasterRequest, Mastership},
};
use rimlock_transport::Backoff;
use tokio::{sync::Notify, task::JoinSet};

use super::{current_route::CurrentRoute, known_cell::KnownCell, survey::Addresses};
use crate::{Route, Via};

/// How often a replica that does not answer is asked again, while calls to the master go well.
const IDLE_RETRY: Duration = Duration::from_secs(20);
/// A search runs at least this long before it is restarted, or widened to other servers.
const MIN_SEARCH: Duration = Duration::from_secs(1);
/// A search is restarted when calls have failed for this long, and it has found nothing.
const FAILING_SEARCH: Duration = Duration::from_secs(4);

/// The masters of a cell. Dropping this stops the tasks that follow them.
pub(super) struct Masters {
    shared: Arc<Shared>,
    tasks: Mutex<JoinSet<()>>,
}

/// The state that the tasks share with the router.
struct Shared {
    cell: Arc<KnownCell>,
    /// The endpoints that led to the servers. A host name among them may come to stand for new
    /// servers.
    given: Vec<Endpoint>,
    partitions: Vec<Partition>,
}

struct Partition {
    route: CurrentRoute,
    /// Whether a task has been started to follow the partition's master.
    is_followed: AtomicBool,
    /// Notified when a call fails, so that replicas that could not be reached are asked again.
    call_failed: Notify,
    /// Notified when a call gets no answer, since the search's own calls may then be lost too.
    restart_wanted: Notify,
    /// Whether calls to the master have been late since the last search began.
    has_been_late: AtomicBool,
}

impl Masters {
    /// `known` has the masters that are already known, in order of their partitions.
    pub fn new(cell: Arc<KnownCell>, given: &[Endpoint], known: &[Mastership]) -> Self {
        let partitions = Vec::from_iter(cell.map().partitions().map(|_| Partition::new()));
        for (partition, master) in partitions.iter().zip(known) {
            partition.learn(master);
        }
        let shared = Shared { cell, given: given.to_vec(), partitions };
        Self { shared: Arc::new(shared), tasks: Mutex::default() }
    }

    pub fn route(&self, partition: PartitionId) -> &CurrentRoute {
        &self.shared.partition(partition).route
    }

    /// Starts the task that follows the master of `partition`, unless it has been started.
    pub fn follow(&self, partition: PartitionId) {
        if self.shared.partition(partition).mark_followed() {
            self.tasks.lock().spawn(self.shared.clone().follow_master(partition));
        }
    }

    /// Follows the first partition, if no partition is followed after a moment.
    ///
    /// Newer maps come with any search. A client that had made no call would miss them, and could
    /// not find the cell once all the servers that it knows had been replaced.
    pub fn follow_map(&self) {
        let shared = self.shared.clone();
        self.tasks.lock().spawn(async move {
            shared.cell.env.clock.sleep(MIN_SEARCH).await;
            let first = PartitionId(0);
            let is_idle = shared.partitions.iter().all(|it| !it.is_followed.load(Relaxed));
            if is_idle && shared.partition(first).mark_followed() {
                shared.follow_master(first).await;
            }
        });
    }

    /// Tells the search for the master of `partition` that a call has failed.
    pub fn note_failure(&self, partition: PartitionId) {
        self.shared.partition(partition).call_failed.notify_waiters();
    }

    /// Restarts the search on new connections, as soon as it has run for `MIN_SEARCH`.
    pub fn restart_search(&self, partition: PartitionId) {
        self.shared.partition(partition).restart_wanted.notify_one();
    }

    /// Returns a function that tells the search that calls to the master are late. The search then
    /// restarts on new connections, and asks every known address but the master's.
    pub fn lateness_reporter(&self, partition: PartitionId) -> impl Fn() + use<> {
        let shared = self.shared.clone();
        move || {
            shared.partition(partition).has_been_late.store(true, Relaxed);
            shared.partition(partition).restart_wanted.notify_one();
        }
    }

    /// The addresses at which to ask whether the cell has been replaced.
    pub fn survey_addresses(&self, map: &PartitionMap) -> Addresses {
        self.shared.survey_addresses(map)
    }
}

impl Partition {
    fn new() -> Self {
        Self {
            route: CurrentRoute::new(None),
            is_followed: AtomicBool::new(false),
            call_failed: Notify::new(),
            restart_wanted: Notify::new(),
            has_been_late: AtomicBool::new(false),
        }
    }

    /// Returns true for the one caller that must start to follow the partition's master.
    fn mark_followed(&self) -> bool {
        // Every call comes by here, and a load is cheaper than a swap.
        !self.is_followed.load(Relaxed) && !self.is_followed.swap(true, Relaxed)
    }

    /// Routes calls to `master`, if its epoch is newer than that of the present route.
    fn learn(&self, master: &Mastership) {
        let epoch = Epoch(master.epoch);
        self.route.update(|current| {
            // A replica that knows of no master names epoch 0, which is never newer.
            if epoch <= current.and_then(Route::epoch).unwrap_or_default() {
                return None;
            }
            Some(Route::Master { endpoint: master.address.parse().ok()?, epoch })
        });
    }
}

impl Shared {
    fn partition(&self, partition: PartitionId) -> &Partition {
        &self.partitions[partition.index()]
    }

    fn survey_addresses(&self, map: &PartitionMap) -> Addresses {
        let servers = map.servers().map(|(_, address)| address.clone());
        let learned = servers.filter(|address| !self.given.contains(address)).collect();
        Addresses { given: self.given.clone(), learned, via: Via::Masters }
    }

    async fn follow_master(self: Arc<Self>, partition: PartitionId) {
        loop {
            let map = self.cell.map();
            let master = self.partition(partition).route.get();
            Search { shared: &self, partition, map, master }.run().await;
        }
    }
}

/// One search for a master or a map that is newer than those that were known when it began.
struct Search<'a> {
    shared: &'a Shared,
    partition: PartitionId,
    map: PartitionMap,
    master: Option<Route>,
}

impl Search<'_> {
    /// Ends when a newer master or map is known, or when the search should be restarted.
    async fn run(&self) {
        let mut replicas = self.replicas_to_ask();
        if self.state().has_been_late.swap(false, Relaxed) {
            let master = self.master.as_ref().map(Route::endpoint);
            let others = self.known_addresses().filter(|&it| Some(it) != master);
            replicas.extend(Vec::from_iter(others.filter(|it| !replicas.contains(it))));
        }
        let asks =
            replicas.iter().map(|replica| -> BoxFuture<'_, ()> { Box::pin(self.ask(replica)) });
        // While no master is known, no call to one can time out and so restart the search.
        let longest = if self.master.is_some() { LONGEST_LEASE } else { CALL_HOLD };
        tokio::select! {
            biased;
            _ = select_all(asks) => {}
            Some(()) = self.ask_other_servers(&replicas) => {}
            () = self.await_restart() => {}
            () = self.shared.cell.env.clock.sleep(longest) => {
                self.state().restart_wanted.notify_one();
            }
        }
    }

    fn state(&self) -> &Partition {
        self.shared.partition(self.partition)
    }

    fn epoch(&self) -> Option<Epoch> {
        self.master.as_ref().and_then(Route::epoch)
    }

    /// The partition's replicas, without the master if enough others remain.
    fn replicas_to_ask(&self) -> Vec<&Endpoint> {
        let mut replicas = Vec::from_iter(self.map.replicas(self.partition).map(|(_, at)| at));
        // A master that dies can be elected again, so with two replicas both must be asked.
        if let Some(master) = &self.master
            && replicas.len() > 2
        {
            replicas.retain(|&replica| replica != master.endpoint());
        }
        replicas
    }

    fn known_addresses(&self) -> impl Iterator<Item = &Endpoint> {
        let servers = || self.map.servers().map(|(_, address)| address);
        let is_other = move |given: &&Endpoint| servers().all(|server| server != *given);
        servers().chain(self.shared.given.iter().filter(is_other))
    }

    /// Once a call has failed, asks every known address but those in `asked`. Returns `None` if
    /// there is no such address.
    ///
    /// A deposed master knows its successor even if the calls to the other replicas are lost. And
    /// all the replicas may have been replaced while this process was cut off or paused.
    async fn ask_other_servers(&self, asked: &[&Endpoint]) -> Option<()> {
        self.shared.cell.env.clock.sleep(MIN_SEARCH).await;
        self.state().call_failed.notified().await;
        let others = self.known_addresses().filter(|address| !asked.contains(address));
        FuturesUnordered::from_iter(others.map(|address| self.ask(address))).next().await
    }

    /// Waits until the search's own calls may have been lost, and then drops their connections.
    async fn await_restart(&self) {
        let env = &self.shared.cell.env;
        let state = self.state();
        env.clock.sleep(MIN_SEARCH).await;
        let still_failing = async {
            state.call_failed.notified().await;
            env.clock.sleep(FAILING_SEARCH).await;
            state.call_failed.notified().await;
        };
        tokio::select! {
            biased;
            () = state.restart_wanted.notified() => {}
            () = still_failing => {}
        }
        for (_, replica) in self.map.replicas(self.partition) {
            env.network.redial(replica);
        }
    }

    /// Asks `server` again and again, until the router knows of a newer master or a newer map.
    async fn ask(&self, server: &Endpoint) {
        let env = &self.shared.cell.env;
        let mut backoff = Backoff::default();
        loop {
            let reply = self.ask_once(server).await;
            let was_answered = reply.is_some();
            if let Some(reply) = reply {
                self.take_reply(reply);
                if self.has_found_newer() {
                    return;
                }
            }
            // The waiter is made before the pause, so that a failure during the pause counts.
            let call_failed = pin!(self.state().call_failed.notified());
            env.clock.sleep(backoff.next(env)).await;
            if !was_answered && self.master.is_some() {
                env.clock.within(IDLE_RETRY, call_failed).await;
            }
        }
    }

    async fn ask_once(&self, server: &Endpoint) -> Option<AwaitMasterReply> {
        let cell = &self.shared.cell;
        let request = AwaitMasterRequest {
            partition: self.partition.0,
            epoch: self.epoch().unwrap_or_default().0,
            map_version: self.map.version(),
        };
        let answer = cell.env.network.call(server, self.map.cell(), Request::AwaitMaster(request));
        match cell.env.clock.within(AWAIT_MASTER_HOLD + CALL_HOLD, answer).await?.ok()? {
            Ok(reply) => AwaitMasterReply::from_reply(reply).ok(),
            Err(refusal) => {
                cell.note_refusal(&refusal, |map| self.shared.survey_addresses(map));
                None
            }
        }
    }

    fn take_reply(&self, reply: AwaitMasterReply) {
        if let Some(master) = &reply.master {
            self.state().learn(master);
        }
        if let Some(Ok(map)) = reply.map.map(PartitionMap::from_wire) {
            self.shared.cell.adopt(map);
        }
    }

    fn has_found_newer(&self) -> bool {
        let epoch = self.state().route.get().as_ref().and_then(Route::epoch);
        epoch > self.epoch() || self.shared.cell.map().version() > self.map.version()
    }
}
