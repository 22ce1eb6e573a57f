//! Checks that a grantor's indexes agree with its records of carriers.

use crate::{Grantor, held::Stage};

/// The check visits everything, so it skips a grantor that has more records than this.
const MAX_CHECKED_RECORDS: usize = 200;

impl<T> Grantor<T> {
    /// Panics if the grantor's state is inconsistent. It checks nothing in a release build.
    pub fn debug_check(&self) {
        if !cfg!(debug_assertions) {
            return;
        }
        let keys = self.cachers.keys().len() + self.watchers.keys().len();
        if self.carriers.len() + keys + self.pending_acks.all().len() > MAX_CHECKED_RECORDS {
            return;
        }
        assert_eq!(self.tenures.len(), self.carriers.len(), "each carrier has one tenure");
        let mut cached = 0;
        let mut subscriptions = 0;
        let mut due = 0;
        for (tenure, carrier) in self.carriers() {
            assert_eq!(self.tenures.get(&carrier.id), Some(&tenure));
            assert!(carrier.cache_deadline <= carrier.deadline, "no cache outlasts its lease");
            cached += carrier.cached.len();
            subscriptions += carrier.subscriptions.len();
            if let Some(Stage::DueAt(time)) = carrier.held.as_ref().map(|held| held.stage) {
                assert!(self.due.contains(&(time, tenure)), "each held call comes due");
                due += 1;
            }
        }
        assert_eq!(self.due.len(), due, "only a held call has a due time");

        assert_eq!(self.cachers.pairs().count(), cached, "each cacher is indexed");
        for (key, tenure) in self.cachers.pairs() {
            assert!(self.carriers[&tenure].cached.contains_key(key));
            assert!(!self.is_marked(key), "nobody caches a key that a change waits to alter");
        }
        assert_eq!(self.watchers.pairs().count(), subscriptions, "each watcher is indexed");
        for (key, tenure) in self.watchers.pairs() {
            assert!(self.carriers[&tenure].subscriptions.contains(key));
        }
        for (tenure, _) in self.pending_acks.all() {
            assert!(self.carriers.contains_key(&tenure), "no change waits for a removed carrier");
        }
    }
}
