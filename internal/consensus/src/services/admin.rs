//! The `Admin` service, which forms a cell, changes its members, describes a server and exports a
//! partition.

use std::{net::IpAddr, sync::Arc, time::Duration};

use futures_util::{future::try_join_all, stream::BoxStream};
use rimlock_admin::require_level;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    CellId, Code, Endpoint, Failure, Level, PartitionId, ServerId,
    v1::{self, admin_client::AdminClient, admin_server::Admin},
};
use tokio::time::timeout;
use tonic::{Request, Response, Status, Streaming};

use super::{export, founding};
use crate::{
    members::{self, Change},
    server_state::{ServerState, check_level, server_stopped},
};

/// The longest wait for another server to describe itself.
const DESCRIBE_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct AdminService {
    pub state: Arc<ServerState>,
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn describe(
        &self,
        _: Request<v1::DescribeRequest>,
    ) -> Result<Response<v1::DescribeReply>, Status> {
        let state = &self.state;
        state.check_running()?;
        let replicas = state.cell().into_iter().flat_map(|cell| cell.replicas());
        Ok(Response::new(v1::DescribeReply {
            server: state.disk.server.0,
            address: state.config.advertise.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            level: state.config.level().number(),
            map: state.cell().map(|cell| cell.map().wire().clone()),
            replicas: replicas.filter_map(|replica| replica.report()).collect(),
        }))
    }

    async fn plan(
        &self,
        request: Request<v1::PlanRequest>,
    ) -> Result<Response<v1::CellMap>, Status> {
        let v1::PlanRequest { name, servers, partitions, replicas } = request.into_inner();
        let server = |server: v1::Server| Ok((ServerId(server.id), server.address.parse()?));
        let servers: Result<Vec<_>, rimlock_proto::InvalidEndpoint> =
            servers.into_iter().map(server).collect();
        let cell = CellId(rand::random_range(1..=u64::MAX));
        let map = PartitionMap::for_new_cell(
            cell,
            &name,
            &servers.map_err(invalid)?,
            partitions,
            replicas as usize,
        );
        Ok(Response::new(map.map_err(invalid)?.wire().clone()))
    }

    async fn enlist(
        &self,
        request: Request<v1::EnlistRequest>,
    ) -> Result<Response<v1::EnlistReply>, Status> {
        // The work is spawned, as a caller that goes away must not leave the server half way into a
        // cell.
        let enlisted = tokio::spawn(enlist(self.state.clone(), request.into_inner())).await;
        enlisted.map_err(|panic| Status::internal(panic.to_string()))??;
        Ok(Response::new(v1::EnlistReply {}))
    }

    async fn require_level(
        &self,
        request: Request<v1::RequireLevelRequest>,
    ) -> Result<Response<v1::RequireLevelReply>, Status> {
        let v1::RequireLevelRequest { server, level } = request.into_inner();
        let state = &self.state;
        state.check_running()?;
        // The request names no cell, so only the server's id is checked. No real cell has the id 0.
        let own_cell = state.cell().map_or(CellId(0), |cell| cell.map().cell());
        state.check_target(own_cell, ServerId(server))?;
        state.require_level(Level::new(level)).await?;
        Ok(Response::new(v1::RequireLevelReply {}))
    }

    async fn seed(
        &self,
        parts: Request<Streaming<v1::SeedPart>>,
    ) -> Result<Response<v1::SeedReply>, Status> {
        let seeded =
            self.state.lifecycle.run(founding::seed(&self.state, parts.into_inner())).await;
        seeded.ok_or_else(server_stopped)??;
        Ok(Response::new(v1::SeedReply {}))
    }

    async fn change_members(
        &self,
        request: Request<v1::ChangeMembersRequest>,
    ) -> Result<Response<v1::ChangeMembersReply>, Status> {
        // The work is spawned so that it outlives its caller, as the next change must not begin
        // while this one may still commit.
        let changed = tokio::spawn(change_members(self.state.clone(), request.into_inner())).await;
        Ok(Response::new(changed.map_err(|panic| Status::internal(panic.to_string()))??))
    }

    type ExportStream = BoxStream<'static, Result<v1::ExportPart, Status>>;

    async fn export(
        &self,
        request: Request<v1::ExportRequest>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        let v1::ExportRequest { cell, partition } = request.into_inner();
        let cell = self.state.cell_with_id(CellId(cell))?;
        Ok(Response::new(export::begin(cell, PartitionId(partition)).await?))
    }
}

