//! Which nodes and listings are busy: those that have changed twice in the last minute.
//!
//! Some reader of a popular node has always just died. A reply about a busy node therefore gets a
//! short term, so that the next change waits for a silent reader no longer than that.

use std::hash::{DefaultHasher, Hash, Hasher};

use foldhash::HashMap;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{lease::BUSY_WINDOW, time::Time};

/// The most keys that are remembered from one window. If more change, every key counts as busy.
const MAX_KEYS: usize = 900_000;

/// The hash of a key, under a secret. Two keys are as unlikely to share one as two tenures are.
type KeyHash = u64;

#[derive(Hash)]
enum Kind {
    Node,
    Listing,
}

#[derive(Clone, Copy)]
struct Changes {
    last: Time,
    /// The end of the window that began with the change before the last.
    busy_until: Time,
}

/// The keys that have changed lately. They are forgotten a whole map at a time, which takes no
/// timer for each.
#[derive(Default)]
pub(crate) struct RecentChanges {
    secret: u64,
    current: HashMap<KeyHash, Changes>,
    /// The keys that changed in the window before the present one.
    previous: HashMap<KeyHash, Changes>,
    window_ends: Time,
    all_busy_until: Time,
}

impl RecentChanges {
    pub fn new(secret: u64) -> Self {
        Self { secret, ..Self::default() }
    }

    /// Records a change to the node at `path`.
    pub fn node_changed(&mut self, now: Time, path: &Path) {
        self.record(now, self.hash(Kind::Node, path.as_str()));
    }

    pub fn listing_changed(&mut self, now: Time, directory: &str) {
        self.record(now, self.hash(Kind::Listing, directory));
    }

    /// Whether `key` has changed twice in the window that ends now, or may have.
    pub fn is_busy(&self, now: Time, key: &Key) -> bool {
        now < self.all_busy_until || self.has_changed_twice(now, key)
    }

    pub fn has_changed_twice(&self, now: Time, key: &Key) -> bool {
        let hash = match key {
            Key::Node(path) => self.hash(Kind::Node, path.as_str()),
            Key::Listing(path) => self.hash(Kind::Listing, path.as_str()),
        };
        self.get(hash).is_some_and(|it| now < it.busy_until)
    }

    /// Forgets the keys that have not changed for a whole window.
    pub fn forget_old(&mut self, now: Time) {
        if now >= self.window_ends {
            self.previous = std::mem::take(&mut self.current);
            self.window_ends = now + BUSY_WINDOW;
        }
    }

    fn hash(&self, kind: Kind, path: &str) -> KeyHash {
        let mut hasher = DefaultHasher::new();
        (self.secret, kind, path).hash(&mut hasher);
        hasher.finish()
    }

    fn get(&self, hash: KeyHash) -> Option<&Changes> {
        self.current.get(&hash).or_else(|| self.previous.get(&hash))
    }

    fn record(&mut self, now: Time, hash: KeyHash) {
        if self.current.len() >= MAX_KEYS {
            // A forgotten change can make its key busy for no longer than this.
            self.all_busy_until = now + BUSY_WINDOW;
            return;
        }
        let busy_until = self.get(hash).map_or(Time::ZERO, |earlier| earlier.last + BUSY_WINDOW);
        self.current.insert(hash, Changes { last: now, busy_until });
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn path(text: &str) -> Path {
        Path::parse(text).unwrap()
    }

    #[test]
    fn a_key_is_busy_while_its_last_two_changes_are_within_a_minute_of_now() {
        for first in [1, 30, 59] {
            let mut changes = RecentChanges::default();
            for second in 0..200 {
                changes.forget_old(at(second));
                if second == first || second == first + 40 {
                    changes.node_changed(at(second), &path("/d/f"));
                }
                let is_busy = (first + 40..first + 60).contains(&second);
                assert_eq!(changes.is_busy(at(second), &Key::Node(path("/d/f"))), is_busy);
            }
            assert!(changes.current.is_empty() && changes.previous.is_empty());
        }
    }

    #[test]
    fn changes_to_two_children_make_only_their_listing_busy() {
        let mut changes = RecentChanges::default();
        for (second, child) in [(1, "/d/a"), (2, "/d/b")] {
            changes.node_changed(at(second), &path(child));
            changes.listing_changed(at(second), "/d");
        }
        let keys = [Key::Listing(path("/d")), Key::Node(path("/d")), Key::Node(path("/d/a"))];
        assert_eq!(keys.map(|key| changes.is_busy(at(3), &key)), [true, false, false]);
    }

    #[test]
    fn with_too_many_changes_to_remember_every_key_is_busy_for_a_minute() {
        let mut changes = RecentChanges::default();
        for hash in 0..=MAX_KEYS as u64 {
            changes.record(at(1), hash);
        }
        let quiet = Key::Node(path("/quiet"));
        assert_eq!([60, 61].map(|second| changes.is_busy(at(second), &quiet)), [true, false]);
    }
}
