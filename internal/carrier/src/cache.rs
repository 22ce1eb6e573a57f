//! The cache that is never stale.
//!
//! An entry is served only while its partition's lease runs, and every hit checks that itself.

use std::sync::Arc;

use foldhash::HashMap;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{PartitionId, Tenure, time::Time, v1::ReadReply};

use crate::{
    Found, Query,
    store::{Store, Weigh},
};

/// A listing with more pages than this is cached only in part.
const MAX_PAGES: usize = 64;

/// What a carrier has cached, under one lease for each partition.
pub struct Cache {
    capacity: u64,
    store: Store<Entry>,
    leases: Vec<Lease>,
    fetches: HashMap<Key, Fetches>,
}

#[derive(Clone, Default)]
struct Lease {
    deadline: Time,
    /// Rises with each flush. Entries and fetches from before it are void.
    flushes: u64,
    /// The tenure under which replies may be stored.
    tenure: Option<Tenure>,
}

#[derive(Clone)]
struct Entry {
    partition: PartitionId,
    flushes: u64,
    results: Arc<[Stored]>,
}

#[derive(Clone)]
struct Stored {
    contents: bool,
    after: Box<str>,
    found: Found,
}

impl Stored {
    fn starts_as(&self, query: &Query) -> bool {
        // glibc's memcmp takes a quarter of a whole hit over two empty strings' dangling pointers.
        self.after.bytes().eq(query.after.bytes())
    }
}

/// The fetches of one key that are under way.
#[derive(Default)]
struct Fetches {
    count: usize,
    /// The last invalidation that came meanwhile, which may have overtaken their replies.
    invalidated: (Tenure, u64),
}

/// The right to store one reply. It must go back to [`Cache::finish`].
pub struct Fetch {
    key: Key,
    partition: PartitionId,
    flushes: u64,
    tenure: Tenure,
}

impl Fetch {
    /// The tenure to name in the request.
    pub fn tenure(&self) -> Tenure {
        self.tenure
    }
}

impl Cache {
    pub(super) fn new(partitions: usize, capacity: u64) -> Self {
        let leases = vec![Lease::default(); partitions];
        Self { capacity, store: Store::new(capacity), leases, fetches: HashMap::default() }
    }

    /// When the lease on `partition` runs out.
    pub fn deadline(&self, partition: PartitionId) -> Time {
        self.leases[partition.index()].deadline
    }

    /// Whether a reply from `partition` could be stored.
    pub(super) fn can_fill(&self, now: Time, partition: PartitionId) -> bool {
        let lease = &self.leases[partition.index()];
        lease.tenure.is_some() && now < lease.deadline
    }

    /// Answers `query`, if its result is validly cached.
    pub fn get(&self, now: Time, query: &Query) -> Option<Found> {
        let entry = self.entry(now, &query.key)?;
        let answers = |s: &&Stored| s.starts_as(query) && (s.contents || !query.contents);
        entry.results.iter().find(answers).map(|stored| stored.found.clone())
    }

    /// Answers a query about a node from a cached page of its parent's listing.
    pub fn get_from_listing(&self, now: Time, path: &Path, contents: bool) -> Option<Found> {
        let (entry, name) = (self.entry(now, &Key::Listing(path.parent()?))?, path.name());
        entry.results.iter().filter(|stored| *stored.after < *name).find_map(|stored| {
            let Found::Page(page) = &stored.found else { return None };
            let child = match page.children.binary_search_by(|child| child.name.as_str().cmp(name))
            {
                Ok(place) if contents && !stored.contents || page.children[place].denied => {
                    return None;
                }
                Err(place) if place == page.children.len() && page.more => return None,
                place => place.ok().map(|place| &page.children[place]),
            };
            Some(Found::Node(Arc::new(ReadReply {
                stat: child.and_then(|child| child.stat.clone()),
                contents: child.map(|child| child.contents.clone()).unwrap_or_default(),
                partition: page.partition,
                version: page.version,
                cache_from: 0,
            })))
        })
    }

    /// Whether anything is validly cached for `key`.
    pub fn holds(&self, now: Time, key: &Key) -> bool {
        self.entry(now, key).is_some()
    }