fn invalid(error: impl ToString) -> Failure {
    Failure::invalid(error.to_string())
}

async fn enlist(state: Arc<ServerState>, mut request: v1::EnlistRequest) -> Result<(), Failure> {
    let map = PartitionMap::from_wire(request.map.take().unwrap_or_default()).map_err(invalid)?;
    if map.address(ServerId(request.server)).is_none() {
        return Err(invalid("that is not the map of a cell with this server"));
    }
    state.check_target(map.cell(), ServerId(request.server))?;
    if request.reserve {
        let others = map.servers().filter(|&(server, _)| server != state.disk.server);
        try_join_all(others.map(|(server, address)| check_reachable(&state, server, address)))
            .await?;
    }
    founding::enlist(&state, map, &request).await
}

async fn change_members(
    state: Arc<ServerState>,
    request: v1::ChangeMembersRequest,
) -> Result<v1::ChangeMembersReply, Failure> {
    let cell_id = CellId(request.cell);
    let cell = state.cell_with_id(cell_id)?;
    let remove = optional_endpoint(&request.remove)?.map(|address| address.to_string());
    let level = cell.map().level();
    let add = match optional_endpoint(&request.add)? {
        Some(at) => Some(prepare_newcomer(&state, cell_id, level, at).await?),
        None => None,
    };
    let added = add.as_ref().map_or(0, |server| server.id);
    let map = members::change(cell, &Change { remove, add }, level).await?;
    Ok(v1::ChangeMembersReply { map: Some(map.wire().clone()), added })
}

/// Parses an address in a request, where an empty field means that none was given.
fn optional_endpoint(text: &str) -> Result<Option<Endpoint>, Failure> {
    if text.is_empty() { Ok(None) } else { text.parse::<Endpoint>().map(Some).map_err(invalid) }
}

/// Checks that the server at `at` may be added to `cell`, and has its data directory require
/// `level`. Returns the server's entry for the map, with the address that the server advertises.
async fn prepare_newcomer(
    state: &ServerState,
    cell: CellId,
    level: Level,
    at: Endpoint,
) -> Result<v1::Server, Failure> {
    let silent = |why| Failure::unavailable(format!("no server answers at {at}: {why}"));
    let found = describe(state, &at).await.map_err(silent)?;
    if let Some(other) = found.map.map(|map| CellId(map.id)).filter(|&other| other != cell) {
        let why = format!("{at} belongs to cell {other}, not to cell {cell}");
        return Err(Failure::new(Code::Exists, why));
    }
    check_level(&at, Level::new(found.level), level)?;
    let advertised: Endpoint = found.address.parse().map_err(invalid)?;
    // An address such as 0.0.0.0 is of no use to other servers, so the operator's is taken instead.
    let is_wildcard = advertised.host().parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
    let address = if is_wildcard { at } else { advertised };
    check_reachable(state, ServerId(found.server), &address).await?;
    require_level(&state.config.dialer, &address, ServerId(found.server), level).await?;
    Ok(v1::Server { id: found.server, address: address.to_string() })
}

/// Checks that `server` answers this server at `address`. A cell whose servers cannot reach each
/// other could be formed, but never used or mended.
async fn check_reachable(
    state: &ServerState,
    server: ServerId,
    address: &Endpoint,
) -> Result<(), Failure> {
    let why = match describe(state, address).await {
        Ok(found) if found.server == server.0 => return Ok(()),
        Ok(_) => "another server answers there".into(),
        Err(why) => why,
    };
    Err(invalid(format!("it cannot reach the server that advertises {address}: {why}")))
}

async fn describe(state: &ServerState, address: &Endpoint) -> Result<v1::DescribeReply, String> {
    let mut client = AdminClient::new(state.config.dialer.channel(address));
    match timeout(DESCRIBE_TIMEOUT, client.describe(v1::DescribeRequest {})).await {
        Ok(reply) => {
            reply.map(Response::into_inner).map_err(|status| Failure::from(status).message)
        }
        Err(_) => Err("no answer".into()),
    }
}
