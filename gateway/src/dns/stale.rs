//! The cell's last answers, which DNS serves during an outage. This module is handed the time and
//! does no I/O.
//!
//! A file may have been seen both by itself and in its directory's listing, and the later of the
//! two observations counts. Two things are never served from here. One is a leader's value, since
//! the leader may have been deposed. The other is a name's absence, since the name may have been
//! created.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;
use rimlock_partition_map::Path;

use super::node::Node;

const CAPACITY_BYTES: u64 = 64 << 20;
/// An estimate of the memory that one entry takes beyond its path and its node.
const ENTRY_OVERHEAD_BYTES: usize = 256;

pub(super) struct StaleCache {
    entries: Cache<Path, Arc<CacheEntry>>,
    /// How long an answer may be served after the cell last confirmed it.
    max_age: Duration,
}

struct CacheEntry {
    /// `None` if the name was missing, or the cell refused the read.
    node: Option<Arc<Node>>,
    /// When the cell last confirmed `node`. This is updated in place, so that a query for an
    /// unchanged node inserts nothing into the cache.
    confirmed: Mutex<Instant>,
}

/// What was at a path at one time, according to the path's own entry or to its directory's.
struct Observation {
    at: Instant,
    node: Option<Node>,
}

impl StaleCache {
    pub fn new(max_age: Duration) -> Self {
        let weigh = |path: &Path, entry: &Arc<CacheEntry>| {
            let node_bytes = entry.node.as_ref().map_or(0, |node| node.memory_bytes());
            let bytes = ENTRY_OVERHEAD_BYTES + path.as_str().len() + node_bytes;
            bytes.try_into().unwrap_or(u32::MAX)
        };
        let builder = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self { entries: builder.max_capacity(CAPACITY_BYTES).weigher(weigh).build(), max_age }
    }

    /// Records that a read which started at `began` found `node` at `path`. A slow read does not
    /// replace the result of one that started later.
    pub fn record(&self, began: Instant, path: &Path, node: Option<&Arc<Node>>) {
        let known = self.entries.get(path);
        if let Some(known) = &known {
            let mut confirmed = known.confirmed.lock();
            if *confirmed > began {
                return;
            }
            if known.node.as_ref() == node {
                *confirmed = began;
                return;
            }
        }
        // Absence is recorded only to overrule an earlier observation of the node. Otherwise
        // queries for made-up names would push real ones out of the cache.
        let is_listed = || self.in_listing(path).is_some_and(|listed| listed.node.is_some());
        if node.is_some() || known.is_some() || is_listed() {
            let entry = CacheEntry { node: node.cloned(), confirmed: Mutex::new(began) };
            self.entries.insert(path.clone(), Arc::new(entry));
        }
    }

    /// Returns the latest that is known of the node at `path`, if that may still be served.
    pub fn get(&self, now: Instant, path: &Path) -> Option<Node> {
        let own = self.by_itself(path);
        let is_directory = matches!(own, Some(Observation { node: Some(Node::Directory(_)), .. }));
        // A listing is kept without its subdirectories, so it is no evidence that one has gone.
        let listed = self.in_listing(path).filter(|listed| listed.node.is_some() || !is_directory);
        let latest = own.into_iter().chain(listed).max_by_key(|observation| observation.at)?;
        if now.saturating_duration_since(latest.at) >= self.max_age {
            return None;
        }
        latest.node?.only_plain_files()
    }

    fn by_itself(&self, path: &Path) -> Option<Observation> {
        let entry = self.entries.get(path)?;
        let at = *entry.confirmed.lock();
        Some(Observation { at, node: entry.node.as_deref().cloned() })
    }

    fn in_listing(&self, path: &Path) -> Option<Observation> {
        let parent = self.entries.get(&path.parent()?)?;
        let at = *parent.confirmed.lock();
        let node = parent.node.as_ref().and_then(|directory| directory.child(path.name()));
        Some(Observation { at, node })
    }
}

#[cfg(test)]
mod tests {
    use super::{super::node::FileValue, *};

    fn plain(text: &'static str) -> FileValue {
        FileValue::Plain(text.into())
    }

    fn leader() -> FileValue {
        FileValue::Elected(Some("10.0.0.9".into()))
    }

    fn directory(files: &[(&str, FileValue)]) -> Node {
        Node::Directory(files.iter().map(|(name, v)| (name.to_string(), v.clone())).collect())
    }

    /// A cache that serves answers for 100 s. Its methods take times in seconds from its start.
    struct TestCache {
        cache: StaleCache,
        start: Instant,
    }

    impl TestCache {
        fn new() -> Self {
            Self { cache: StaleCache::new(Duration::from_secs(100)), start: Instant::now() }
        }

        fn record(&self, at: u64, path: &str, node: Option<Node>) {
            let now = self.start + Duration::from_secs(at);
            self.cache.record(now, &path.parse().unwrap(), node.map(Arc::new).as_ref());
        }

        fn get(&self, at: u64, path: &str) -> Option<Node> {
            self.cache.get(self.start + Duration::from_secs(at), &path.parse().unwrap())
        }
    }

    #[test]
    fn an_answer_lasts_from_when_it_was_last_confirmed() {
        let cache = TestCache::new();
        let file = Some(Node::File(plain("a")));
        cache.record(0, "/a", file.clone());
        cache.record(50, "/a", file.clone());
        cache.record(40, "/a", Some(Node::File(plain("from a slow read"))));
        assert_eq!(cache.get(149, "/a"), file);
        assert_eq!(cache.get(150, "/a"), None);
    }

    #[test]
    fn a_leader_is_never_served_stale() {
        let cache = TestCache::new();
        cache.record(0, "/lead", Some(Node::File(leader())));
        cache.record(0, "/mixed", Some(directory(&[("a", plain("a")), ("b", leader())])));
        cache.record(0, "/leaders", Some(directory(&[("a", leader())])));
        assert_eq!(cache.get(1, "/mixed"), Some(directory(&[("a", plain("a"))])));
        for path in ["/lead", "/mixed/b", "/leaders"] {
            assert_eq!(cache.get(1, path), None, "{path}");
        }
    }

    #[test]
    fn the_newer_of_a_file_and_its_listing_counts() {
        let cache = TestCache::new();
        cache.record(0, "/d/a", Some(Node::File(plain("old"))));
        cache.record(0, "/d/gone", Some(Node::File(plain("old"))));
        cache.record(0, "/d/sub", Some(directory(&[])));
        cache.record(1, "/d", Some(directory(&[("a", plain("new")), ("b", plain("b"))])));
        cache.record(2, "/d/b", None);
        assert_eq!(cache.get(3, "/d/a"), Some(Node::File(plain("new"))));
        assert_eq!(cache.get(3, "/d/sub"), Some(directory(&[])));
        assert_eq!((cache.get(3, "/d/b"), cache.get(3, "/d/gone")), (None, None));
    }
}
