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
    /// Every partition, in order of their numbers.
    pub partitions: Vec<PartitionStatus>,
}

/// How a server is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerStatus {
    /// The server's id, which belongs to its data directory.
    pub id: ServerId,
    /// The server's address in the cell's map.
    pub address: Endpoint,
    /// Whether the server answered as a member of this cell.
    pub up: bool,
    /// The release that the server runs, or `None` if it is not up.
    pub version: Option<String>,
    /// The highest feature level that the server's release supports, or `None` if it is not up.
    pub level: Option<Level>,
    /// Why the server is not up, or `None` if it is.
    pub problem: Option<String>,
    /// Whether the server is being removed from the cell.
    pub leaving: bool,
    /// The endpoints at which the server answered, which need not include its `address`.
    pub aliases: Vec<Endpoint>,
}

/// How a partition is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartitionStatus {
    /// The partition's number.
    pub id: PartitionId,
    /// The address of the partition's master, or `None` if no server has a majority behind it.
    pub master: Option<Endpoint>,
    /// The master's epoch. If there is no master, it is the highest epoch that a replica knows of.
    pub epoch: Epoch,
    /// The partition's replicas. The first is the preferred master.
    pub replicas: Vec<ReplicaStatus>,
    /// How many more replicas may fail before the partition stops. It is 0 if there is no master.
    pub failures_tolerated: usize,
    /// The sets of servers that vote. A decision needs a majority of each set. There is one set,
    /// or two for a moment while the partition moves to other servers.
    pub voters: Vec<Vec<ServerId>>,
}

/// How a replica is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReplicaStatus {
    /// The id of the server that holds the replica.
    pub server: ServerId,
    /// The address of the server that holds the replica.
    pub address: Endpoint,
    /// Whether the replica's server answered.
    pub up: bool,
    /// Whether the replica is up, in touch with the master, and applying what the master commits.
    pub caught_up: bool,
    /// How many log entries the replica lacks. It is `None` if neither the replica nor a master
    /// has said.
    pub lag: Option<u64>,
    /// Whether the replica counts towards a quorum. A new replica does not until it has caught up.
    pub voter: bool,
    /// Whether the replica will be dropped once another has taken its place.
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
        // `None` is less than any level. So a server that is down is below a level that is wanted,
        // and no server is below when none is wanted.
        self.servers.iter().filter(move |server| server.level < wanted)
    }

    /// Whether every partition has a master.
    pub fn is_available(&self) -> bool {
        self.partitions.iter().all(|partition| partition.master.is_some())
    }

    /// Finds the server that has `address` in the map, or that answered at `address`.
    pub fn server(&self, address: &Endpoint) -> Option<&ServerStatus> {
        let is_there =
            |server: &&ServerStatus| server.address == *address || server.aliases.contains(address);
        // A wiped server comes back at its address with a new id, and the map has both ids until
        // the old one is removed. The one that is up is the one that is meant.
        self.servers.iter().filter(is_there).min_by_key(|server| !server.up)
    }

    /// Whether the server at `address` can be stopped safely: each of its partitions would keep a
    /// majority of caught-up replicas. It is false if `address` is not a [`server`](Self::server)
    /// of the cell.
    pub fn can_stop(&self, address: &Endpoint) -> bool {
        let Some(server) = self.server(address) else { return false };
        self.partitions.iter().all(|partition| {
            let mut sets = partition.voters.iter().filter(|set| set.contains(&server.id));
            sets.all(|set| partition.spare_voters(set, Some(server.id)).is_some())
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
    /// The status of a partition with these replicas, from which `failures_tolerated` is worked
    /// out.
    pub fn new(
        id: PartitionId,
        master: Option<Endpoint>,
        epoch: Epoch,
        replicas: Vec<ReplicaStatus>,
        voters: Vec<Vec<ServerId>>,
    ) -> Self {
        let status = Self { id, master, epoch, replicas, failures_tolerated: 0, voters };
        let spare_in_each_set =
            status.voters.iter().map(|set| status.spare_voters(set, None).unwrap_or(0));
        let failures_tolerated = spare_in_each_set.min().unwrap_or(0);
        Self { failures_tolerated, ..status }
    }

    /// Counts how many more of `voters` are caught up than a majority needs, leaving out the server
    /// `without`. Returns `None` if those that are caught up are no majority.
    fn spare_voters(&self, voters: &[ServerId], without: Option<ServerId>) -> Option<usize> {
        let can_vote = |replica: &&ReplicaStatus| {
            replica.caught_up && voters.contains(&replica.server) && Some(replica.server) != without
        };
        let majority = voters.len() / 2 + 1;
        self.replicas.iter().filter(can_vote).count().checked_sub(majority)
    }
}
