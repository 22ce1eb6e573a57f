//! Decides, from what the servers have said, which cell they are to be in. Nothing here does I/O.

use std::{collections::BTreeMap, net::IpAddr};

use rimlock_proto::{CellId, Code, Endpoint, Failure, Level, v1};
use rimlock_types::InitOptions;

use super::discover::{FoundServer, Servers};
use crate::describe::parse_address;

const DEFAULT_CELL_NAME: &str = "rimlock";

/// Returns the newest map of the cell that some of `servers` are in, or `None` if all are blank.
///
/// It fails with [`Code::Exists`] if that cell is not the one that was asked for. `backup` is the
/// id of the backup that is being restored, if one is.
pub(super) fn existing_cell<'a>(
    servers: &'a Servers,
    options: &InitOptions,
    backup: Option<u64>,
) -> Result<Option<&'a v1::CellMap>, Failure> {
    let members = servers.values().filter_map(|server| Some((server, server.reply.map.as_ref()?)));
    let Some((member, map)) = members.max_by_key(|(_, map)| map.version) else { return Ok(None) };
    if let Some(why) =
        server_mismatch(map, servers).or_else(|| shape_mismatch(map, options, backup))
    {
        let why = format!("{} belongs to cell {}, {why}", member.endpoint, CellId(map.id));
        return Err(Failure::new(Code::Exists, why));
    }
    Ok(Some(map))
}

/// If one of `servers` cannot be part of the cell that `map` describes, says why.
fn server_mismatch(map: &v1::CellMap, servers: &Servers) -> Option<String> {
    // A second cell is the graver mistake, so it is looked for first among all the servers.
    for FoundServer { endpoint, reply, .. } in servers.values() {
        if let Some(other) = &reply.map
            && other.id != map.id
        {
            return Some(format!("and {endpoint} to cell {}", CellId(other.id)));
        }
    }
    for (id, FoundServer { endpoint, .. }) in servers {
        if !map.servers.iter().any(|server| server.id == id.0) {
            return Some(format!("and {endpoint} is not one of its members: see `rimlock member`"));
        }
    }
    None
}

/// If the cell that `map` describes was not formed with these `options` and this `backup`, says how
/// it differs.
fn shape_mismatch(map: &v1::CellMap, options: &InitOptions, backup: Option<u64>) -> Option<String> {
    if backup.is_some_and(|backup| backup != map.backup) {
        return Some("and a backup is restored only onto blank servers".into());
    }
    let partitions = map.partitions.len();
    if options.partitions as usize != partitions {
        return Some(format!("which has {partitions} partitions, not {}", options.partitions));
    }
    let replicas = map.partitions.first().map_or(0, |placement| placement.replicas.len());
    if let Some(asked) = options.replicas
        && asked != replicas
    {
        return Some(format!("which has {replicas} replicas, not {asked}"));
    }
    if let Some(asked) = &options.name
        && *asked != map.name
    {
        return Some(format!("which is named {:?}, not {asked:?}", map.name));
    }
    None
}

/// Returns the feature level of a new cell, which is the highest that all of `servers` support.
///
/// To restore a `backup`, every server must support this release's level. This process makes the
/// restored cell's records, and a server of an older release would misread them.
pub(super) fn first_level(servers: &Servers, backup: Option<u64>) -> Result<Level, Failure> {
    let level_of = |server: &FoundServer| Level::new(server.reply.level);
    let older = servers.values().filter(|server| level_of(server) < Level::CURRENT);
    let older = Vec::from_iter(older.map(|server| server.endpoint.to_string()));
    if backup.is_some() && !older.is_empty() {
        return Err(Failure::invalid(format!(
            "a restore by this program needs feature level {}: upgrade {}",
            Level::CURRENT,
            older.join(", ")
        )));
    }
    Ok(servers.values().map(level_of).min().unwrap_or(Level::FIRST))
}

/// Makes the request for the map of a new cell of `servers`. It lists them in order of their
/// addresses, so the placement does not depend on their random ids.
pub(super) fn plan_request(
    servers: &Servers,
    options: &InitOptions,
) -> Result<v1::PlanRequest, Failure> {
    let mut by_address = BTreeMap::new();
    for server in servers.values() {
        let address = address_for_map(server)?;
        if let Some(other) = by_address.insert(address.clone(), server) {
            return Err(Failure::invalid(format!(
                "{} and {} both advertise {address}",
                other.endpoint, server.endpoint
            )));
        }
    }
    let listed = by_address.into_iter().map(|(address, server)| v1::Server {
        id: server.reply.server,
        address: address.to_string(),
    });
    let replicas = options.replicas.unwrap_or(default_replicas(servers.len()));
    Ok(v1::PlanRequest {
        name: options.name.clone().unwrap_or_else(|| DEFAULT_CELL_NAME.into()),
        servers: listed.collect(),
        partitions: options.partitions,
        replicas: replicas.try_into().unwrap_or(u32::MAX),
    })
}

/// Returns the address that `server` advertises. Nobody can dial an address like `0.0.0.0`, so in
/// place of that it returns the endpoint at which the server answered.
fn address_for_map(server: &FoundServer) -> Result<Endpoint, Failure> {
    let advertised = parse_address(&server.reply.address)?;
    let is_unspecified = advertised.host().parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
    Ok(if is_unspecified { server.endpoint.clone() } else { advertised })
}

/// Returns how many replicas each partition gets by default. Four would tolerate no more failures
/// than three do.
fn default_replicas(servers: usize) -> usize {
    match servers {
        5.. => 5,
        3 | 4 => 3,
        _ => servers,
    }
}
