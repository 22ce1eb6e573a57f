//! The carriers that cache or watch each key.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rimlock_partition_map::Key;
use rimlock_proto::Tenure;

/// A key is listed only while it has a carrier. Carriers are kept in order, so that a simulation
/// replays.
#[derive(Default)]
pub(crate) struct KeyIndex(HashMap<Key, BTreeSet<Tenure>>);

impl KeyIndex {
    pub fn insert(&mut self, key: &Key, tenure: Tenure) {
        self.0.entry(key.clone()).or_default().insert(tenure);
    }

    /// Returns whether this carrier was the last one listed under `key`.
    pub fn remove(&mut self, key: &Key, tenure: Tenure) -> bool {
        let Some(tenures) = self.0.get_mut(key) else { return false };
        let was_last = tenures.remove(&tenure) && tenures.is_empty();
        if was_last {
            self.0.remove(key);
        }
        was_last
    }

    /// Removes `key`, and returns its carriers.
    pub fn take(&mut self, key: &Key) -> BTreeSet<Tenure> {
        self.0.remove(key).unwrap_or_default()
    }

    pub fn get(&self, key: &Key) -> Option<&BTreeSet<Tenure>> {
        self.0.get(key)
    }

    /// The keys, in no order.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Key> {
        self.0.keys()
    }

    /// Each key with each of its carriers, in no order.
    pub fn pairs(&self) -> impl Iterator<Item = (&Key, Tenure)> {
        self.0.iter().flat_map(|(key, tenures)| tenures.iter().map(move |&tenure| (key, tenure)))
    }
}
