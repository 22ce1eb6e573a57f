//! One server's replicas, and the routing of each call to the replica of its partition.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use metrics::Recorder;
use parking_lot::RwLock;
use rimlock_carrier::Router;
use rimlock_consensus::{Host, Machine};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    CellId, Code, Endpoint, Epoch, Failure, FromReply, Outcome, PartitionId, Reply, Request,
    SessionId,
    limits::{AWAIT_MASTER_HOLD, CALL_HOLD},
    v1::{
        AwaitMasterReply, AwaitMasterRequest, GetCellReply, InspectReply, InspectRequest,
        Mastership,
    },
};
use rimlock_server::{Access, Admission, Backend, Caller, check_cell, partition_of};
use rimlock_transport::{Env, Signal};
use tokio::sync::oneshot;

use crate::{
    acl_checks::AclChecks,
    acl_reader::AclReader,
    panics::Panics,
    partition::{Partition, Surroundings},
    reign::{Authorization, Settings},
};

/// How long a call waits for a server that was just elected to take over.
const TAKEOVER_WAIT: Duration = Duration::from_millis(500);

/// A server without its Raft groups and its sockets, which a simulation supplies itself.
pub struct Replicas {
    env: Env,
    admission: Arc<Admission>,
    address: Endpoint,
    settings: Settings,
    recorder: Arc<dyn Recorder + Send + Sync>,
    runtime: tokio::runtime::Handle,
    /// The server's cell, once the server has joined one.
    cell: RwLock<Option<Cell>>,
    /// This signal is raised when a partition has a new master, or the cell has a new map.
    cell_changed: Signal,
    pub(crate) panics: Panics,
}

struct Cell {
    map: PartitionMap,
    router: Arc<Router>,
    access: Arc<Access<AclReader>>,
    partitions: BTreeMap<PartitionId, Arc<Partition>>,
    /// The newest known master of each partition, by the partition's number.
    masters: Vec<Mastership>,
}

impl Replicas {
    /// A server that others reach at `address`, and that is in no cell yet.
    pub fn new(
        env: Env,
        admission: Arc<Admission>,
        address: Endpoint,
        settings: Settings,
        recorder: Arc<dyn Recorder + Send + Sync>,
    ) -> Arc<Self> {
        Arc::new(Self {
            env,
            admission,
            address,
            settings,
            recorder,
            runtime: tokio::runtime::Handle::current(),
            cell: RwLock::default(),
            cell_changed: Signal::default(),
            panics: Panics::default(),
        })
    }

    /// Gives up the cache of ACL files, so that no change to such a file waits for this server.
    pub async fn leave(&self) {
        let Ok(reader) = self.with_cell(|cell| Ok(cell.access.carrier().clone())) else { return };
        join_all(reader.stop().into_iter().map(|call| reader.send_leave(call))).await;
    }

    /// Ends every reign and drops every replica.
    pub fn clear(&self) {
        let Some(cell) = self.cell.write().take() else { return };
        cell.access.carrier().stop();
        for partition in cell.partitions.values() {
            partition.step_down();
        }
    }

    fn with_cell<T>(&self, look: impl FnOnce(&Cell) -> Result<T, Failure>) -> Result<T, Failure> {
        let blank = || Failure::unavailable("this server is in no cell yet: run `rimlock init`");
        look(self.cell.read().as_ref().ok_or_else(blank)?)
    }

