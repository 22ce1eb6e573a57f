//! Puts a cell's status together from what its servers say.

use rimlock_proto::{CellId, Endpoint, Epoch, Failure, Level, PartitionId, ServerId, v1};
use rimlock_types::{CellStatus, PartitionStatus, ReplicaStatus, ServerStatus};

/// What came back from one endpoint.
pub(crate) type Answer = (Endpoint, Result<v1::DescribeReply, String>);

/// A server that holds a replica of some partition, with its report on that replica if it gave one.
type Replica<'a> = (&'a ServerStatus, Option<&'a v1::ReplicaReport>);

/// The reply in `answer`, if it comes from that server of that cell.
pub(crate) fn member<'a>(
    map: &v1::CellMap,
    server: u64,
    (_, reply): &'a Answer,
) -> Option<&'a v1::DescribeReply> {
    let reply = reply.as_ref().ok()?;
    (reply.server == server && reply.map.as_ref()?.id == map.id).then_some(reply)
}

pub(crate) fn address(text: &str) -> Result<Endpoint, Failure> {
    text.parse().map_err(|error| Failure::invalid(format!("a server's address is wrong: {error}")))
}

/// The endpoint at which the master of `partition` has just answered.
pub(crate) fn master_endpoint(
    status: &CellStatus,
    partition: PartitionId,
) -> Result<&Endpoint, Failure> {
    let master = status.partitions.get(partition.index()).and_then(|p| p.master.as_ref());
    let none = || Failure::unavailable(format!("partition {partition} has no master"));
    master.and_then(|master| status.server(master)?.aliases.first()).ok_or_else(none)
}

pub(crate) fn cell_status(map: &v1::CellMap, answers: &[Answer]) -> Result<CellStatus, Failure> {
    let reply_of = |server: u64| answers.iter().find_map(|answer| member(map, server, answer));
    // An older proxy passes the map on without its level, so only the servers' own maps count.
    let replies = map.servers.iter().filter_map(|server| reply_of(server.id));
    let level = replies.filter_map(|reply| Some(reply.map.as_ref()?.level)).max();
    let level = Level::new(level.unwrap_or(map.level));

    let mut status = CellStatus::new(CellId(map.id), map.name.clone(), level);
    for server in &map.servers {
        status.servers.push(server_status(map, server, answers)?);
    }
    status.servers.sort_by(|a, b| a.address.cmp(&b.address));
    for (number, placement) in (0..).zip(&map.partitions) {
        let replica = |&id: &u64| {
            let server = status.servers.iter().find(|server| server.id.0 == id)?;
            let report = reply_of(id)
                .and_then(|reply| reply.replicas.iter().find(|report| report.partition == number));
            Some((server, report))
        };
        let replicas: Vec<_> =
            placement.replicas.iter().chain(&placement.leaving).filter_map(replica).collect();
        status.partitions.push(partition_status(PartitionId(number), placement, &replicas));
    }
    Ok(status)
}

fn server_status(
    map: &v1::CellMap,
    server: &v1::Server,
    answers: &[Answer],
) -> Result<ServerStatus, Failure> {
    let mut status = ServerStatus::new(ServerId(server.id), address(&server.address)?);
    status.leaving = map.leaving.contains(&server.id);
    let own_answers = answers.iter().filter(|answer| member(map, server.id, answer).is_some());
    status.aliases = own_answers.map(|(asked, _)| asked.clone()).collect();
    match answers.iter().find_map(|answer| member(map, server.id, answer)) {
        Some(reply) => {
            status.up = true;
            status.version = Some(reply.version.clone());
            status.level = Some(Level::new(reply.level));
        }
        None => status.problem = Some(why_down(map, &status, answers)),
    }
    Ok(status)
}

/// Explains why `server` gave no answer as a member of the cell.
fn why_down(map: &v1::CellMap, server: &ServerStatus, answers: &[Answer]) -> String {
    match answers.iter().find(|(asked, _)| *asked == server.address) {
        None => "it was not asked".into(),
        Some((_, Err(why))) => why.clone(),
        Some((_, Ok(v1::DescribeReply { map: Some(other), .. }))) if other.id != map.id => {
            format!(
                "the server there belongs to cell {}, not to cell {}",
                CellId(other.id),
                CellId(map.id)
            )
        }
        Some((_, Ok(reply))) if reply.server == server.id.0 => "it has yet to join".into(),
        Some((_, Ok(v1::DescribeReply { map: None, .. }))) => {
            "the server there is blank: its data directory was wiped or replaced".into()
        }
        Some(_) => "something else answers there".into(),
    }
}

fn partition_status(
    id: PartitionId,
    placement: &v1::Placement,
    replicas: &[Replica<'_>],
) -> PartitionStatus {
    let reports = || replicas.iter().filter_map(|&(server, report)| Some((server, report?)));
    let master = reports().filter(|(_, report)| report.master).max_by_key(|(_, r)| r.epoch);
    let epoch = master.or(reports().max_by_key(|(_, r)| r.epoch)).map_or(0, |(_, r)| r.epoch);
    let longest = reports().map(|(_, report)| report.entries).max().unwrap_or(0);
    let furthest = master.or(reports().max_by_key(|(_, report)| report.entries));
    let ids = |ids: &[u64]| Vec::from_iter(ids.iter().copied().map(ServerId));
    let voters = match furthest.map(|(_, report)| &report.voters) {
        Some(sets) if !placement.leaving.is_empty() && !sets.is_empty() => {
            sets.iter().map(|set| ids(&set.servers)).collect()
        }
        _ => vec![ids(&placement.replicas)],
    };
    let replica = |&(server, report): &Replica<'_>| {
        let seen = master.and_then(|(_, m)| m.followers.iter().find(|f| f.server == server.id.0));
        let mut status = ReplicaStatus::new(server);
        status.caught_up = report.is_some_and(|r| r.caught_up) && seen.is_some_and(|f| f.in_touch);
        status.lag = seen.map(|seen| seen.lag).or(report.map(|report| longest - report.entries));
        status.voter = voters.iter().any(|set| set.contains(&server.id));
        status.leaving = placement.leaving.contains(&server.id.0);
        status
    };
    let replicas = replicas.iter().map(replica).collect();
    let master = master.map(|(server, _)| server.address.clone());
    PartitionStatus::new(id, master, Epoch(epoch), replicas, voters)
}
