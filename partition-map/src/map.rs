//! A cell's map, checked and ready for look-ups.

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, PoisonError, Weak},
};

use rimlock_proto::{CellId, Endpoint, Level, PartitionId, ServerId, v1};

use crate::{Key, Path, ring::Ring};

/// The most partitions of a cell.
pub const MAX_PARTITIONS: u32 = 256;
const RING_POINTS: u32 = 256;
const MAX_RING_POINTS: u32 = 4096;

/// A map that makes no sense.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid partition map: {0}")]
pub struct InvalidMap(String);

/// Which partition holds a node, and which servers hold a partition. Cheap to clone.
#[derive(Clone)]
pub struct PartitionMap(Arc<Inner>);

struct Inner {
    wire: v1::CellMap,
    addresses: BTreeMap<ServerId, Endpoint>,
    ring: Arc<Ring>,
}

impl PartitionMap {
    /// The map of a new cell, with the replicas dealt round the servers. A partition's first
    /// replica is its preferred master.
    pub fn first(
        cell: CellId,
        name: &str,
        servers: &[(ServerId, Endpoint)],
        partitions: u32,
        replicas: usize,
    ) -> Result<Self, InvalidMap> {
        check_count(partitions as usize)?;
        if !(1..=servers.len()).contains(&replicas) {
            return Err(InvalidMap(format!(
                "{} servers cannot hold {replicas} replicas",
                servers.len()
            )));
        }
        let place = |partition| v1::Placement {
            replicas: servers
                .iter()
                .cycle()
                .skip(partition)
                .take(replicas)
                .map(|s| s.0.0)
                .collect(),
            leaving: Vec::new(),
        };
        let server = |(id, address): &(ServerId, Endpoint)| v1::Server {
            id: id.0,
            address: address.to_string(),
        };
        Self::from_wire(v1::CellMap {
            id: cell.0,
            name: name.to_owned(),
            version: 1,
            level: Level::CURRENT.number(),
            ring_points: RING_POINTS,
            servers: servers.iter().map(server).collect(),
            partitions: (0..partitions as usize).map(place).collect(),
            ..v1::CellMap::default()
        })
    }

    /// Checks a map from the network or a disk.
    pub fn from_wire(wire: v1::CellMap) -> Result<Self, InvalidMap> {
        check_count(wire.partitions.len())?;
        if wire.id == 0 || !(1..=MAX_RING_POINTS).contains(&wire.ring_points) {
            return Err(InvalidMap("it lacks the cell's id or a usable ring".into()));
        }
        let mut addresses = BTreeMap::new();
        for server in &wire.servers {
            let address = server.address.parse().map_err(|error| InvalidMap(format!("{error}")))?;
            if addresses.insert(ServerId(server.id), address).is_some() {
                return Err(InvalidMap(format!("the server at {} is in it twice", server.address)));
            }
        }
        let known = |id: &u64| addresses.contains_key(&ServerId(*id));
        let lacks = |p: &v1::Placement| {
            p.replicas.is_empty() || !p.replicas.iter().chain(&p.leaving).all(known)
        };
        if wire.partitions.iter().any(lacks) {
            return Err(InvalidMap("a partition lacks its servers".into()));
        }
        let ring = shared_ring(wire.partitions.len() as u32, wire.ring_points);
        Ok(Self(Arc::new(Inner { wire, addresses, ring })))
    }

    /// The wire form.
    pub fn wire(&self) -> &v1::CellMap {
        &self.0.wire
    }

    /// The cell's id.
    pub fn cell(&self) -> CellId {
        CellId(self.0.wire.id)
    }

    /// The cell's name.
    pub fn name(&self) -> &str {
        &self.0.wire.name
    }

    /// The feature level, which every server has.
    pub fn level(&self) -> Level {
        Level::new(self.0.wire.level)
    }

    /// Rises when the servers, their partitions or the level change.
    pub fn version(&self) -> u64 {
        self.0.wire.version
    }

