//! A cell's map, checked and ready for look-ups.

use std::{collections::BTreeMap, fmt, sync::Arc};

use rimlock_proto::{CellId, Endpoint, Level, PartitionId, ServerId, limits::MAX_PARTITIONS, v1};

use crate::{Key, Path, ring::Ring};

/// How many points each partition of a new cell has on the ring.
const RING_POINTS: u32 = 256;
/// Bounds the memory that the ring of a damaged map can take.
const MAX_RING_POINTS: u32 = 4096;

/// The error for a map that contradicts itself, or is outside the limits.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid partition map: {0}")]
pub struct InvalidMap(String);

/// Which partition holds a node, and which servers hold a partition. A map never changes, and
/// is cheap to clone.
#[derive(Clone)]
pub struct PartitionMap(Arc<Inner>);

struct Inner {
    wire: v1::CellMap,
    /// The parsed address of each server. Every server that a placement names is here.
    addresses: BTreeMap<ServerId, Endpoint>,
    ring: Arc<Ring>,
}

impl PartitionMap {
    /// Draws up the map of a new cell. Partition N goes to `replicas` servers in a row, starting at
    /// server N and going round. A partition's first replica is its preferred master, so this
    /// spreads the masters too.
    pub fn for_new_cell(
        cell: CellId,
        name: &str,
        servers: &[(ServerId, Endpoint)],
        partitions: u32,
        replicas: usize,
    ) -> Result<Self, InvalidMap> {
        check_partition_count(partitions as usize)?;
        if !(1..=servers.len()).contains(&replicas) {
            return Err(InvalidMap(format!(
                "{} servers cannot hold {replicas} replicas",
                servers.len()
            )));
        }
        let placement = |partition| {
            let in_a_row = servers.iter().cycle().skip(partition).take(replicas);
            v1::Placement { replicas: in_a_row.map(|(id, _)| id.0).collect(), leaving: Vec::new() }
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
            partitions: (0..partitions as usize).map(placement).collect(),
            ..v1::CellMap::default()
        })
    }

    /// Checks a map that has come from the network or from a disk. Every map is made here, so the
    /// other methods can rely on these checks.
    pub fn from_wire(wire: v1::CellMap) -> Result<Self, InvalidMap> {
        check_partition_count(wire.partitions.len())?;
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
        let is_known = |id: &u64| addresses.contains_key(&ServerId(*id));
        let has_servers = |placement: &v1::Placement| {
            !placement.replicas.is_empty() && holders(placement).all(is_known)
        };
        if !wire.partitions.iter().all(has_servers) {
            return Err(InvalidMap("a partition lacks its servers".into()));
        }
        let ring = Ring::shared(wire.partitions.len() as u32, wire.ring_points);
        Ok(Self(Arc::new(Inner { wire, addresses, ring })))
    }

    /// The map as messages carry it.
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

    /// The cell's feature level, which every one of its servers supports.
    pub fn level(&self) -> Level {
        Level::new(self.0.wire.level)
    }

    /// The map's version, which rises when the servers, their partitions or the level change.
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

    /// Every server with its address, in order of their ids.
    pub fn servers(&self) -> impl Iterator<Item = (ServerId, &Endpoint)> {
        self.0.addresses.iter().map(|(id, address)| (*id, address))
    }

    /// Returns the address of `server`, or `None` if it is not in the map.
    pub fn address(&self, server: ServerId) -> Option<&Endpoint> {
        self.0.addresses.get(&server)
    }

    /// The servers that hold `partition`, with the preferred master first. While the partition
    /// moves, the servers that it is leaving come last. A partition that does not exist has none.
    pub fn replicas(&self, partition: PartitionId) -> impl Iterator<Item = (ServerId, &Endpoint)> {
        let placement = self.0.wire.partitions.get(partition.index());
        placement.into_iter().flat_map(holders).map(|&id| {
            let server = ServerId(id);
            (server, self.address(server).expect("a checked map has every server that it places"))
        })
    }
}

impl fmt::Debug for PartitionMap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.wire.fmt(f)
    }
}

fn check_partition_count(partitions: usize) -> Result<(), InvalidMap> {
    if (1..=MAX_PARTITIONS as usize).contains(&partitions) {
        return Ok(());
    }
    Err(InvalidMap(format!("a cell has 1 to {MAX_PARTITIONS} partitions, not {partitions}")))
}

/// The ids of all the servers in `placement`, with those that the partition is leaving last.
fn holders(placement: &v1::Placement) -> impl Iterator<Item = &u64> {
    placement.replicas.iter().chain(&placement.leaving)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn map(servers: u64, partitions: u32, replicas: usize) -> Result<PartitionMap, InvalidMap> {
        let server = |id| (ServerId(id), format!("s{id}").parse().unwrap());
        let servers: Vec<_> = (1..=servers).map(server).collect();
        PartitionMap::for_new_cell(CellId(1), "test", &servers, partitions, replicas)
    }

    #[test]
    fn replicas_are_spread_evenly() {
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
