//! Raising the cell's feature level once every server has a higher one.
//!
//! That a server reports a level is not enough, since it could be started on an older program a
//! moment later. So each server first raises the format of its data directory, which older programs
//! refuse. Only then does the new level go into the map.

use futures_util::future::try_join_all;
use rimlock_admin::require_level;
use rimlock_proto::{Failure, Level, ServerId, v1::CellMap};

use super::{amend, plan::Survey};
use crate::{cell::Cell, group::Reign};

/// Raises the level if `survey` shows that it can rise.
pub(super) async fn raise(cell: &Cell, reign: &Reign, survey: &Survey) -> Result<(), Failure> {
    let map = cell.map();
    let Some(level) = reachable(map.wire(), survey) else { return Ok(()) };
    let dialer = &cell.context.config.dialer;
    let require = |(server, address)| require_level(dialer, address, server, level);
    try_join_all(map.servers().map(require)).await?;
    let raise = |latest: &CellMap| {
        let mut raised = latest.clone();
        // A server that has joined meanwhile was not asked, so the level must wait for it.
        if latest.servers.iter().all(|server| map.address(ServerId(server.id)).is_some()) {
            raised.level = latest.level.max(level.number());
        }
        Ok(raised)
    };
    if amend(cell, reign, raise).await?.level() == level {
        tracing::info!("every server has feature level {level}, so the cell now uses it");
    }
    Ok(())
}

/// The highest level that every server of `map` has reported, if that is above the map's own.
fn reachable(map: &CellMap, survey: &Survey) -> Option<Level> {
    let reported = |id| survey.levels.get(id).copied().unwrap_or(Level::FIRST);
    let common = map.servers.iter().map(|server| reported(&server.id)).min()?;
    (common > Level::new(map.level)).then_some(common)
}
