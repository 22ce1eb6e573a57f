//! The last answers, for use in an outage. It is handed the time and does no I/O.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;
use rimlock_partition_map::Path;

use super::node::Node;

const CAPACITY_BYTES: u64 = 64 << 20;

pub(super) struct Memory {
    nodes: Cache<Path, Arc<Sighting>>,
    /// How long a sighting may be used.
    span: Duration,
}

struct Sighting {
    /// None if the name was missing, or not ours to read.
    node: Option<Arc<Node>>,
    last: Mutex<Instant>,
}

impl Memory {
    pub fn new(span: Duration) -> Self {
        let weigh = |path: &Path, sighting: &Arc<Sighting>| {
            let bytes = 256 + path.as_str().len() + sighting.node.as_ref().map_or(0, |n| n.bytes());
            bytes.try_into().unwrap_or(u32::MAX)
        };
        let builder = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self { nodes: builder.max_capacity(CAPACITY_BYTES).weigher(weigh).build(), span }
    }

    /// The cell has said, at `now` or later, that this is what is at `path`.
    pub fn note(&self, now: Instant, path: &Path, node: Option<&Arc<Node>>) {
        let known = self.nodes.get(path);
        if let Some(known) = &known {
            let mut last = known.last.lock();
            if *last > now {
                return;
            } else if known.node.as_ref() == node {
                return *last = now;
            }
        }
        // Absence is kept only to overrule a sighting, or made-up names would push out real ones.
        if node.is_some() || known.is_some() || self.in_parent(path).is_some_and(|s| s.1.is_some())
        {
            let sighting = Sighting { node: node.cloned(), last: Mutex::new(now) };
            self.nodes.insert(path.clone(), Arc::new(sighting));
        }
    }

    /// The latest that is known of `path`, by itself or from its directory. Absence is never
    /// recalled, since the name may have been created.
    pub fn recall(&self, now: Instant, path: &Path) -> Option<Node> {
        let own = self.nodes.get(path).map(|own| (*own.last.lock(), own.node.as_deref().cloned()));
        let is_directory = matches!(own, Some((_, Some(Node::Directory(_)))));
        // A listing is remembered without its directories, so it says nothing against one.
        let listed = self.in_parent(path).filter(|(_, file)| file.is_some() || !is_directory);
        let (last, node) = own.into_iter().chain(listed).max_by_key(|(last, _)| *last)?;
        node.filter(|_| now.saturating_duration_since(last) < self.span)?.without_leaders()
    }

    fn in_parent(&self, path: &Path) -> Option<(Instant, Option<Node>)> {
        let parent = self.nodes.get(&path.parent()?)?;
        let last = *parent.last.lock();
        Some((last, parent.node.as_ref().and_then(|parent| parent.child(path.name()))))
    }
}

#[cfg(test)]
mod tests {
    use super::{super::node::Value, *};

    fn plain(text: &'static str) -> Value {
        Value::Plain(text.into())
    }

    fn leader() -> Value {
        Value::Elected(Some("10.0.0.9".into()))
    }

    fn directory(files: &[(&str, Value)]) -> Node {
        Node::Directory(files.iter().map(|(name, v)| (name.to_string(), v.clone())).collect())
    }

    /// A memory of 100 s, on a clock in seconds.
    struct Clocked(Memory, Instant);

    impl Clocked {
        fn new() -> Self {
            Self(Memory::new(Duration::from_secs(100)), Instant::now())
        }

        fn note(&self, at: u64, path: &str, node: Option<Node>) {
            let now = self.1 + Duration::from_secs(at);
            self.0.note(now, &path.parse().unwrap(), node.map(Arc::new).as_ref());
        }

        fn recall(&self, at: u64, path: &str) -> Option<Node> {
            self.0.recall(self.1 + Duration::from_secs(at), &path.parse().unwrap())
        }
    }

    #[test]
    fn an_answer_lasts_from_when_it_was_last_confirmed() {
        let (memory, file) = (Clocked::new(), Some(Node::File(plain("a"))));
        memory.note(0, "/a", file.clone());
        memory.note(50, "/a", file.clone());
        memory.note(40, "/a", Some(Node::File(plain("from a slow read"))));
        assert_eq!(memory.recall(149, "/a"), file);
        assert_eq!(memory.recall(150, "/a"), None);
    }

    #[test]
    fn a_leader_is_never_recalled() {
        let memory = Clocked::new();
        memory.note(0, "/lead", Some(Node::File(leader())));
        memory.note(0, "/mixed", Some(directory(&[("a", plain("a")), ("b", leader())])));
        memory.note(0, "/leaders", Some(directory(&[("a", leader())])));
        assert_eq!(memory.recall(1, "/mixed"), Some(directory(&[("a", plain("a"))])));
        for path in ["/lead", "/mixed/b", "/leaders"] {
            assert_eq!(memory.recall(1, path), None, "{path}");
        }
    }

    #[test]
    fn the_newer_of_a_file_and_its_listing_counts() {
        let memory = Clocked::new();
        memory.note(0, "/d/a", Some(Node::File(plain("old"))));
        memory.note(0, "/d/gone", Some(Node::File(plain("old"))));
        memory.note(0, "/d/sub", Some(directory(&[])));
        memory.note(1, "/d", Some(directory(&[("a", plain("new")), ("b", plain("b"))])));
        memory.note(2, "/d/b", None);
        assert_eq!(memory.recall(3, "/d/a"), Some(Node::File(plain("new"))));
        assert_eq!(memory.recall(3, "/d/sub"), Some(directory(&[])));
        assert_eq!((memory.recall(3, "/d/b"), memory.recall(3, "/d/gone")), (None, None));
    }
}
