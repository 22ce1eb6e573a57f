//! The hash ring, which gives each directory a partition.
//!
//! A directory's place on the ring is the XXH3-64 of its path. Each partition has many points, at
//! the XXH3-64 of the partition's number (4 bytes) and the point's (8 bytes), both little-endian.
//! The first point at or after the place wins. Stored data and clients in other languages depend on
//! these hashes, so they can never change.
//!
//! The ring's library hashes through `Hash`, and the standard library does not promise which
//! bytes its own types feed to a hasher. So the types here implement `Hash` by hand.

use std::{
    collections::BTreeMap,
    hash::{Hash, Hasher},
    sync::{Arc, Mutex, PoisonError, Weak},
};

use consistent_hash::{Node, RingHash, StaticHashRing};
use rimlock_proto::PartitionId;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

pub(crate) struct Ring(StaticHashRing<'static, PartitionNumber, (), StableHash>);

impl Ring {
    /// Returns the ring of this shape, which is built only if no other map in the process has it. A
    /// ring takes tens of kilobytes, and one process may hold thousands of sessions with a map
    /// each.
    pub(crate) fn shared(partitions: u32, points: u32) -> Arc<Self> {
        static RINGS: Mutex<BTreeMap<(u32, u32), Weak<Ring>>> = Mutex::new(BTreeMap::new());
        let mut rings = RINGS.lock().unwrap_or_else(PoisonError::into_inner);
        rings.retain(|_, ring| ring.strong_count() > 0);
        let known = rings.entry((partitions, points)).or_default();
        if let Some(ring) = known.upgrade() {
            return ring;
        }
        let ring = Arc::new(Self::new(partitions, points));
        *known = Arc::downgrade(&ring);
        ring
    }

    fn new(partitions: u32, points: u32) -> Self {
        let nodes =
            (0..partitions).map(|id| Node::new(PartitionNumber(id)).quantity(points as usize));
        Self(StaticHashRing::new(StableHash, nodes))
    }

    /// Returns the partition that holds the children of `directory`.
    pub(crate) fn locate(&self, directory: &str) -> PartitionId {
        let place = Place(xxh3_64(directory.as_bytes()));
        let owner = self.0.calc_candidates(&place).next();
        PartitionId(owner.expect("a checked map has a partition with a point on the ring").key.0)
    }
}

/// A partition's number, which is hashed as four little-endian bytes.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PartitionNumber(u32);

impl Hash for PartitionNumber {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0.to_le_bytes());
    }
}

/// A directory's place on the ring, which is already a hash.
struct Place(u64);

impl Hash for Place {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0);
    }
}

/// Returns unchanged the one number that a [`Place`] writes.
struct PassThroughHasher(u64);

impl Hasher for PassThroughHasher {
    fn write(&mut self, _: &[u8]) {
        unreachable!("only a `Place` is looked up on the ring, and it writes one `u64`");
    }

    fn write_u64(&mut self, place: u64) {
        self.0 = place;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

/// Makes the ring's library follow the rule at the top of this file.
struct StableHash;

impl RingHash for StableHash {
    fn hash_item<T: Hash>(&self, place: &T) -> u64 {
        let mut hasher = PassThroughHasher(0);
        place.hash(&mut hasher);
        hasher.finish()
    }

    fn hash_vnode<K: Hash>(&self, partition: &K, point: usize) -> u64 {
        let mut hasher = Xxh3Default::new();
        partition.hash(&mut hasher);
        hasher.write(&(point as u64).to_le_bytes());
        hasher.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIRECTORIES: [&str; 8] =
        ["/", "/a", "/acl", "/jobs", "/svc", "/svc/web", "/config/prod", "/données"];

    /// The rule that the docs give, written without the ring's library.
    fn by_the_rule(directory: &str, partitions: u32) -> u32 {
        let place = xxh3_64(directory.as_bytes());
        let points = (0..partitions).flat_map(|id| (0..256u64).map(move |point| (id, point)));
        let distance = |&(id, point): &(u32, u64)| {
            xxh3_64(&[&id.to_le_bytes()[..], &point.to_le_bytes()].concat()).wrapping_sub(place)
        };
        points.min_by_key(distance).unwrap().0
    }

    #[test]
    fn directories_stay_where_they_are_for_ever() {
        for (partitions, golden) in
            [(4, [1, 1, 3, 3, 1, 0, 0, 0]), (12, [6, 4, 3, 6, 4, 0, 11, 10])]
        {
            let ring = Ring::new(partitions, 256);
            assert_eq!(DIRECTORIES.map(|directory| ring.locate(directory).0), golden);
            assert_eq!(DIRECTORIES.map(|directory| by_the_rule(directory, partitions)), golden);
        }
    }

    #[test]
    fn directories_spread_evenly() {
        let ring = Ring::new(8, 256);
        let mut load = [0; 8];
        for n in 0..16_000 {
            load[ring.locate(&format!("/d/{n}")).index()] += 1;
        }
        assert!(load.iter().all(|count| (1600..2400).contains(count)), "{load:?}");
    }
}
