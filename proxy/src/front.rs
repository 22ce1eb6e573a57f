//! A proxy's calls: those that it serves, and those that it makes.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, join, join_all},
    stream::FuturesUnordered,
};
use metrics::{Counter, Gauge, Label, Recorder};
use rimlock_carrier::{
    Carrier, CarrierState, Contact, Detail, Found, Profile, Query, Router, Source,
};
use rimlock_grantor::{LeasePolicy, Metrics};
use rimlock_partition_map::{Key, PartitionMap, Path};
use rimlock_proto::{
    CellId, Code, Endpoint, Expected, Failure, Outcome, PartitionId, Reply, Request, Sequencer,
    SessionId, Tenure,
    lease::LONGEST_LEASE,
    limits::CALL_HOLD,
    time::{Time, to_ms},
    v1::{
        AttachReply, AttachRequest, Binding, ChangeReply, CheckSequencerReply, Done,
        EndSessionRequest, GetCellReply, ReadDirReply, ReadReply, SetContentsRequest,
    },
};
use rimlock_server::{Access, Backend, Caller, check_cell, partition_of};
use rimlock_transport::{Backoff, Env};
use tokio::sync::oneshot;

use crate::{
    bindings::Chore,
    clients::{Clients, go_elsewhere},
};

const TICK: Duration = Duration::from_millis(50);
/// The proxy's own lease is this much longer than any that it grants.
const LEASE_MARGIN: Duration = Duration::from_secs(2);
/// A master gets less slack than clients give us, so that they do not blame the proxy.
const SLACK: Duration = Duration::from_secs(1);
/// Enough that all of a dead proxy's clients are attached in a few round trips, which are slow then.
const MAX_CHORES_IN_FLIGHT: usize = 16 * 1024;
/// How long clients get to say that they have gone elsewhere.
const DRAIN_WAIT: Duration = Duration::from_secs(1);

/// An operator's settings.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// The leases that it gives.
    pub leases: LeasePolicy,
    /// The size of its cache.
    pub cache_bytes: u64,
    /// Lets it grant more than it holds, to show that the checks can fail.
    #[cfg(feature = "faults")]
    pub skip_lease_cap: bool,
}

impl Settings {
    /// These settings, with nothing broken on purpose.
    pub fn new(leases: LeasePolicy, cache_bytes: u64) -> Self {
        Self {
            leases,
            cache_bytes,
            #[cfg(feature = "faults")]
            skip_lease_cap: false,
        }
    }
}

/// A proxy that has found its cell, short of its sockets. A simulation supplies those itself.
pub struct Front {
    carrier: Arc<Carrier<Clients>>,
    access: Access<Clients>,
    map: PartitionMap,
    address: String,
    metrics: Metrics,
    hits: Counter,
    misses: Counter,
    has_lease: Vec<Gauge>,
}

impl Front {
    /// A proxy that clients reach at `address`. Nothing happens until it is [`run`](Self::run).
    pub fn new(
        env: Env,
        contact: Contact,
        address: &Endpoint,
        settings: Settings,
        recorder: &dyn Recorder,
    ) -> Arc<Self> {
        let (map, address, metrics) =
            (contact.map, address.to_string(), Metrics::new(recorder, &[]));
        metrics.lease.set(settings.leases.default);
        let clients = Clients::new(map.clone(), settings, metrics.clone(), env.fork_rng());
        let profile = Profile {
            lease: Some(settings.leases.max + LEASE_MARGIN),
            cache_bytes: settings.cache_bytes,
            proxy_address: Some(address.clone()),
        };
        let lookups = |result| {
            let help = "Reads that the proxy's cache could and could not answer.";
            Metrics::counter(
                recorder,
                "rimlock_proxy_cache_lookups_total",
                help,
                &[Label::new("result", result)],
            )
        };
        let has_lease = map.partitions().map(|partition| {
            let (help, labels) = (
                "Whether the proxy holds a lease on the partition.",
                [Label::new("partition", partition.to_string())],
            );
            Metrics::gauge(recorder, "rimlock_proxy_has_lease", help, &labels)
        });
        let carrier = Carrier::new(
            Arc::new(Router::found_at(env, &contact.endpoints, map.clone(), &contact.masters)),
            profile,
            clients,
        );
        Arc::new(Self {
            access: Access::new(carrier.clone()),
            carrier,
            address,
            metrics,
            hits: lookups("hit"),
            misses: lookups("miss"),
            has_lease: has_lease.collect(),
            map,
        })
    }

