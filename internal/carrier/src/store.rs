//! The cache's map, bounded by bytes.
//!
//! moka is used as a bounded map and no more: its own loading and expiry would race with
//! invalidations, so every change goes through `&mut self`.

use foldhash::fast::RandomState;
use moka::policy::EvictionPolicy;
use rimlock_partition_map::Key;

/// Many clients cache no more than this, and even an empty moka takes 32 KB.
const FEW: usize = 8;

pub(super) trait Weigh: Clone + Send + Sync + 'static {
    /// Roughly the bytes that it takes under `key`.
    fn weigh(key: &Key, value: &Self) -> u32;
}

pub(super) enum Store<V> {
    Few { capacity: u64, entries: Vec<(Key, V)> },
    Many(moka::sync::Cache<Key, V, RandomState>),
}

impl<V: Weigh> Store<V> {
    pub(super) fn new(capacity: u64) -> Self {
        Self::Few { capacity, entries: Vec::new() }
    }

    pub(super) fn get(&self, key: &Key) -> Option<V> {
        match self {
            Self::Few { entries, .. } => entries.iter().find(|e| e.0 == *key).map(|e| e.1.clone()),
            Self::Many(map) => map.get(key),
        }
    }

    pub(super) fn insert(&mut self, key: Key, value: V) {
        match self {
            Self::Few { capacity, entries } => {
                entries.retain(|e| e.0 != key);
                entries.push((key, value));
                let bytes: u64 = entries.iter().map(|e| u64::from(V::weigh(&e.0, &e.1))).sum();
                if entries.len() > FEW || bytes > *capacity {
                    let map = moka::sync::Cache::builder()
                        .eviction_policy(EvictionPolicy::lru())
                        .max_capacity(*capacity)
                        .weigher(V::weigh)
                        .build_with_hasher(RandomState::default());
                    entries.drain(..).for_each(|(key, value)| map.insert(key, value));
                    *self = Self::Many(map);
                }
            }
            Self::Many(map) => map.insert(key, value),
        }
    }

    pub(super) fn remove(&mut self, key: &Key) {
        match self {
            Self::Few { entries, .. } => entries.retain(|e| e.0 != *key),
            Self::Many(map) => map.invalidate(key),
        }
    }

    pub(super) fn keys_where(&self, wanted: impl Fn(&V) -> bool) -> Vec<Key> {
        match self {
            Self::Few { entries, .. } => {
                entries.iter().filter(|e| wanted(&e.1)).map(|e| e.0.clone()).collect()
            }
            Self::Many(map) => {
                map.iter().filter(|e| wanted(&e.1)).map(|e| Key::clone(&e.0)).collect()
            }
        }
    }

    /// Evicts now what moka would evict soon.
    #[cfg(test)]
    pub(super) fn settle(&self) {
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
    fn it_is_the_same_map_at_every_size() {
        for size in 2..=2 * FEW {
            let mut store = Store::new(1000);
            (0..size).for_each(|n| store.insert(key(n), 1));
            store.insert(key(0), 2);
            store.remove(&key(1));
            assert_eq!((store.get(&key(0)), store.get(&key(1))), (Some(2), None));
            assert_eq!(store.keys_where(|value| *value == 2), [key(0)]);
            assert_eq!(store.keys_where(|value| *value == 1).len(), size - 2);
        }
    }

    #[test]
    fn even_a_few_entries_keep_within_the_bound() {
        let mut store = Store::new(1000);
        (0..2).for_each(|n| store.insert(key(n), 600));
        store.settle();
        assert_eq!(store.keys_where(|_| true), [key(1)]);
    }
}