    /// Starts a call. A call that needs no check reaches its reign before this returns, so such
    /// calls keep their order.
    fn start(
        self: Arc<Self>,
        caller: &Caller,
        cell_id: CellId,
        mut request: Request,
    ) -> Result<BoxFuture<'static, Outcome>, Failure> {
        let caller = caller.vouch(&mut request)?;
        let (id, partition, access) = self.with_cell(|cell| {
            check_cell(&cell.map, cell_id)?;
            let id = partition_of(&cell.map, &request)?;
            Ok((id, cell.partitions.get(&id).cloned(), cell.access.clone()))
        })?;
        let timed = partition.as_ref().is_some_and(|partition| partition.metrics.called(&request));
        let partition = match request {
            Request::GetCell(_) => return Ok(std::future::ready(self.describe()).boxed()),
            Request::AwaitMaster(request) => return Ok(self.await_master(id, request).boxed()),
            _ => partition.ok_or_else(|| self.misdirected(id, Code::WrongPartition))?,
        };
        let proxy = match &request {
            Request::Inspect(call) => &call.proxy_address,
            Request::Evict(call) => &call.proxy_address,
            _ => "",
        };
        if !proxy.is_empty() {
            return Ok(self.pass_to_proxy(id, proxy.to_owned(), request).boxed());
        }
        let asker = caller.clone();
        Ok(access.call_filtered(&caller, request, move |request| {
            let checks = AclChecks::of(&asker, &request);
            self.clone().call_reign(id, partition.clone(), request, checks, timed)
        }))
    }

    /// Hands a call to the partition's reign: at once, unless it has checks to pass first.
    fn call_reign(
        self: Arc<Self>,
        id: PartitionId,
        partition: Arc<Partition>,
        request: Request,
        checks: Option<AclChecks>,
        timed: bool,
    ) -> BoxFuture<'static, Outcome> {
        let began = timed.then(|| self.env.clock.now());
        let (responder, mut answer) = oneshot::channel();
        let waiting = match checks {
            None => partition.call(request, Authorization::Unchecked, responder),
            Some(_) => Some(request),
        };
        // The request is boxed so that the futures of the many calls which do not wait stay small.
        let waiting = waiting.map(|request| Box::new((request, checks)));
        Box::pin(async move {
            if let Some(waiting) = waiting {
                let handed_over = async {
                    let (request, checks) = *waiting;
                    let authorization = match checks {
                        Some(checks) => {
                            let acls_for = |path: &_, right| partition.acls_for(path, right);
                            checks.run(partition.access(), acls_for).await?
                        }
                        None => Authorization::Unchecked,
                    };
                    self.call_after_takeover(id, &partition, request, authorization).await
                };
                answer = Box::pin(handed_over).await?;
            }
            let cut_short =
                |_| Err(Failure::interrupted(format!("partition {id} is changing its master")));
            let outcome = answer.await.unwrap_or_else(cut_short);
            partition.metrics.answered(&outcome, began.map(|began| self.env.clock.now() - began));
            outcome
        })
    }

    /// Hands a call to the reign, after a short wait for it if this server has just been elected.
    async fn call_after_takeover(
        &self,
        id: PartitionId,
        partition: &Partition,
        request: Request,
        authorization: Authorization,
    ) -> Result<oneshot::Receiver<Outcome>, Failure> {
        let failure = self.misdirected(id, Code::NotMaster);
        if failure.master == self.address.to_string() {
            let reigning = partition.began.wait_for(|| partition.is_master().then_some(()));
            self.env.clock.within(TAKEOVER_WAIT, reigning).await;
        }
        let (responder, answer) = oneshot::channel();
        partition.call(request, authorization, responder).map_or(Ok(answer), |_| Err(failure))
    }

    /// The failure that sends a caller on to the partition's master, if one is known.
    fn misdirected(&self, id: PartitionId, code: Code) -> Failure {
        let master =
            self.with_cell(|cell| Ok(cell.masters[id.index()].address.clone())).unwrap_or_default();
        Failure {
            master,
            ..Failure::new(code, format!("it is not the master of partition {id}")).in_partition(id)
        }
    }

    fn describe(&self) -> Outcome {
        self.with_cell(|cell| {
            Ok(Reply::Cell(GetCellReply {
                delay_ms: 0,
                map: Some(cell.map.wire().clone()),
                proxy: false,
                masters: cell.masters.clone(),
            }))
        })
    }

    /// Holds the call until there is a newer master or map than the caller knows of.
    async fn await_master(
        self: Arc<Self>,
        id: PartitionId,
        request: AwaitMasterRequest,
    ) -> Outcome {
        let look = || {
            self.with_cell(|cell| {
                let map =
                    (cell.map.version() > request.map_version).then(|| cell.map.wire().clone());
                Ok(AwaitMasterReply { master: Some(cell.masters[id.index()].clone()), map })
            })
        };
        let is_newer = |reply: &AwaitMasterReply| {
            reply.map.is_some() || reply.master.as_ref().is_some_and(|m| m.epoch > request.epoch)
        };
        let newer = self.cell_changed.wait_for(|| look().ok().filter(is_newer));
        self.env
            .clock
            .within(AWAIT_MASTER_HOLD, newer)
            .await
            .map_or_else(look, Ok)
            .map(Reply::Master)
    }

    /// Passes an operator's call on to a proxy. Only a proxy in the roster is dialled, never an
    /// address that a caller made up.
    async fn pass_to_proxy(
        self: Arc<Self>,
        id: PartitionId,
        address: String,
        request: Request,
    ) -> Outcome {
        let roster =
            Request::Inspect(InspectRequest { partition: id.0, ..InspectRequest::default() });
        let roster = InspectReply::from_reply(self.clone().call(CellId(0), roster).await?)?;
        let known = roster.proxies.iter().any(|proxy| proxy.proxy_address == address);
        let gone =
            |why: &str| Failure::new(Code::NotFound, format!("the proxy at {address} {why}"));
        let proxy: Endpoint =
            address.parse().ok().filter(|_| known).ok_or_else(|| gone("is not in the roster"))?;
        let call =
            self.env.network.call(&proxy, self.with_cell(|cell| Ok(cell.map.cell()))?, request);
        let answer =
            self.env.clock.within(CALL_HOLD, call).await.ok_or_else(|| gone("does not answer"))?;
        answer.map_err(|broken| gone(&format!("cannot be reached: {}", broken.cause)))?
    }
}

