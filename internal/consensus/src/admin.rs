//! The service that administrators call.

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

use crate::{
    export, founding,
    members::{self, Change},
    server::{Core, check_level},
};

const PEER_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct AdminService(pub Arc<Core>);

#[tonic::async_trait]
impl Admin for AdminService {
    async fn describe(
        &self,
        _: Request<v1::DescribeRequest>,
    ) -> Result<Response<v1::DescribeReply>, Status> {
        let core = self.0.running()?;
        let groups = core.cell().into_iter().flat_map(|cell| cell.groups());
        Ok(Response::new(v1::DescribeReply {
            server: core.disk.server.0,
            address: core.config.advertise.to_string(),
            version: env!("CARGO_PKG_VERSION").into(),
            level: core.config.level().number(),
            map: core.cell().map(|cell| cell.map().wire().clone()),
            replicas: groups.filter_map(|group| group.report()).collect(),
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
        let map = PartitionMap::first(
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
        // Spawned, as a caller that hangs up must not leave the server half way in.
        let enlisted = tokio::spawn(enlist(self.0.clone(), request.into_inner())).await;
        enlisted.map_err(|panic| Status::internal(panic.to_string()))??;
        Ok(Response::new(v1::EnlistReply {}))
    }

    async fn require_level(
        &self,
        request: Request<v1::RequireLevelRequest>,
    ) -> Result<Response<v1::RequireLevelReply>, Status> {
        let v1::RequireLevelRequest { server, level } = request.into_inner();
        let core = self.0.running()?;
        let own_cell = core.cell().map_or(0, |cell| cell.map().cell().0);
        core.check_target(own_cell, server)?;
        core.require_level(Level::new(level)).await?;
        Ok(Response::new(v1::RequireLevelReply {}))
    }

    async fn seed(
        &self,
        parts: Request<Streaming<v1::SeedPart>>,
    ) -> Result<Response<v1::SeedReply>, Status> {
        let seeded = self.0.life.run(founding::seed(&self.0, parts.into_inner())).await;
        seeded.ok_or_else(|| Failure::unavailable("this server has stopped"))??;
        Ok(Response::new(v1::SeedReply {}))
    }

    async fn change_members(
        &self,
        request: Request<v1::ChangeMembersRequest>,
    ) -> Result<Response<v1::ChangeMembersReply>, Status> {
        // Spawned, as the next change must not begin while this one may still commit.
        let changed = tokio::spawn(change_members(self.0.clone(), request.into_inner())).await;
        Ok(Response::new(changed.map_err(|panic| Status::internal(panic.to_string()))??))
    }

    type ExportStream = BoxStream<'static, Result<v1::ExportPart, Status>>;

    async fn export(
        &self,
        request: Request<v1::ExportRequest>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        let v1::ExportRequest { cell, partition } = request.into_inner();
        Ok(Response::new(export::begin(self.0.cell_named(cell)?, PartitionId(partition)).await?))
    }
}

fn invalid(error: impl ToString) -> Failure {
    Failure::invalid(error.to_string())
}

async fn enlist(core: Arc<Core>, mut request: v1::EnlistRequest) -> Result<(), Failure> {
    let map = PartitionMap::from_wire(request.map.take().unwrap_or_default()).map_err(invalid)?;
    if map.address(ServerId(request.server)).is_none() {
        return Err(invalid("that is not the map of a cell with this server"));
    }
    core.check_target(map.cell().0, request.server)?;
    if request.reserve {
        let others = map.servers().filter(|&(server, _)| server != core.disk.server);
        try_join_all(others.map(|(server, address)| reach(&core, server, address))).await?;
    }
    founding::enlist(&core, map, &request).await
}

async fn change_members(
    core: Arc<Core>,
    request: v1::ChangeMembersRequest,
) -> Result<v1::ChangeMembersReply, Failure> {
    let cell = core.cell_named(request.cell)?;
    let given = |text: &str| (!text.is_empty()).then(|| text.parse::<Endpoint>()).transpose();
    let remove = given(&request.remove).map_err(invalid)?.map(|address| address.to_string());
    let level = cell.map().level();
    let add = match given(&request.add).map_err(invalid)? {
        Some(at) => Some(newcomer(&core, request.cell, level, at).await?),
        None => None,
    };
    let added = add.as_ref().map_or(0, |server| server.id);
    let map = members::change(cell, &Change { remove, add }, level).await?;
    Ok(v1::ChangeMembersReply { map: Some(map.wire().clone()), added })
}

/// The server at `at`, if it may join `cell` at `level`, under the address that it advertises.
async fn newcomer(
    core: &Core,
    cell: u64,
    level: Level,
    at: Endpoint,
) -> Result<v1::Server, Failure> {
    let silent = |why| Failure::unavailable(format!("no server answers at {at}: {why}"));
    let found = describe(core, &at).await.map_err(silent)?;
    if let Some(other) = found.map.map(|map| CellId(map.id)).filter(|other| other.0 != cell) {
        let why = format!("{at} belongs to cell {other}, not to cell {}", CellId(cell));
        return Err(Failure::new(Code::Exists, why));
    }
    check_level(&at, Level::new(found.level), level)?;
    let advertised: Endpoint = found.address.parse().map_err(invalid)?;
    let anywhere = advertised.host().parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
    let address = if anywhere { at } else { advertised };
    reach(core, ServerId(found.server), &address).await?;
    require_level(&core.config.dialer, &address, ServerId(found.server), level).await?;
    Ok(v1::Server { id: found.server, address: address.to_string() })
}

/// A cell whose servers cannot reach each other could be formed, but never used or mended.
async fn reach(core: &Core, server: ServerId, address: &Endpoint) -> Result<(), Failure> {
    let why = match describe(core, address).await {
        Ok(found) if found.server == server.0 => return Ok(()),
        Ok(_) => "another server answers there".into(),
        Err(why) => why,
    };
    Err(invalid(format!("it cannot reach the server that advertises {address}: {why}")))
}

async fn describe(core: &Core, address: &Endpoint) -> Result<v1::DescribeReply, String> {
    let mut client = AdminClient::new(core.config.dialer.channel(address));
    match timeout(PEER_TIMEOUT, client.describe(v1::DescribeRequest {})).await {
        Ok(reply) => {
            reply.map(Response::into_inner).map_err(|status| Failure::from(status).message)
        }
        Err(_) => Err("no answer".into()),
    }
}