    /// Every partition, in order.
    pub fn partitions(&self) -> impl ExactSizeIterator<Item = PartitionId> + use<> {
        (0..self.0.wire.partitions.len() as u32).map(PartitionId)
    }

    /// The partition that holds the children of `directory`.
    pub fn of_directory(&self, directory: &str) -> PartitionId {
        self.0.ring.locate(directory)
    }

    /// The partition that holds the node at `path`: a file, or a directory's entry.
    pub fn of_node(&self, path: &Path) -> PartitionId {
        self.of_directory(path.split().0)
    }

    /// The partition that answers for `key`.
    pub fn of_key(&self, key: &Key) -> PartitionId {
        self.of_directory(key.directory())
    }

    /// Every server.
    pub fn servers(&self) -> impl Iterator<Item = (ServerId, &Endpoint)> {
        self.0.addresses.iter().map(|(id, address)| (*id, address))
    }

    /// Where a server listens.
    pub fn address(&self, server: ServerId) -> Option<&Endpoint> {
        self.0.addresses.get(&server)
    }

    /// The servers that hold `partition`. While it moves, those that it is leaving come last.
    pub fn replicas(&self, partition: PartitionId) -> impl Iterator<Item = (ServerId, &Endpoint)> {
        let placement = self.0.wire.partitions.get(partition.index());
        let ids = placement.into_iter().flat_map(|p| p.replicas.iter().chain(&p.leaving));
        ids.filter_map(|&id| Some((ServerId(id), self.address(ServerId(id))?)))
    }
}

impl fmt::Debug for PartitionMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.wire.fmt(f)
    }
}

fn check_count(partitions: usize) -> Result<(), InvalidMap> {
    if (1..=MAX_PARTITIONS as usize).contains(&partitions) {
        return Ok(());
    }
    Err(InvalidMap(format!("a cell has 1 to {MAX_PARTITIONS} partitions, not {partitions}")))
}

/// A ring takes tens of kilobytes, and one process may hold thousands of sessions.
fn shared_ring(partitions: u32, points: u32) -> Arc<Ring> {
    static RINGS: Mutex<BTreeMap<(u32, u32), Weak<Ring>>> = Mutex::new(BTreeMap::new());
    let mut rings = RINGS.lock().unwrap_or_else(PoisonError::into_inner);
    rings.retain(|_, ring| ring.strong_count() > 0);
    let slot = rings.entry((partitions, points)).or_default();
    slot.upgrade().unwrap_or_else(|| {
        let ring = Arc::new(Ring::new(partitions, points));
        *slot = Arc::downgrade(&ring);
        ring
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(servers: u64, partitions: u32, replicas: usize) -> Result<PartitionMap, InvalidMap> {
        let server = |id| (ServerId(id), format!("s{id}").parse().unwrap());
        let servers: Vec<_> = (1..=servers).map(server).collect();
        PartitionMap::first(CellId(1), "test", &servers, partitions, replicas)
    }

    #[test]
    fn replicas_are_dealt_evenly() {
        let map = map(6, 12, 3).unwrap();
        for (server, _) in map.servers() {
            let holds = |&p: &PartitionId| map.replicas(p).any(|(id, _)| id == server);
            assert_eq!(map.partitions().filter(holds).count(), 6);
        }
    }

    #[test]
    fn siblings_live_with_their_listing() {
        let map = map(3, 8, 3).unwrap();
        let listing = map.of_key(&Key::Listing(Path::parse("/svc").unwrap()));
        for name in ["/svc/a", "/svc/b", "/svc/c"] {
            assert_eq!(map.of_node(&Path::parse(name).unwrap()), listing);
        }
    }

    #[test]
    fn a_map_that_makes_no_sense_is_refused() {
        assert!(map(3, 0, 3).is_err() && map(3, 257, 3).is_err() && map(3, 4, 5).is_err());
        let mut wire = map(3, 4, 3).unwrap().wire().clone();
        wire.servers.pop();
        assert!(PartitionMap::from_wire(wire).is_err());
    }
}