    fn entry(&self, now: Time, key: &Key) -> Option<Entry> {
        let entry = self.store.get(key)?;
        let lease = &self.leases[entry.partition.index()];
        (entry.flushes == lease.flushes && now < lease.deadline).then_some(entry)
    }

    /// Notes that a request for `key` is about to leave, if its reply could be stored.
    pub(super) fn begin(&mut self, now: Time, partition: PartitionId, key: &Key) -> Option<Fetch> {
        let lease = &self.leases[partition.index()];
        let tenure = lease.tenure.filter(|_| self.capacity > 0 && now < lease.deadline)?;
        self.fetches.entry(key.clone()).or_default().count += 1;
        Some(Fetch { key: key.clone(), partition, flushes: lease.flushes, tenure })
    }

    /// Ends a fetch. Returns whether its reply is now covered by the lease: the grantor allowed
    /// it, and no later invalidation, flush or check-in has come since the request left.
    pub(super) fn finish(
        &mut self,
        now: Time,
        fetch: Fetch,
        reply: Option<(&Query, &Found)>,
    ) -> bool {
        let Some(fetches) = self.fetches.get_mut(&fetch.key) else { return false };
        let (tenure, invalidated) = fetches.invalidated;
        fetches.count -= 1;
        if fetches.count == 0 {
            self.fetches.remove(&fetch.key);
        }
        let Some((query, found)) = reply else { return false };
        let lease = &self.leases[fetch.partition.index()];
        let overtaken = tenure == fetch.tenure && invalidated >= found.cache_from();
        let same_lease = lease.tenure == Some(fetch.tenure) && lease.flushes == fetch.flushes;
        if found.cache_from() == 0 || overtaken || !same_lease || now >= lease.deadline {
            return false;
        }
        let mut results = self.entry(now, &fetch.key).map_or_else(Vec::new, |e| e.results.to_vec());
        results.retain(|stored| !stored.starts_as(query) || stored.contents && !query.contents);
        if results.len() < MAX_PAGES {
            let after = query.after.as_str().into();
            results.push(Stored { contents: query.contents, after, found: found.clone() });
            let (partition, flushes) = (fetch.partition, fetch.flushes);
            self.store.insert(fetch.key, Entry { partition, flushes, results: results.into() });
        }
        true
    }

    pub(super) fn invalidate(&mut self, key: &Key, tenure: Tenure, number: u64) {
        self.store.remove(key);
        if let Some(fetches) = self.fetches.get_mut(key) {
            fetches.invalidated = (tenure, number);
        }
    }

    /// Takes a grant. Changes may have gone ahead while the lease had lapsed.
    pub(super) fn extend(
        &mut self,
        now: Time,
        partition: PartitionId,
        tenure: Tenure,
        until: Time,
    ) {
        let lease = &mut self.leases[partition.index()];
        lease.flushes += u64::from(now >= lease.deadline);
        lease.deadline = lease.deadline.max(until);
        lease.tenure = Some(tenure);
    }

    /// Voids the partition's entries, its fetches and its lease.
    pub(super) fn flush(&mut self, partition: PartitionId) {
        let lease = &mut self.leases[partition.index()];
        *lease = Lease { flushes: lease.flushes + 1, ..Lease::default() };
    }

    /// Stores nothing more until the next grant, and returns what is held.
    pub(super) fn seal(&mut self, partition: PartitionId) -> Vec<Key> {
        let lease = &mut self.leases[partition.index()];
        lease.tenure = None;
        let held = |entry: &Entry| entry.partition == partition && entry.flushes == lease.flushes;
        self.store.keys_where(held)
    }
}