    /// Keeps the leases and does the chores, until the future is dropped.
    pub async fn run(self: Arc<Self>) {
        struct Stop<'a>(&'a Carrier<Clients>);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.stop();
            }
        }
        let _stop = Stop(&self.carrier);
        self.map
            .partitions()
            .for_each(|partition| self.carrier.start_link(&mut self.carrier.lock(), partition));
        let tick = async {
            loop {
                self.carrier.clock().sleep(TICK).await;
                self.with(|CarrierState { links, handler, .. }, now| {
                    handler.tick(now, links);
                    for (partition, gauge) in self.map.partitions().zip(&self.has_lease) {
                        gauge.set(u8::from(now < links.cache.deadline(partition)));
                    }
                });
            }
        };
        // This one task would otherwise do 128 chores for each turn of every client's connection.
        let chores = join_all(self.map.partitions().map(|partition| self.do_chores(partition)));
        tokio::task::unconstrained(join(tick, chores)).await;
    }

    /// Ends once another cell has taken the place of its own, with that cell's map.
    pub async fn replaced(&self) -> PartitionMap {
        self.carrier.router().replaced().await.map()
    }

    /// Stops reporting a lack of leases on the partitions that the cell of `successor` does not have.
    ///
    /// A gauge cannot be removed, and one that stayed at 0 would fire an alert until a restart.
    pub(crate) fn retire_gauges(&self, successor: &PartitionMap) {
        self.has_lease.iter().skip(successor.partitions().len()).for_each(|gauge| gauge.set(1.0));
    }

    /// How many partitions it holds a lease on. None count once it is draining.
    pub fn leases(&self) -> usize {
        self.with(|core, now| {
            let held = |&partition: &PartitionId| now < core.links.cache.deadline(partition);
            self.map.partitions().filter(|_| !core.handler.draining).filter(held).count()
        })
    }

    /// Whether it holds a lease on every partition.
    pub fn has_every_lease(&self) -> bool {
        self.leases() == self.map.partitions().len()
    }

    /// Sends the clients elsewhere and gives up the right to cache, naming the last deadline of any
    /// client that did not answer. Sessions that are still bound here last until our lease ends.
    pub async fn drain(&self) {
        let clock = self.carrier.clock();
        let give_up = clock.now() + DRAIN_WAIT;
        self.with(|core, _| core.handler.drain());
        let last_deadline =
            || self.with(|core, _| core.handler.grantor.last_cache_deadline().unwrap_or_default());
        while clock.now() < give_up.min(last_deadline()) {
            clock.sleep(TICK / 5).await;
        }
        let left = last_deadline() - clock.now();
        let leave_in_ms = Some(if left.is_zero() { 0 } else { to_ms(left * 103 / 100) + 1 });
        // What our clients have yet to acknowledge, we must not acknowledge by leaving.
        let leaves = self.carrier.stop().into_iter().map(|mut call| {
            call.request.leave_in_ms = leave_in_ms;
            call.request.received = 0;
            self.carrier.send_leave(call)
        });
        join_all(leaves).await;
    }

    fn with<T>(&self, step: impl FnOnce(&mut CarrierState<Clients>, Time) -> T) -> T {
        let (mut core, now) = self.carrier.lock_now();
        step(&mut core, now)
    }

    async fn do_chores(&self, partition: PartitionId) {
        let added =
            self.with(|core, _| core.handler.partitions[partition.index()].chores_added.clone());
        let next = || {
            self.with(|core, _| core.handler.partitions[partition.index()].bindings.next_chore())
        };
        let mut running = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                chore = added.wait_for(next), if running.len() < MAX_CHORES_IN_FLIGHT => {
                    running.push(self.do_chore(partition, chore));
                }
                Some(()) = running.next() => {}
            }
        }
    }

    async fn do_chore(&self, partition: PartitionId, chore: Chore) {
        let (router, carrier_secret) = (self.carrier.router(), self.carrier.secret().to_bytes());
        let binding = |session: SessionId, moves| {
            Some(Binding { session: session.to_bytes(), moves, carrier_secret })
        };
        let index = partition.index();
        match chore {
            Chore::Attach { session, moves, join, identity } => {
                let request = AttachRequest {
                    partition: partition.0,
                    join: join.0,
                    binding: binding(session, moves),
                    identity: Some(identity),
                };
                let mut backoff = Backoff::default();
                while self.with(|core, _| {
                    core.handler.partitions[index].bindings.is_attaching(session, moves)
                }) {
                    let tried = router.current(partition);
                    match router
                        .attempt(partition, Request::Attach(request.clone()), SLACK)
                        .await
                        .and_then(AttachReply::from_reply)
                    {
                        Err(failure) if failure.is_transient() => {
                            router.pause(partition, tried.as_ref(), &mut backoff).await
                        }
                        answer => self.with(|CarrierState { links, handler, .. }, now| {
                            handler.partitions[index]
                                .bindings
                                .attached(now, session, moves, answer);
                            handler.binding_changed(partition, session);
                            handler.pump(now, links);
                        }),
                    }
                }
            }
            Chore::ReportEnd { session, moves, join, epoch } => {
                let lapsed = binding(session, moves);
                let request = EndSessionRequest {
                    partition: partition.0,
                    join: join.0,
                    lapsed,
                    epoch: epoch.0,
                    fail_unless_expiry: true,
                    ..Default::default()
                };
                let answer = router.attempt(partition, Request::EndSession(request), SLACK).await;
                self.with(|core, _| core.handler.end_reported(partition, session, moves, &answer));
            }
        }
    }

    /// The proxy's policy, in one place.
    async fn serve(&self, request: Request) -> Outcome {
        let partition = partition_of(&self.map, &request)?;
        match request {
            Request::GetContentsAndStat(read) => {
                self.read(
                    partition,
                    Query::node(Path::parse(&read.path)?, Detail::Contents),
                    read.tenure,
                )
                .await
            }
            Request::GetStat(read) => {
                self.read(
                    partition,
                    Query::node(Path::parse(&read.path)?, Detail::Stat),
                    read.tenure,
                )
                .await
            }
            Request::ReadDir(read) => {
                self.read(
                    partition,
                    Query::page(
                        Path::parse(&read.path)?,
                        read.after,
                        Detail::from_flag(read.with_contents),
                    ),
                    read.tenure,
                )
                .await
            }
            Request::CheckSequencer(check) => {
                let sequencer = check
                    .sequencer
                    .parse::<Sequencer>()
                    .map_err(|error| Failure::invalid(error.to_string()))?;
                let lock = self
                    .read(partition, Query::node(Path::parse(sequencer.path())?, Detail::Stat), 0)
                    .await?;
                Ok(Reply::Check(CheckSequencerReply {
                    valid: ReadReply::from_reply(lock)?
                        .stat
                        .is_some_and(|stat| stat.is_held_by(&sequencer)),
                }))
            }
            Request::SetContents(write) => Box::pin(self.write(partition, write)).await,
            Request::EndSession(end) if end.lapsed.is_none() => {
                Box::pin(self.end_session(partition, end)).await
            }
            Request::GetCell(_) => Ok(Reply::Cell(GetCellReply {
                map: Some(self.carrier.router().map().wire().clone()),
                proxy: true,
                masters: Vec::new(),
            })),
            Request::Inspect(call) if call.proxy_address == self.address => self
                .with(|core, now| core.handler.inspect(now, &self.address, &call))
                .map(Reply::Inspect),
            Request::Evict(call) if call.proxy_address == self.address => {
                let session = SessionId::from_bytes(&call.session)?;
                let known = self.with(|core, _| core.handler.evict(session));
                known.then_some(Reply::Done(Done {})).ok_or_else(|| {
                    Failure::new(Code::NotFound, format!("there is no session {session}"))
                })
            }
            Request::KeepAlive(_)
            | Request::EndSession(_)
            | Request::Attach(_)
            | Request::ChangeBody(_)
            | Request::AwaitMaster(_) => Err(Failure::invalid("a proxy does not serve that call")),
            request => Box::pin(self.forward(partition, request)).await,
        }
    }

    /// Passes a call on, once: only the client knows whether it may be sent again.
    async fn forward(&self, partition: PartitionId, mut request: Request) -> Outcome {
        // A change with no request id is held until it is done, since it cannot be sent again.
        let repeatable = request.as_change().is_none_or(|(_, context)| context.id.is_some());
        self.carrier
            .router()
            .attempt(partition, request, if repeatable { SLACK } else { LONGEST_LEASE })
            .await
    }

    async fn read(&self, partition: PartitionId, query: Query, tenure: u64) -> Outcome {
        let serve = |core: &mut CarrierState<Clients>, found, source| {
            if source == Source::Hit { &self.hits } else { &self.misses }.increment(1);
            let cache_from = self.let_cache(core, source, Tenure(tenure), &query.key);
            match found {
                Found::Node(node) if query.detail == Detail::Contents => {
                    Reply::Read(ReadReply { cache_from, ..ReadReply::clone(&node) })
                }
                Found::Node(node) => Reply::Read(ReadReply {
                    cache_from,
                    contents: Default::default(),
                    ..ReadReply::clone(&node)
                }),
                Found::Page(page) => {
                    Reply::ReadDir(ReadDirReply { cache_from, ..ReadDirReply::clone(&page) })
                }
            }
        };
        let hit = self.with(|core, now| {
            core.links.cache.get(now, &query).map(|found| serve(core, found, Source::Hit))
        });
        if let Some(reply) = hit {
            return Ok(reply);
        }
        let read = self
            .carrier
            .clock()
            .within(CALL_HOLD + 2 * SLACK, self.carrier.read(partition, &query, SLACK, serve));
        Box::pin(read).await.unwrap_or_else(|| {
            Err(Failure::unavailable(format!("partition {partition} does not answer")))
        })
    }

    /// A client may cache only what the proxy's own lease covers.
    fn let_cache(
        &self,
        core: &mut CarrierState<Clients>,
        source: Source,
        tenure: Tenure,
        key: &Key,
    ) -> u64 {
        if source == Source::Uncached || tenure.0 == 0 || core.handler.draining {
            return 0;
        }
        core.handler.grantor.allow_cache(self.carrier.clock().now(), tenure, key).unwrap_or(0)
    }

    /// Writes through the cache: if the file was in it, the reply puts it back.
    async fn write(&self, partition: PartitionId, mut write: SetContentsRequest) -> Outcome {
        let (path, contents) = (Path::parse(&write.path)?, write.contents.clone());
        let (key, context) = (Key::Node(path.clone()), write.context.get_or_insert_default());
        let writer = Tenure(std::mem::take(&mut context.tenure));
        if writer.0 == 0 && !self.with(|core, now| core.links.cache.holds(now, &key)) {
            return self.forward(partition, Request::SetContents(write)).await;
        }
        let filling = self.carrier.begin_filling(partition, &key);
        context.tenure = filling.tenure().unwrap_or_default().0;
        let reply =
            ChangeReply::from_reply(self.forward(partition, Request::SetContents(write)).await?)?;
        let cache_from = filling.finish_write(&path, &contents, &reply, |core, source| {
            self.let_cache(core, source, writer, &key)
        });
        Ok(Reply::Change(ChangeReply { cache_from, ..reply }))
    }

    /// The client has closed its session. One that never joined the partition is not its concern.
    async fn end_session(&self, partition: PartitionId, end: EndSessionRequest) -> Outcome {
        let session = SessionId::of(&end.secret)?;
        let attached = self.with(|CarrierState { links, handler, .. }, now| {
            handler.forget(session);
            handler.pump(now, links);
            handler.partitions[partition.index()].bindings.was_answered(session)
        });
        if attached.is_some() || end.join != 0 {
            self.forward(partition, Request::EndSession(end)).await?;
        }
        // An `Attach` that is under way may land after the end. That binding is left to lapse.
        if attached == Some(true) {
            self.with(|core, _| {
                core.handler.partitions[partition.index()].bindings.forget(session)
            });
        }
        Ok(Reply::Done(Done {}))
    }
}

