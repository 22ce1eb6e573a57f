//! Changing which servers a cell has, and its feature level.
//!
//! The master of partition 0 is the *authority*: it alone makes new maps, as entries in its log. To
//! change the members, it logs a map that says where each replica is to be, and marks the old
//! replicas as leaving. Each partition's master then changes its own voters. Once a master reports
//! that, the authority logs a map without that partition's leaving replicas.
//!
//! [`plan`] makes the decisions and does no I/O. [`authority`] gathers the facts and logs the maps.

mod authority;
mod dead_servers;
mod level;
mod plan;

use std::{sync::Arc, time::Duration};

use authority::{AUTHORITY_PARTITION, PING_TIMEOUT, authority_log, ping, survey, update_map};
use dead_servers::SilentServers;
pub(crate) use plan::Change;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Code, Failure, Level, v1::CellMap};
use tokio::time::{Instant, timeout};

use crate::{cell::Cell, machine::Log};

/// How long a change waits for a majority to confirm the authority.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause between two rounds of [`supervise`], normally and while replicas are moving.
const IDLE_PAUSE: Duration = Duration::from_millis(500);
const MOVING_PAUSE: Duration = Duration::from_millis(50);

/// Logs a map with `change` in it, and returns that map.
///
/// The data directory of a server that `change` adds must already require `level`. The future must
/// not be dropped half way, or the next change could begin while this one may still commit.
pub(crate) async fn change(
    cell: &Cell,
    change: &Change,
    level: Level,
) -> Result<PartitionMap, Failure> {
    let Some(log) = authority_log(cell) else {
        let why = format!("it is not the master of partition {AUTHORITY_PARTITION}");
        return Err(Failure::new(Code::NotMaster, why));
    };
    let survey = survey(cell).await;
    // An entry that is logged without a quorum could commit long after its caller has given up.
    if !matches!(timeout(CONFIRM_TIMEOUT, log.confirm()).await, Ok(Ok(()))) {
        return Err(Failure::unavailable(format!("partition {AUTHORITY_PARTITION} has no quorum")));
    }
    let edit = |map: &CellMap| {
        if Level::new(map.level) > level {
            return Err(Failure::unavailable("the cell's feature level has just risen"));
        }
        plan::change(map, change, &survey)
    };
    update_map(cell, &log, edit).await
}

/// Pings other servers for as long as this server runs, which spreads the newest map. On the
/// authority it also finishes moves, raises the feature level and replaces dead servers.
pub(crate) async fn supervise(cell: Arc<Cell>) {
    let mut maps = cell.context.maps.watch();
    let mut silent = SilentServers::default();
    for round in 0.. {
        let map = maps.borrow_and_update().clone();
        let began = Instant::now();
        let is_moving = map.wire().partitions.iter().any(|placement| !placement.leaving.is_empty());
        timeout(if is_moving { MOVING_PAUSE } else { IDLE_PAUSE }, maps.changed()).await.ok();
        if let Some(log) = authority_log(&cell) {
            let survey = survey(&cell).await;
            update_map(&cell, &log, |map| Ok(plan::finish_moves(map, &survey))).await.ok();
            if let Err(failure) = level::raise(&cell, &log, &survey).await {
                tracing::warn!("the cell's feature level cannot rise yet: {failure}");
            }
            if let Some(limit) = cell.context.config.replace_after {
                // The time is capped, so that a pause of this process is not counted as the other
                // servers' silence.
                silent.count(&map, &survey, began.elapsed().min(IDLE_PAUSE + PING_TIMEOUT));
                silent.replace_dead(&cell, &log, &survey, limit).await;
            }
        } else {
            silent = SilentServers::default();
            // No server calls one that was removed. So each server pings the others in turn, and
            // would learn of its own removal from the map in a reply.
            if map.address(cell.server()).is_some()
                && let Some((server, _)) = map.servers().nth(round % map.servers().count())
            {
                ping(&cell, server).await;
            }
        }
    }
}
