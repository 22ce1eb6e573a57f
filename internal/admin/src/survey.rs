//! Asks all the servers of a cell how they are, starting from any endpoints that lead to the cell.

use rimlock_proto::{Endpoint, Failure, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;

use crate::{
    describe::{Description, describe_all, parse_address},
    status::cell_status,
};

/// What a cell's servers say about the cell.
#[derive(Clone, Debug)]
pub struct Survey {
    /// How the cell is doing.
    pub status: CellStatus,
    /// The newest map that a server gave.
    pub map: v1::CellMap,
}

/// Returns the status of the cell that the first answering endpoint belongs to. The endpoints may
/// be servers or proxies. This needs no quorum, and takes at most about 4 s.
pub async fn status(dialer: &Dialer, endpoints: &[Endpoint]) -> Result<CellStatus, Failure> {
    Ok(survey(dialer, endpoints).await?.status)
}

/// Works as [`status`] does, and also returns the cell's map.
pub async fn survey(dialer: &Dialer, endpoints: &[Endpoint]) -> Result<Survey, Failure> {
    let descriptions = describe_all(dialer, endpoints).await;
    let Some(first) = descriptions.iter().find_map(Description::map) else {
        return Err(no_cell_answers(&descriptions));
    };
    let map = newer_map(first, &descriptions).unwrap_or(first).clone();
    complete_survey(dialer, map, descriptions).await
}

/// Asks the servers of `map` that `descriptions` do not cover yet. If that brings a newer map, its
/// servers are asked too.
pub(crate) async fn complete_survey(
    dialer: &Dialer,
    mut map: v1::CellMap,
    mut descriptions: Vec<Description>,
) -> Result<Survey, Failure> {
    loop {
        let unasked = unasked_servers(&map, &descriptions)?;
        descriptions.extend(describe_all(dialer, &unasked).await);
        match newer_map(&map, &descriptions) {
            Some(newer) => map = newer.clone(),
            None => return Ok(Survey { status: cell_status(&map, &descriptions)?, map }),
        }
    }
}

/// Returns the addresses of the servers of `map` that have neither been asked at that address, nor
/// answered at another.
fn unasked_servers(
    map: &v1::CellMap,
    descriptions: &[Description],
) -> Result<Vec<Endpoint>, Failure> {
    let mut unasked = Vec::new();
    for server in &map.servers {
        let address = parse_address(&server.address)?;
        let covers = |description: &Description| {
            description.endpoint == address || description.reply_of_member(map, server.id).is_some()
        };
        if !descriptions.iter().any(covers) {
            unasked.push(address);
        }
    }
    Ok(unasked)
}

/// Returns the newest map of the same cell in `descriptions`, if it is newer than `known`.
fn newer_map<'a>(known: &v1::CellMap, descriptions: &'a [Description]) -> Option<&'a v1::CellMap> {
    let maps = descriptions.iter().filter_map(Description::map);
    let newer = maps.filter(|map| map.id == known.id && map.version > known.version);
    newer.max_by_key(|map| map.version)
}

/// The failure for `descriptions` of which none has a map.
fn no_cell_answers(descriptions: &[Description]) -> Failure {
    let cause = |Description { endpoint, process }: &Description| match process {
        Ok(_) => format!("{endpoint}: it is waiting for `rimlock init`"),
        Err(why) => format!("{endpoint}: {why}"),
    };
    let causes: Vec<_> = descriptions.iter().map(cause).collect();
    Failure::unavailable(format!("no cell answers ({})", causes.join("; ")))
}