impl Backend for Front {
    fn secret_of(&self, _: PartitionId, session: SessionId) -> Option<Bytes> {
        self.carrier.lock().handler.grantor.secret_of(session)
    }

    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        mut request: Request,
    ) -> BoxFuture<'static, Outcome> {
        let began = self.metrics.called(&request).then(|| self.carrier.clock().now());
        // Changes are checked by their master, for the principal that is written into them here.
        match check_cell(&self.map, cell).and_then(|()| caller.vouch(&mut request)) {
            Ok(caller) => {
                let front = self.clone();
                self.access
                    .screened(&caller, request, move |request| front.clone().start(request, began))
            }
            Err(failure) => std::future::ready(Err(failure)).boxed(),
        }
    }
}

impl Front {
    fn start(
        self: Arc<Self>,
        request: Request,
        began: Option<Time>,
    ) -> BoxFuture<'static, Outcome> {
        if let Request::KeepAlive(request) = request {
            let (responder, answer) = oneshot::channel();
            self.with(|CarrierState { links, handler, .. }, now| {
                handler.keep_alive(now, links, request, responder)
            });
            return answer.map(|answer| answer.unwrap_or_else(|_| Err(go_elsewhere()))).boxed();
        }
        Box::pin(async move {
            if self.carrier.lock().handler.draining {
                return Err(go_elsewhere());
            }
            let outcome = self.serve(request).await;
            self.metrics.answered(&outcome, began.map(|began| self.carrier.clock().now() - began));
            outcome
        })
    }
}
