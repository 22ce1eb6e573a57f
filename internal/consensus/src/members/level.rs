//! Raising the cell's feature level once every server has a higher one.
//!
//! A server's report of its level is not enough, since the server could be started on an older
//! program a moment later. So each server first raises the format of its data directory, which
//! older programs then refuse. Only then does the new level go into the map.

use futures_util::future::try_join_all;
use rimlock_admin::require_level;
use rimlock_proto::{Failure, Level, ServerId, v1::CellMap};

use super::{authority::update_map, plan::Survey};
use crate::{cell::Cell, group::LeaderLog};

/// Raises the level if `survey` shows that it can rise.
pub(super) async fn raise(cell: &Cell, log: &LeaderLog, survey: &Survey) -> Result<(), Failure> {
    let map = cell.map();
    let Some(level) = attainable_level(map.wire(), survey) else { return Ok(()) };
    let dialer = &cell.context.config.dialer;
    let require = |(server, address)| require_level(dialer, address, server, level);
    try_join_all(map.servers().map(require)).await?;
    let raise = |latest: &CellMap| {
        let mut raised = latest.clone();
        // A server that has been added meanwhile was not asked to raise its format, so the level
        // must wait for a later round.
        if latest.servers.iter().all(|server| map.address(ServerId(server.id)).is_some()) {
            raised.level = latest.level.max(level.number());
        }
        Ok(raised)
    };
    if update_map(cell, log, raise).await?.level() == level {
        tracing::info!("every server has feature level {level}, so the cell now uses it");
    }
    Ok(())
}

/// Returns the highest level that every server of `map` has reported, if that is above the map's
/// own level.
fn attainable_level(map: &CellMap, survey: &Survey) -> Option<Level> {
    let reported = |id| survey.levels.get(id).copied().unwrap_or(Level::FIRST);
    let common = map.servers.iter().map(|server| reported(&server.id)).min()?;
    (common > Level::new(map.level)).then_some(common)
}
