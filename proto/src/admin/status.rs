//! A cell's status, put together from what its servers say.

use crate::{CellId, Endpoint, Epoch, Failure, Level, PartitionId, ServerId, v1};

/// How a cell is doing.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct CellStatus {
    /// The cell's id.
    pub cell: CellId,
    /// The cell's name.
    pub name: String,
    /// The feature level that the cell uses.
    pub level: Level,
    /// Every server, in order of their addresses.
    pub servers: Vec<ServerStatus>,
    /// Every partition, in order.
    pub partitions: Vec<PartitionStatus>,
    /// The newest map that a server gave.
    pub(super) map: v1::CellMap,
}

/// How a server is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerStatus {
    /// The id of its data directory.
    pub id: ServerId,
    /// Its address in the cell's map.
    pub address: Endpoint,
    /// Whether it answered, as a member of this cell.
    pub up: bool,
    /// The release that it runs, if it is up.
    pub version: Option<String>,
    /// The highest feature level that its program has, if it is up.
    pub level: Option<Level>,
    /// Why it is not up.
    pub problem: Option<String>,
    /// Whether it is being removed.
    pub leaving: bool,
    /// The endpoints at which it answered.
    aliases: Vec<Endpoint>,
}

/// How a partition is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartitionStatus {
    /// Its number.
    pub id: PartitionId,
    /// The server that serves as its master, with a majority behind it.
    pub master: Option<Endpoint>,
    /// The master's epoch, or without one the highest that a replica knows of.
    pub epoch: Epoch,
    /// Its replicas. The first is the preferred master.
    pub replicas: Vec<ReplicaStatus>,
    /// How many more replicas may fail before it stops. 0 when it has no master.
    pub failures_tolerated: usize,
    /// A decision needs a majority of each set. There are two for a moment during a move.
    voters: Vec<Vec<ServerId>>,
}

/// How a replica is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// Its server.
    pub server: ServerId,
    /// Its server's address.
    pub address: Endpoint,
    /// Whether it answered.
    pub up: bool,
    /// Whether it is up, in touch with the master, and applying what the master commits.
    pub caught_up: bool,
    /// The entries that it lacks. Unknown when it is down and there is no master.
    pub lag: Option<u64>,
    /// Whether it counts towards a quorum. A new replica does not until it has caught up.
    pub voter: bool,
    /// Whether it goes once another has taken its place.
    pub leaving: bool,
}

/// What came back from one endpoint.
pub(super) type Answer = (Endpoint, Result<v1::DescribeReply, String>);

impl CellStatus {
    /// The newest map that a server gave.
    #[doc(hidden)]
    pub fn map(&self) -> &v1::CellMap {
        &self.map
    }

    /// Whether every server is up, every partition has a master, every replica is caught up and
    /// none is moving.
    pub fn is_healthy(&self) -> bool {
        let mut replicas = self.partitions.iter().flat_map(|partition| &partition.replicas);
        self.servers.iter().all(|server| server.up)
            && replicas.all(|replica| replica.caught_up && !replica.leaving)
    }

    /// The partitions whose replicas are on their way to other servers.
    pub fn moving(&self) -> impl Iterator<Item = &PartitionStatus> {
        self.partitions.iter().filter(|partition| partition.replicas.iter().any(|r| r.leaving))
    }

    /// The servers that keep the cell below a feature level that another server has. A server that
    /// is down counts, since the level rises only once it has answered or been removed.
    pub fn to_upgrade(&self) -> impl Iterator<Item = &ServerStatus> {
        let highest = self.servers.iter().filter_map(|server| server.level).max();
        let wanted = highest.filter(|&highest| highest > self.level);
        self.servers.iter().filter(move |server| server.level < wanted)
    }

    /// Where the master of `partition` has just answered.
    pub(super) fn reach_master(&self, partition: PartitionId) -> Result<&Endpoint, Failure> {
        let master = self.partitions.get(partition.index()).and_then(|p| p.master.as_ref());
        let none = || Failure::unavailable(format!("partition {partition} has no master"));
        master.and_then(|master| self.server(master)?.aliases.first()).ok_or_else(none)
    }

    /// Whether every partition has a master.
    pub fn is_available(&self) -> bool {
        self.partitions.iter().all(|partition| partition.master.is_some())
    }

    /// The server with this address, or the one that answered there.
    pub fn server(&self, address: &Endpoint) -> Option<&ServerStatus> {
        let there =
            |server: &&ServerStatus| server.address == *address || server.aliases.contains(address);
        // A wiped server shares its address with its former self until that is removed.
        self.servers.iter().filter(there).min_by_key(|server| !server.up)
    }

    /// Whether each partition of that server would keep a majority of caught-up replicas without
    /// it. False for an address that is not a [`server`](Self::server) of the cell.
    pub fn can_stop(&self, address: &Endpoint) -> bool {
        let Some(server) = self.server(address) else { return false };
        self.partitions.iter().all(|partition| {
            let mut sets = partition.voters.iter().filter(|set| set.contains(&server.id));
            sets.all(|set| partition.spare(set, Some(server.id)).is_some())
        })
    }