impl Weigh for Entry {
    fn weigh(key: &Key, entry: &Self) -> u32 {
        const OVERHEAD: usize = 256;
        let size = |stored: &Stored| match &stored.found {
            Found::Node(node) => OVERHEAD + node.contents.len(),
            Found::Page(page) => {
                page.children.iter().map(|c| OVERHEAD + c.name.len() + c.contents.len()).sum()
            }
        };
        let bytes =
            OVERHEAD + key.path().as_str().len() + entry.results.iter().map(size).sum::<usize>();
        bytes.try_into().unwrap_or(u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rimlock_proto::v1::{Child, ReadDirReply, Stat};

    use super::*;

    const P: PartitionId = PartitionId(0);
    const TENURE: Tenure = Tenure(7);

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn path(text: &str) -> Path {
        Path::parse(text).unwrap()
    }

    fn query() -> Query {
        Query::node(path("/d/f"), true)
    }

    /// A cache with a lease until 10 s, and a fetch of `query()` under way.
    fn fetching() -> (Cache, Fetch) {
        let mut cache = Cache::new(1, 1 << 20);
        cache.extend(at(0), P, TENURE, at(10));
        let fetch = cache.begin(at(1), P, &query().key).unwrap();
        (cache, fetch)
    }

    fn land(cache: &mut Cache, now: Time, fetch: Fetch, cache_from: u64) -> bool {
        let found = Found::Node(Arc::new(ReadReply { cache_from, ..ReadReply::default() }));
        let stored = cache.finish(now, fetch, Some((&query(), &found)));
        assert_eq!(stored, cache.get(now, &query()).is_some());
        stored
    }

    #[test]
    fn every_hit_checks_the_lease() {
        let (mut cache, fetch) = fetching();
        assert!(land(&mut cache, at(1), fetch, 1));
        assert!(cache.get(at(9), &query()).is_some());
        assert!(cache.get(at(10), &query()).is_none());
    }

    #[test]
    fn an_extension_after_the_deadline_empties_the_cache_first() {
        let (mut cache, fetch) = fetching();
        land(&mut cache, at(1), fetch, 1);
        cache.extend(at(9), P, TENURE, at(12));
        assert!(cache.get(at(11), &query()).is_some());
        cache.extend(at(12), P, TENURE, at(30));
        assert!(cache.get(at(12), &query()).is_none());
    }

    #[test]
    fn a_reply_that_a_later_invalidation_overtook_is_not_stored() {
        let (mut cache, fetch) = fetching();
        cache.invalidate(&query().key, TENURE, 5);
        assert!(!land(&mut cache, at(2), fetch, 5));
    }

    #[test]
    fn a_writes_own_invalidation_does_not_stop_its_refill() {
        let (mut cache, fetch) = fetching();
        cache.invalidate(&query().key, TENURE, 5);
        assert!(land(&mut cache, at(2), fetch, 6));
    }

    #[test]
    fn a_reply_is_not_stored_without_leave_or_across_a_lapse_or_a_check_in() {
        let (mut cache, fetch) = fetching();
        assert!(!land(&mut cache, at(2), fetch, 0));

        let (mut cache, fetch) = fetching();
        cache.extend(at(11), P, TENURE, at(20));
        assert!(!land(&mut cache, at(12), fetch, 1));

        let (mut cache, fetch) = fetching();
        cache.seal(P);
        cache.extend(at(2), P, Tenure(8), at(20));
        assert!(!land(&mut cache, at(3), fetch, 1));
    }

    #[test]
    fn a_listing_answers_for_the_names_that_its_page_spans() {
        let (mut cache, _) = fetching();
        let listing = Query::page(path("/d"), "b".into(), true);
        let child = Child {
            name: "f".into(),
            stat: Some(Stat::default()),
            contents: "x".into(),
            denied: false,
        };
        let page =
            ReadDirReply { children: vec![child], more: true, cache_from: 1, ..Default::default() };
        let fetch = cache.begin(at(1), P, &listing.key).unwrap();
        cache.finish(at(1), fetch, Some((&listing, &Found::Page(Arc::new(page)))));
        let exists = |name| {
            let found = cache.get_from_listing(at(2), &path(name), true)?;
            Some(found.into_node().unwrap().stat.is_some())
        };
        assert_eq!(
            ["/d/b", "/d/c", "/d/f", "/d/g"].map(exists),
            [None, Some(false), Some(true), None]
        );
    }

    #[test]
    fn the_cache_is_bounded_by_bytes() {
        let (mut cache, _) = fetching();
        let big =
            ReadReply { contents: vec![0; 100_000].into(), cache_from: 1, ..Default::default() };
        let big = Found::Node(Arc::new(big));
        for n in 0..100 {
            let query = Query::node(path(&format!("/{n}")), true);
            let fetch = cache.begin(at(1), P, &query.key).unwrap();
            cache.finish(at(1), fetch, Some((&query, &big)));
        }
        cache.store.settle();
        assert_eq!(cache.seal(P).len(), 10);
    }
}
