//! The two things that the master of partition 0 does for any change: it asks all servers how they
//! are, and it logs the next map.

use std::time::Duration;

use futures_util::future::join_all;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Failure, Level, PartitionId, ServerId, v1::CellMap};
use tokio::time::timeout;

use super::plan::Survey;
use crate::{cell::Cell, group::LeaderLog, machine::Deposed, pb};

/// The partition whose log holds the maps.
pub(super) const AUTHORITY_PARTITION: PartitionId = PartitionId(0);
pub(super) const PING_TIMEOUT: Duration = Duration::from_secs(2);
/// How long an update of the map waits for the one before it to commit.
const EARLIER_UPDATE_TIMEOUT: Duration = Duration::from_secs(2);

/// Returns the log that holds the maps, if this server is the authority.
pub(super) fn authority_log(cell: &Cell) -> Option<LeaderLog> {
    cell.replica(AUTHORITY_PARTITION)?.leader_log()
}

pub(super) async fn ping(cell: &Cell, server: ServerId) -> Option<pb::PingReply> {
    if server == cell.server() {
        return Some(cell.ping_reply());
    }
    let link = cell.context.links.to(server);
    timeout(PING_TIMEOUT, link.ping()).await.ok().flatten()
}

/// Pings every server of the cell at once, and gathers the replies.
pub(super) async fn survey(cell: &Cell) -> Survey {
    let servers: Vec<_> = cell.map().servers().map(|(server, _)| server).collect();
    let replies = join_all(servers.iter().map(|&server| ping(cell, server))).await;
    let mut survey = Survey::default();
    for (server, reply) in servers.into_iter().zip(replies) {
        let Some(reply) = reply else { continue };
        survey.live.insert(server.0);
        survey.levels.insert(server.0, Level::new(reply.level));
        survey.led.extend(reply.led);
    }
    survey
}

/// Logs the map that `edit` makes of the present one, unless they are equal, and returns that map.
///
/// A master has applied all earlier maps before it leads, and logs one map at a time. So no two
/// maps that commit have the same version.
pub(super) async fn update_map(
    cell: &Cell,
    log: &LeaderLog,
    edit: impl FnOnce(&CellMap) -> Result<CellMap, Failure>,
) -> Result<PartitionMap, Failure> {
    let stuck = |_| Failure::unavailable("an earlier change to the map has yet to commit");
    let _updating = timeout(EARLIER_UPDATE_TIMEOUT, cell.map_update.lock()).await.map_err(stuck)?;
    let old = cell.map();
    let new = edit(old.wire())?;
    if new == *old.wire() {
        return Ok(old);
    }
    let new = PartitionMap::from_wire(CellMap { version: old.version() + 1, ..new });
    let new = new.map_err(|error| Failure::invalid(error.to_string()))?;
    let deposed = |Deposed| {
        Failure::interrupted(format!("partition {AUTHORITY_PARTITION} is changing its master"))
    };
    log.append_map(new.clone()).await.map_err(deposed)?;
    for (server, address) in new.servers().filter(|&(server, _)| old.address(server).is_none()) {
        tracing::info!("server {server} at {address} joins the cell");
    }
    for (server, address) in old.servers().filter(|&(server, _)| new.address(server).is_none()) {
        tracing::info!("server {server} at {address} has left the cell");
    }
    Ok(new)
}