    pub(super) fn new(map: &v1::CellMap, answers: &[Answer]) -> Result<Self, Failure> {
        let server = |server| ServerStatus::new(map, server, answers);
        let mut servers = map.servers.iter().map(server).collect::<Result<Vec<_>, _>>()?;
        servers.sort_by(|a, b| a.address.cmp(&b.address));
        let partition = |(number, placement): (u32, &v1::Placement)| {
            let replica = |&id: &u64| {
                let reply = answers.iter().find_map(|answer| member(map, id, answer));
                let report = reply.and_then(|r| r.replicas.iter().find(|r| r.partition == number));
                Some((servers.iter().find(|server| server.id.0 == id)?, report))
            };
            let replicas: Vec<_> =
                placement.replicas.iter().chain(&placement.leaving).filter_map(replica).collect();
            PartitionStatus::new(PartitionId(number), placement, &replicas)
        };
        let partitions = (0..).zip(&map.partitions).map(partition).collect();
        // An older proxy passes the map on without its level, so only the servers' word counts.
        let replies = map
            .servers
            .iter()
            .filter_map(|server| answers.iter().find_map(|answer| member(map, server.id, answer)));
        let level = replies.filter_map(|reply| Some(reply.map.as_ref()?.level)).max();
        Ok(Self {
            cell: CellId(map.id),
            name: map.name.clone(),
            level: Level::new(level.unwrap_or(map.level)),
            servers,
            partitions,
            map: map.clone(),
        })
    }
}

/// The reply in `answer`, if it comes from that server of that cell.
pub(super) fn member<'a>(
    map: &v1::CellMap,
    server: u64,
    (_, reply): &'a Answer,
) -> Option<&'a v1::DescribeReply> {
    let reply = reply.as_ref().ok()?;
    (reply.server == server && reply.map.as_ref()?.id == map.id).then_some(reply)
}

pub(super) fn address(text: &str) -> Result<Endpoint, Failure> {
    text.parse().map_err(|error| Failure::invalid(format!("a server's address is wrong: {error}")))
}

impl ServerStatus {
    fn new(map: &v1::CellMap, server: &v1::Server, answers: &[Answer]) -> Result<Self, Failure> {
        let address = address(&server.address)?;
        let own = || answers.iter().filter_map(|a| Some((&a.0, member(map, server.id, a)?)));
        let version = own().next().map(|(_, reply)| reply.version.clone());
        let problem = || match answers.iter().find(|(asked, _)| *asked == address) {
            None => "it was not asked".into(),
            Some((_, Err(why))) => why.clone(),
            Some((_, Ok(v1::DescribeReply { map: Some(other), .. }))) if other.id != map.id => {
                let (other, own) = (CellId(other.id), CellId(map.id));
                format!("the server there belongs to cell {other}, not to cell {own}")
            }
            Some((_, Ok(reply))) if reply.server == server.id => "it has yet to join".into(),
            Some((_, Ok(v1::DescribeReply { map: None, .. }))) => {
                "the server there is blank: its data directory was wiped or replaced".into()
            }
            Some(_) => "something else answers there".into(),
        };
        Ok(Self {
            id: ServerId(server.id),
            up: version.is_some(),
            level: own().next().map(|(_, reply)| Level::new(reply.level)),
            problem: version.is_none().then(problem),
            leaving: map.leaving.contains(&server.id),
            aliases: own().map(|(asked, _)| asked.clone()).collect(),
            version,
            address,
        })
    }
}

impl PartitionStatus {
    fn new(
        id: PartitionId,
        placement: &v1::Placement,
        replicas: &[(&ServerStatus, Option<&v1::ReplicaReport>)],
    ) -> Self {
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
        let replica = |&(server, report): &(&ServerStatus, Option<&v1::ReplicaReport>)| {
            let seen =
                master.and_then(|(_, m)| m.followers.iter().find(|f| f.server == server.id.0));
            ReplicaStatus {
                server: server.id,
                address: server.address.clone(),
                up: server.up,
                caught_up: report.is_some_and(|r| r.caught_up) && seen.is_some_and(|f| f.in_touch),
                lag: seen.map(|seen| seen.lag).or(report.map(|report| longest - report.entries)),
                voter: voters.iter().any(|set| set.contains(&server.id)),
                leaving: placement.leaving.contains(&server.id.0),
            }
        };
        let replicas: Vec<_> = replicas.iter().map(replica).collect();
        let master = master.map(|(server, _)| server.address.clone());
        let status =
            Self { id, master, epoch: Epoch(epoch), failures_tolerated: 0, replicas, voters };
        let spare = status.voters.iter().map(|set| status.spare(set, None).unwrap_or(0)).min();
        Self { failures_tolerated: spare.unwrap_or(0), ..status }
    }

    /// How many of `voters` are caught up beyond a majority, if a majority is.
    fn spare(&self, voters: &[ServerId], without: Option<ServerId>) -> Option<usize> {
        let counts = |r: &&ReplicaStatus| {
            r.caught_up && voters.contains(&r.server) && Some(r.server) != without
        };
        self.replicas.iter().filter(counts).count().checked_sub(voters.len() / 2 + 1)
    }
}
