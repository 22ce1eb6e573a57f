//! Puts a cell's status together from what its servers have said. Nothing here does I/O.

use rimlock_proto::{CellId, Endpoint, Epoch, Failure, Level, PartitionId, ServerId, v1};
use rimlock_types::{CellStatus, PartitionStatus, ReplicaStatus, ServerStatus};

use crate::describe::{Description, Process, parse_address};

/// One replica of a partition.
struct Replica<'a> {
    server: &'a ServerStatus,
    /// What the replica says about itself. It is `None` if its server is down, or does not run it.
    report: Option<&'a v1::ReplicaReport>,
}

/// Returns an endpoint at which the master of `partition` answered. The master's address in the map
/// may be one that only other servers can reach.
pub(crate) fn master_endpoint(
    status: &CellStatus,
    partition: PartitionId,
) -> Result<&Endpoint, Failure> {
    let master = status.partitions.get(partition.index()).and_then(|p| p.master.as_ref());
    let no_master = || Failure::unavailable(format!("partition {partition} has no master"));
    master.and_then(|master| status.server(master)?.aliases.first()).ok_or_else(no_master)
}

/// Works out the status of the cell that `map` describes.
pub(crate) fn cell_status(
    map: &v1::CellMap,
    descriptions: &[Description],
) -> Result<CellStatus, Failure> {
    let level = cell_level(map, descriptions);
    let mut status = CellStatus::new(CellId(map.id), map.name.clone(), level);
    for server in &map.servers {
        status.servers.push(server_status(map, server, descriptions)?);
    }
    status.servers.sort_by(|a, b| a.address.cmp(&b.address));
    for (number, placement) in (0..).zip(&map.partitions) {
        let replica = |&id: &u64| {
            let server = status.servers.iter().find(|server| server.id.0 == id)?;
            let report = reply_of(map, id, descriptions)
                .and_then(|reply| reply.replicas.iter().find(|report| report.partition == number));
            Some(Replica { server, report })
        };
        let replicas: Vec<_> =
            placement.replicas.iter().chain(&placement.leaving).filter_map(replica).collect();
        status.partitions.push(partition_status(PartitionId(number), placement, &replicas));
    }
    Ok(status)
}

/// Finds the reply of the server with the id `server`, if it has answered as a member of the cell.
fn reply_of<'a>(
    map: &v1::CellMap,
    server: u64,
    descriptions: &'a [Description],
) -> Option<&'a v1::DescribeReply> {
    descriptions.iter().find_map(|description| description.reply_of_member(map, server))
}

/// Returns the cell's feature level. `map` may have come through a proxy of an older release, which
/// drops the level, so the servers' own maps count wherever a server has answered.
fn cell_level(map: &v1::CellMap, descriptions: &[Description]) -> Level {
    let replies = map.servers.iter().filter_map(|server| reply_of(map, server.id, descriptions));
    let highest = replies.filter_map(|reply| Some(reply.map.as_ref()?.level)).max();
    Level::new(highest.unwrap_or(map.level))
}

fn server_status(
    map: &v1::CellMap,
    server: &v1::Server,
    descriptions: &[Description],
) -> Result<ServerStatus, Failure> {
    let mut status = ServerStatus::new(ServerId(server.id), parse_address(&server.address)?);
    status.leaving = map.leaving.contains(&server.id);
    for description in descriptions {
        if description.reply_of_member(map, server.id).is_some() {
            status.aliases.push(description.endpoint.clone());
        }
    }
    match reply_of(map, server.id, descriptions) {
        Some(reply) => {
            status.up = true;
            status.version = Some(reply.version.clone());
            status.level = Some(Level::new(reply.level));
        }
        None => status.problem = Some(why_down(map, &status, descriptions)),
    }
    Ok(status)
}

/// Explains why `server` gave no answer as a member of the cell.
fn why_down(map: &v1::CellMap, server: &ServerStatus, descriptions: &[Description]) -> String {
    let Some(there) = descriptions.iter().find(|asked| asked.endpoint == server.address) else {
        return "it was not asked".into();
    };
    if let Some(other) = there.map()
        && other.id != map.id
    {
        return format!(
            "the server there belongs to cell {}, not to cell {}",
            CellId(other.id),
            CellId(map.id)
        );
    }
    match &there.process {
        Err(why) => why.clone(),
        Ok(Process::Server(reply)) if reply.server == server.id.0 => "it has yet to join".into(),
        Ok(Process::Server(reply)) if reply.map.is_none() => {
            "the server there is blank: its data directory was wiped or replaced".into()
        }
        Ok(_) => "something else answers there".into(),
    }
}

fn partition_status(
    id: PartitionId,
    placement: &v1::Placement,
    replicas: &[Replica<'_>],
) -> PartitionStatus {
    let reports = || replicas.iter().filter_map(|replica| replica.report);
    // A master that has just been deposed may not know it yet, so the highest epoch wins.
    let master = replicas
        .iter()
        .filter(|replica| replica.report.is_some_and(|report| report.master))
        .max_by_key(|replica| replica.report.map(|report| report.epoch));
    let master_report = master.and_then(|master| master.report);
    let epoch = match master_report {
        Some(report) => report.epoch,
        None => reports().map(|report| report.epoch).max().unwrap_or(0),
    };
    let longest_log = reports().max_by_key(|report| report.entries);
    let most_entries = longest_log.map_or(0, |report| report.entries);
    let voters = voters(placement, master_report.or(longest_log));

    let mut statuses = Vec::new();
    for &Replica { server, report } in replicas {
        let seen_by_master = master_report
            .and_then(|master| master.followers.iter().find(|seen| seen.server == server.id.0));
        let mut status = ReplicaStatus::new(server);
        status.caught_up = report.is_some_and(|report| report.caught_up)
            && seen_by_master.is_some_and(|seen| seen.in_touch);
        status.lag = match seen_by_master {
            Some(seen) => Some(seen.lag),
            None => report.map(|report| most_entries - report.entries),
        };
        status.voter = voters.iter().any(|set| set.contains(&server.id));
        status.leaving = placement.leaving.contains(&server.id.0);
        statuses.push(status);
    }
    let master_address = master.map(|master| master.server.address.clone());
    PartitionStatus::new(id, master_address, Epoch(epoch), statuses, voters)
}

/// Returns the sets of servers that vote in a partition. The map tells that unless the partition is
/// moving. During a move only the log can tell, so the replica that is `best_informed` is believed.
fn voters(
    placement: &v1::Placement,
    best_informed: Option<&v1::ReplicaReport>,
) -> Vec<Vec<ServerId>> {
    let server_ids = |ids: &[u64]| Vec::from_iter(ids.iter().copied().map(ServerId));
    let is_moving = !placement.leaving.is_empty();
    match best_informed {
        Some(report) if is_moving && !report.voters.is_empty() => {
            report.voters.iter().map(|set| server_ids(&set.servers)).collect()
        }
        _ => vec![server_ids(&placement.replicas)],
    }
}
