//! The cache's map, which is bounded by bytes.
//!
//! moka serves as a bounded map and no more. Its own loading and expiry would race with
//! invalidations, so every change goes through `&mut self`.

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use rimlock_partition_map::Key;

/// A store of up to this many entries is a plain list. Many clients cache no more than this, and
/// even an empty moka cache takes 32 KB.
const FEW: usize = 8;

/// A value whose size counts against a store's capacity.
pub(super) trait Weigh: Clone + Send + Sync + 'static {
    /// Roughly the bytes that `value` takes when it is stored under `key`.
    fn weigh(key: &Key, value: &Self) -> u32;
}

/// The larger form of a store. Clones share their entries.
pub(super) type SharedMap<V> = moka::sync::Cache<Key, V, RandomState>;

pub(super) fn shared_map<V: Weigh>(capacity: u64) -> SharedMap<V> {
    moka::sync::Cache::builder()
        .eviction_policy(EvictionPolicy::lru())
        .max_capacity(capacity)
        .weigher(V::weigh)
        .build_with_hasher(RandomState::default())
}

/// A map that evicts its least recently used entries. It starts as `Few`, and becomes `Many` for
/// good once it has too many entries or too many bytes.
pub(super) enum Store<V> {
    Few { capacity: u64, entries: Vec<(Key, V)> },
    Many(SharedMap<V>),
}

impl<V: Weigh> Store<V> {
    pub fn new(capacity: u64) -> Self {
        Self::Few { capacity, entries: Vec::new() }
    }

    pub fn get(&self, key: &Key) -> Option<V> {
        match self {
            Self::Few { entries, .. } => {
                entries.iter().find(|(other, _)| other == key).map(|(_, value)| value.clone())
            }
            Self::Many(map) => map.get(key),
        }
    }

    pub fn insert(&mut self, key: Key, value: V) {
        let (capacity, entries) = match self {
            Self::Few { capacity, entries } => (*capacity, entries),
            Self::Many(map) => return map.insert(key, value),
        };
        entries.retain(|(other, _)| *other != key);
        // Most small caches have one entry, and a vector would make room for four.
        entries.reserve_exact(1);
        entries.push((key, value));
        let bytes: u64 = entries.iter().map(|(key, value)| u64::from(V::weigh(key, value))).sum();
        if entries.len() > FEW || bytes > capacity {
            let map = shared_map(capacity);
            for (key, value) in entries.drain(..) {
                map.insert(key, value);
            }
            *self = Self::Many(map);
        }
    }

    pub fn remove(&mut self, key: &Key) {
        match self {
            Self::Few { entries, .. } => entries.retain(|(other, _)| other != key),
            Self::Many(map) => map.invalidate(key),
        }
    }

    /// The keys whose values `wanted` accepts, in no particular order.
    pub fn keys_where(&self, wanted: impl Fn(&V) -> bool) -> Vec<Key> {
        match self {
            Self::Few { entries, .. } => {
                let found = entries.iter().filter(|(_, value)| wanted(value));
                found.map(|(key, _)| key.clone()).collect()
            }
            Self::Many(map) => {
                let found = map.iter().filter(|(_, value)| wanted(value));
                found.map(|(key, _)| Key::clone(&key)).collect()
            }
        }
    }

    /// Evicts at once the entries that moka would evict soon.
    #[cfg(test)]
    pub fn evict_excess(&self) {
        if let Self::Many(map) = self {
            map.run_pending_tasks();
        }
    }
}

#[cfg(test)]
mod tests {
    use rimlock_partition_map::Path;

    use super::*;

    impl Weigh for u32 {
        fn weigh(_: &Key, value: &Self) -> u32 {
            *value
        }
    }

    fn key(n: usize) -> Key {
        Key::Listing(Path::parse(&format!("/{n}")).unwrap())
    }

    #[test]
    fn a_store_behaves_the_same_at_every_size() {
        for size in 2..=2 * FEW {
            let mut store = Store::new(1000);
            for n in 0..size {
                store.insert(key(n), 1);
            }
            store.insert(key(0), 2);
            store.remove(&key(1));
            assert_eq!(store.get(&key(0)), Some(2));
            assert_eq!(store.get(&key(1)), None);
            assert_eq!(store.keys_where(|value| *value == 2), [key(0)]);
            assert_eq!(store.keys_where(|value| *value == 1).len(), size - 2);
        }
    }

    #[test]
    fn even_a_few_entries_keep_within_the_bound() {
        let mut store = Store::new(1000);
        store.insert(key(0), 600);
        store.insert(key(1), 600);
        store.evict_excess();
        assert_eq!(store.keys_where(|_| true), [key(1)]);
    }
}