impl Backend for Replicas {
    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes> {
        let partition = self.cell.read().as_ref()?.partitions.get(&partition)?.clone();
        partition.secret_of(session)
    }

    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        self.start(caller, cell, request)
            .unwrap_or_else(|failure| std::future::ready(Err(failure)).boxed())
    }
}

impl Host for Replicas {
    fn adopt(&self, map: &PartitionMap) {
        let mut cell = self.cell.write();
        let cell = cell.get_or_insert_with(|| {
            let router = Arc::new(Router::direct(self.env.clone(), map.clone(), &[]));
            Cell {
                map: map.clone(),
                access: Arc::new(AclReader::access(router.clone())),
                router,
                partitions: BTreeMap::new(),
                masters: vec![Mastership::default(); map.partitions().len()],
            }
        });
        cell.router.adopt(map.clone());
        cell.map = cell.router.map();
        self.cell_changed.raise();
    }

    fn open(&self, id: PartitionId) -> Arc<dyn Machine> {
        let mut cell = self.cell.write();
        let cell = cell.as_mut().expect("a host adopts a map before it opens a partition");
        let partition = Partition::new(
            id,
            Surroundings {
                router: cell.router.clone(),
                access: cell.access.clone(),
                admission: self.admission.clone(),
                runtime: self.runtime.clone(),
                panics: self.panics.clone(),
            },
            self.settings,
            &*self.recorder,
        );
        cell.partitions.insert(id, partition.clone());
        partition
    }

    fn close(&self, id: PartitionId) {
        let closed = self.cell.write().as_mut().and_then(|cell| cell.partitions.remove(&id));
        if let Some(partition) = closed {
            partition.step_down();
        }
    }

    fn elected(&self, id: PartitionId, epoch: Epoch, master: &Endpoint) {
        let mut cell = self.cell.write();
        if let Some(known) = cell
            .as_mut()
            .and_then(|cell| cell.masters.get_mut(id.index()))
            .filter(|known| known.epoch < epoch.0)
        {
            *known = Mastership { epoch: epoch.0, address: master.to_string() };
            self.cell_changed.raise();
        }
    }
}
