//! The ring. Stored data depends on these hashes, so they can never change.

use std::hash::{Hash, Hasher};

use consistent_hash::{Node, RingHash, StaticHashRing};
use rimlock_proto::PartitionId;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

pub(crate) struct Ring(StaticHashRing<'static, Number, (), StableHash>);

impl Ring {
    pub(crate) fn new(partitions: u32, points: u32) -> Self {
        let nodes = (0..partitions).map(|id| Node::new(Number(id)).quantity(points as usize));
        Self(StaticHashRing::new(StableHash, nodes))
    }

    pub(crate) fn locate(&self, directory: &str) -> PartitionId {
        let found = self.0.calc_candidates(&Hashed(xxh3_64(directory.as_bytes()))).next();
        PartitionId(found.map_or(0, |node| node.key.0))
    }
}

// The standard library does not promise how it feeds a hasher, so these two feed it raw bytes.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Number(u32);

impl Hash for Number {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.0.to_le_bytes());
    }
}

/// A directory's hash, which is its place on the ring.
struct Hashed(u64);

impl Hash for Hashed {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0);
    }
}

/// Hands back the one number that [`Hashed`] writes.
struct Place(u64);

impl Hasher for Place {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = xxh3_64(bytes);
    }

    fn write_u64(&mut self, place: u64) {
        self.0 = place;
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

struct StableHash;

impl RingHash for StableHash {
    fn hash_item<T: Hash>(&self, item: &T) -> u64 {
        let mut place = Place(0);
        item.hash(&mut place);
        place.finish()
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
        (0..16_000).for_each(|n| load[ring.locate(&format!("/d/{n}")).index()] += 1);
        assert!(load.iter().all(|count| (1600..2400).contains(count)), "{load:?}");
    }
}
