//! Removing the servers that have been silent for longer than `Config::replace_after`.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use rimlock_partition_map::PartitionMap;
use rimlock_proto::ServerId;

use super::{
    authority::update_map,
    plan::{self, Change, Survey},
};
use crate::{cell::Cell, group::LeaderLog};

/// The servers that do not answer this authority. A new authority starts its count afresh.
#[derive(Default)]
pub(super) struct SilentServers {
    silent_for: BTreeMap<ServerId, Duration>,
    /// The silent servers of which the operator has been told that they cannot be replaced.
    reported: BTreeSet<ServerId>,
}

impl SilentServers {
    /// Adds `elapsed` to the silence of each server that has missed `survey` and the survey before.
    /// A server that has answered, or is already leaving, is forgotten.
    pub fn count(&mut self, map: &PartitionMap, survey: &Survey, elapsed: Duration) {
        let silent = map.servers().map(|(server, _)| server).filter(|server| {
            !survey.live.contains(&server.0) && !map.wire().leaving.contains(&server.0)
        });
        let silence =
            |server| self.silent_for.get(&server).map_or(Duration::ZERO, |time| *time + elapsed);
        self.silent_for = silent.map(|server| (server, silence(server))).collect();
        self.reported.retain(|server| self.silent_for.contains_key(server));
    }

    /// Removes from the cell each server that has been silent for `limit`, where that is safe.
    pub async fn replace_dead(
        &mut self,
        cell: &Cell,
        log: &LeaderLog,
        survey: &Survey,
        limit: Duration,
    ) {
        for (&server, _) in self.silent_for.iter().filter(|(_, time)| **time >= limit) {
            let Some(address) = cell.map().address(server).map(ToString::to_string) else {
                continue;
            };
            let dead = format!("{address} has not answered for {limit:?}");
            let change = Change { remove: Some(address), add: None };
            match update_map(cell, log, |map| plan::change(map, &change, survey)).await {
                Ok(_) => tracing::warn!("{dead}, so its replicas are being rebuilt on the others"),
                Err(why) => {
                    let is_first_refusal = self.reported.insert(server);
                    if is_first_refusal {
                        tracing::warn!("{dead}, but {why}");
                    }
                }
            }
        }
    }
}
