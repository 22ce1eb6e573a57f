//! Changing a cell's servers.
//!
//! The master of partition 0 is the one authority. It logs a map that names where each replica is
//! to be. Each partition's master then moves its own replicas, and once it has, the authority logs
//! a map that lets the old ones go.

mod level;
mod plan;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
pub(crate) use plan::Change;
use plan::Survey;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Code, Failure, Level, PartitionId, ServerId, v1::CellMap};
use tokio::time::{Instant, timeout};

use crate::{Deposed, Log, cell::Cell, group::Reign, pb};

const AUTHORITY: PartitionId = PartitionId(0);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
const IDLE_PAUSE: Duration = Duration::from_millis(500);
const MOVING_PAUSE: Duration = Duration::from_millis(50);

/// Puts `change` in the map, and gives that map. A server that it adds must already require
/// `level`. The future must not be dropped half way.
pub(crate) async fn change(
    cell: &Cell,
    change: &Change,
    level: Level,
) -> Result<PartitionMap, Failure> {
    let elsewhere =
        || Failure::new(Code::NotMaster, format!("it is not the master of partition {AUTHORITY}"));
    let reign = authority(cell).ok_or_else(elsewhere)?;
    let survey = survey(cell).await;
    // An entry that is logged without a quorum could commit long after its caller has given up.
    let unconfirmed = || Failure::unavailable(format!("partition {AUTHORITY} has no quorum"));
    timeout(PING_TIMEOUT, reign.confirm())
        .await
        .ok()
        .and_then(Result::ok)
        .ok_or_else(unconfirmed)?;
    let edit = |map: &CellMap| {
        if Level::new(map.level) > level {
            return Err(Failure::unavailable("the cell's feature level has just risen"));
        }
        plan::change(map, change, &survey)
    };
    amend(cell, &reign, edit).await
}

/// Spreads the map. On the authority it also ends moves, raises the level and replaces dead servers.
pub(crate) async fn keep_watch(cell: Arc<Cell>) {
    let (mut maps, mut silence) = (cell.context.atlas.watch(), Silence::default());
    for turn in 0.. {
        let (map, began) = (maps.borrow_and_update().clone(), Instant::now());
        let moving = map.wire().partitions.iter().any(|p| !p.leaving.is_empty());
        timeout(if moving { MOVING_PAUSE } else { IDLE_PAUSE }, maps.changed()).await.ok();
        if let Some(reign) = authority(&cell) {
            let survey = survey(&cell).await;
            amend(&cell, &reign, |map| Ok(plan::settle(map, &survey))).await.ok();
            if let Err(failure) = level::raise(&cell, &reign, &survey).await {
                tracing::warn!("the cell's feature level cannot rise yet: {failure}");
            }
            if let Some(limit) = cell.context.config.replace_after {
                // A pause of this process is not the others' silence.
                silence.count(&map, &survey, began.elapsed().min(IDLE_PAUSE + PING_TIMEOUT));
                silence.replace_dead(&cell, &reign, &survey, limit).await;
            }
        } else {
            silence = Silence::default();
            // Nobody calls a server that was removed, so it has to ask.
            if map.address(cell.server()).is_some()
                && let Some((server, _)) = map.servers().nth(turn % map.servers().count())
            {
                ping(&cell, server).await;
            }
        }
    }
}

fn authority(cell: &Cell) -> Option<Reign> {
    cell.group(AUTHORITY)?.reign()
}

async fn ping(cell: &Cell, server: ServerId) -> Option<pb::PingReply> {
    if server == cell.server() {
        return Some(cell.pong());
    }
    let link = cell.context.links.to(server);
    timeout(PING_TIMEOUT, link.ping()).await.ok().flatten()
}

async fn survey(cell: &Cell) -> Survey {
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

/// Logs the map that `edit` makes of the present one. A reign has applied all earlier maps, and
/// logs one at a time, so no two that commit have the same version.
async fn amend(
    cell: &Cell,
    reign: &Reign,
    edit: impl FnOnce(&CellMap) -> Result<CellMap, Failure>,
) -> Result<PartitionMap, Failure> {
    let stuck = |_| Failure::unavailable("an earlier change to the map has yet to commit");
    let _turn = timeout(PING_TIMEOUT, cell.amending.lock()).await.map_err(stuck)?;
    let old = cell.map();
    let new = edit(old.wire())?;
    if new == *old.wire() {
        return Ok(old);
    }
    let new = PartitionMap::from_wire(CellMap { version: old.version() + 1, ..new });
    let new = new.map_err(|error| Failure::invalid(error.to_string()))?;
    let deposed =
        |Deposed| Failure::interrupted(format!("partition {AUTHORITY} is changing its master"));
    reign.append_map(new.clone()).await.map_err(deposed)?;
    for (server, address) in new.servers().filter(|&(server, _)| old.address(server).is_none()) {
        tracing::info!("server {server} at {address} joins the cell");
    }
    for (server, address) in old.servers().filter(|&(server, _)| new.address(server).is_none()) {
        tracing::info!("server {server} at {address} has left the cell");
    }
    Ok(new)
}

/// How long each server has not answered this authority.
#[derive(Default)]
struct Silence {
    spans: BTreeMap<ServerId, Duration>,
    /// Those of which the operator was told that they cannot be replaced.
    reported: BTreeSet<ServerId>,
}

impl Silence {
    fn count(&mut self, map: &PartitionMap, survey: &Survey, passed: Duration) {
        let silent = map.servers().map(|(server, _)| server).filter(|server| {
            !survey.live.contains(&server.0) && !map.wire().leaving.contains(&server.0)
        });
        let span = |server| self.spans.get(&server).map_or(Duration::ZERO, |span| *span + passed);
        self.spans = silent.map(|server| (server, span(server))).collect();
        self.reported.retain(|server| self.spans.contains_key(server));
    }

    async fn replace_dead(&mut self, cell: &Cell, reign: &Reign, survey: &Survey, limit: Duration) {
        for (&server, _) in self.spans.iter().filter(|(_, span)| **span >= limit) {
            let Some(address) = cell.map().address(server).map(ToString::to_string) else {
                continue;
            };
            let dead = format!("{address} has not answered for {limit:?}");
            let change = Change { remove: Some(address), add: None };
            match amend(cell, reign, |map| plan::change(map, &change, survey)).await {
                Ok(_) => tracing::warn!("{dead}, so its replicas are being rebuilt on the others"),
                Err(why) if self.reported.insert(server) => tracing::warn!("{dead}, but {why}"),
                Err(_) => {}
            }
        }
    }
}
