//! How a cell, its servers and its partitions are doing.

use crate::{CellId, Endpoint, Epoch, Level, PartitionId, ServerId};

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
    pub aliases: Vec<Endpoint>,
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
    pub voters: Vec<Vec<ServerId>>,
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

impl CellStatus {
    /// The status of a cell of which no server or partition is known yet.
    pub fn new(cell: CellId, name: String, level: Level) -> Self {
        Self { cell, name, level, servers: Vec::new(), partitions: Vec::new() }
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
}

impl ServerStatus {
    /// The status of a server that has not answered.
    pub fn new(id: ServerId, address: Endpoint) -> Self {
        Self {
            id,
            address,
            up: false,
            version: None,
            level: None,
            problem: None,
            leaving: false,
            aliases: Vec::new(),
        }
    }
}

impl ReplicaStatus {
    /// The status of a replica on `server` that has reported nothing.
    pub fn new(server: &ServerStatus) -> Self {
        Self {
            server: server.id,
            address: server.address.clone(),
            up: server.up,
            caught_up: false,
            lag: None,
            voter: false,
            leaving: false,
        }
    }
}

impl PartitionStatus {
    /// The status of a partition with these replicas. It works out how many failures they tolerate.
    pub fn new(
        id: PartitionId,
        master: Option<Endpoint>,
        epoch: Epoch,
        replicas: Vec<ReplicaStatus>,
        voters: Vec<Vec<ServerId>>,
    ) -> Self {
        let status = Self { id, master, epoch, replicas, failures_tolerated: 0, voters };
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
