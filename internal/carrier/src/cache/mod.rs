//! The cache that is never stale. It is handed the time and does no I/O.
//!
//! A grantor holds a change back until each cacher has dropped the entry, or that cacher's lease
//! has run out. Two rules make the cache keep its side of that agreement.
//!
//! **The lease rule.** An entry is served only while its partition's lease has run without a break
//! since the entry was stored. Every hit checks the clock, so nothing depends on a timer.
//!
//! **The fill rule.** Replies and invalidations travel on different streams, so an invalidation can
//! overtake the reply that it is about. A reply is stored only if the grantor allowed that, and if
//! no later invalidation, lapse or check-in has come since its request left.

mod store;

use std::sync::Arc;

use foldhash::HashMap;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{PartitionId, Tenure, time::Time, v1::ReadReply};
use store::{Store, Weigh};

use crate::{Detail, Found, Query};

/// A listing with more pages than this is cached only in part.
const MAX_PAGES: usize = 64;

/// What a carrier has cached, under one lease for each partition.
pub struct Cache {
    /// The most bytes that the cache holds.
    capacity: u64,
    store: Store<Entry>,
    /// The lease on each partition.
    leases: Vec<Lease>,
    /// The keys that are being fetched.
    fetches: HashMap<Key, Fetches>,
}

#[derive(Clone, Default)]
struct Lease {
    deadline: Time,
    /// How often the partition's entries have been dropped. An entry or a fetch with a lower count
    /// is void, so a flush need not visit the entries.
    flushes: u64,
    /// The tenure under which replies may be stored. There is none from the start of a check-in
    /// until the first grant after it.
    tenure: Option<Tenure>,
}

/// All that is cached under one key, which one invalidation drops together.
#[derive(Clone)]
struct Entry {
    partition: PartitionId,
    /// The partition's count of flushes when the entry was stored.
    flushes: u64,
    /// The node's result, or the result for each cached page of the listing.
    results: Arc<[Stored]>,
}

/// A result, with the fields of the query that fetched it.
#[derive(Clone)]
struct Stored {
    detail: Detail,
    after: Box<str>,
    found: Found,
}

impl Stored {
    /// Whether this is the page that `query` asks for. That is always true for a node.
    fn is_same_page(&self, query: &Query) -> bool {
        // `==` would call glibc's memcmp, which is slow on the dangling pointers of two empty
        // strings: it takes a quarter of a whole hit.
        self.after.bytes().eq(query.after.bytes())
    }

    fn answers(&self, query: &Query) -> bool {
        self.is_same_page(query) && self.detail >= query.detail
    }

    /// Whether the result of `query` has all that this result has.
    fn is_replaced_by(&self, query: &Query) -> bool {
        self.is_same_page(query) && query.detail >= self.detail
    }

    /// What this page of a listing says about the child `name`, if that answers a read of the
    /// child.
    fn child(&self, name: &str, detail: Detail) -> Option<ReadReply> {
        let Found::Page(page) = &self.found else { return None };
        if name <= &*self.after {
            return None;
        }
        let child = match page.children.binary_search_by(|child| child.name.as_str().cmp(name)) {
            Ok(_) if detail > self.detail => return None,
            Ok(index) if page.children[index].denied => return None,
            Ok(index) => Some(&page.children[index]),
            // The name may be on a later page.
            Err(index) if index == page.children.len() && page.more => return None,
            Err(_) => None,
        };
        Some(ReadReply {
            stat: child.and_then(|child| child.stat.clone()),
            contents: child.map(|child| child.contents.clone()).unwrap_or_default(),
            partition: page.partition,
            version: page.version,
            cache_from: 0,
            term_ms: None,
        })
    }
}

/// The fetches of one key that are under way.
#[derive(Default)]
struct Fetches {
    count: usize,
    /// The last invalidation of the key that came meanwhile, which may have overtaken a reply.
    invalidation: Option<Invalidation>,
}

/// Names the notice that invalidated a key. Notices are numbered within a tenure.
#[derive(Clone, Copy)]
struct Invalidation {
    tenure: Tenure,
    number: u64,
}

/// A fetch that is under way, with the lease as it stood when the request left. It must go back to
/// [`Cache::finish`] or [`Cache::abandon`].
pub(crate) struct Fetch {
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
    pub(crate) fn new(partitions: usize, capacity: u64) -> Self {
        let leases = vec![Lease::default(); partitions];
        Self { capacity, store: Store::new(capacity), leases, fetches: HashMap::default() }
    }

    /// When the lease on `partition` runs out. With no lease, the time is in the past.
    pub fn deadline(&self, partition: PartitionId) -> Time {
        self.leases[partition.index()].deadline
    }

    /// Answers `query`, if its result is cached under a lease that still runs.
    pub fn get(&self, now: Time, query: &Query) -> Option<Found> {
        let entry = self.entry(now, &query.key)?;
        entry.results.iter().find(|stored| stored.answers(query)).map(|stored| stored.found.clone())
    }

    /// Answers a query about a node, or about its absence, from its parent's cached listing.
    pub fn get_from_listing(&self, now: Time, path: &Path, detail: Detail) -> Option<Found> {
        let listing = self.entry(now, &Key::Listing(path.parent()?))?;
        let name = path.name();
        let node = listing.results.iter().find_map(|page| page.child(name, detail))?;
        Some(Found::Node(Arc::new(node)))
    }

    /// Whether anything is cached for `key` under a lease that still runs.
    pub fn holds(&self, now: Time, key: &Key) -> bool {
        self.entry(now, key).is_some()
    }

    /// The entry for `key`, if the lease rule allows it to be served.
    fn entry(&self, now: Time, key: &Key) -> Option<Entry> {
        let entry = self.store.get(key)?;
        let lease = &self.leases[entry.partition.index()];
        debug_assert!(entry.flushes <= lease.flushes, "a count of flushes only rises");
        (entry.flushes == lease.flushes && now < lease.deadline).then_some(entry)
    }

    /// Whether the lease on `partition` would cover the reply to a request that left now.
    pub(crate) fn can_fill(&self, now: Time, partition: PartitionId) -> bool {
        let lease = &self.leases[partition.index()];
        lease.tenure.is_some() && now < lease.deadline
    }

    /// Notes that a request for `key` is about to leave. Returns `None` if its reply could not be
    /// stored.
    pub(crate) fn begin(&mut self, now: Time, partition: PartitionId, key: &Key) -> Option<Fetch> {
        if self.capacity == 0 || !self.can_fill(now, partition) {
            return None;
        }
        let lease = &self.leases[partition.index()];
        let tenure = lease.tenure.expect("a cache is filled only under a tenure");
        self.fetches.entry(key.clone()).or_default().count += 1;
        Some(Fetch { key: key.clone(), partition, flushes: lease.flushes, tenure })
    }

    /// Ends a fetch that has brought no result.
    pub(crate) fn abandon(&mut self, fetch: Fetch) {
        self.end_fetch(&fetch.key);
    }

    /// Ends a fetch, and stores its result if the fill rule allows. Returns whether the rule did:
    /// the lease then covers the result, even if there was no room to store it.
    pub(crate) fn finish(&mut self, now: Time, fetch: Fetch, query: &Query, found: &Found) -> bool {
        debug_assert_eq!(
            fetch.key, query.key,
            "invalidations were watched for the key that is filled"
        );
        let invalidation = self.end_fetch(&fetch.key);
        let Some(cache_from) = found.cache_from() else { return false };
        let was_overtaken = invalidation.is_some_and(|notice| {
            notice.tenure == fetch.tenure && notice.number >= cache_from.get()
        });
        let lease = &self.leases[fetch.partition.index()];
        assert!(fetch.flushes <= lease.flushes, "a count of flushes only rises");
        let is_same_lease = lease.tenure == Some(fetch.tenure) && lease.flushes == fetch.flushes;
        if was_overtaken || !is_same_lease || now >= lease.deadline {
            return false;
        }
        self.insert(now, fetch, query, found);
        true
    }

    /// Stops counting one fetch of `key`. Returns the last invalidation that came during the
    /// key's fetches.
    fn end_fetch(&mut self, key: &Key) -> Option<Invalidation> {
        let fetches = self.fetches.get_mut(key).expect("a fetch is counted until it ends");
        let invalidation = fetches.invalidation;
        fetches.count -= 1;
        if fetches.count == 0 {
            self.fetches.remove(key);
        }
        invalidation
    }

    fn insert(&mut self, now: Time, fetch: Fetch, query: &Query, found: &Found) {
        let Fetch { key, partition, flushes, .. } = fetch;
        let mut results = self.entry(now, &key).map_or_else(Vec::new, |old| old.results.to_vec());
        results.retain(|stored| !stored.is_replaced_by(query));
        if results.len() < MAX_PAGES {
            let after = query.after.as_str().into();
            results.push(Stored { detail: query.detail, after, found: found.clone() });
            self.store.insert(key, Entry { partition, flushes, results: results.into() });
        }
    }

    /// Drops `key`, as the notice with this tenure and number asks.
    pub(crate) fn invalidate(&mut self, key: &Key, tenure: Tenure, number: u64) {
        self.store.remove(key);
        if let Some(fetches) = self.fetches.get_mut(key) {
            fetches.invalidation = Some(Invalidation { tenure, number });
        }
    }

    /// Extends the lease on `partition`. If the lease had run out, the partition's entries are
    /// dropped first, since changes may have gone ahead without this cache.
    pub(crate) fn extend(
        &mut self,
        now: Time,
        partition: PartitionId,
        tenure: Tenure,
        until: Time,
    ) {
        let lease = &mut self.leases[partition.index()];
        if now >= lease.deadline {
            lease.flushes += 1;
        }
        lease.deadline = lease.deadline.max(until);
        lease.tenure = Some(tenure);
    }

    /// Voids the partition's entries, its fetches and its lease.
    pub(crate) fn flush(&mut self, partition: PartitionId) {
        let lease = &mut self.leases[partition.index()];
        *lease = Lease { flushes: lease.flushes + 1, ..Lease::default() };
    }

    /// Stores nothing more from `partition` until the next grant, and returns the keys that are
    /// cached from it. A proxy names these keys in its check-in, so the list must not grow.
    pub(crate) fn seal(&mut self, partition: PartitionId) -> Vec<Key> {
        let lease = &mut self.leases[partition.index()];
        lease.tenure = None;
        self.store
            .keys_where(|entry| entry.partition == partition && entry.flushes == lease.flushes)
    }
}

impl Weigh for Entry {
    fn weigh(key: &Key, entry: &Self) -> u32 {
        /// The bytes that are counted for each entry, node and child, beside names and contents.
        const OVERHEAD: usize = 256;
        let size = |stored: &Stored| match &stored.found {
            Found::Node(node) => OVERHEAD + node.contents.len(),
            Found::Page(page) => {
                let children = page.children.iter();
                children.map(|child| OVERHEAD + child.name.len() + child.contents.len()).sum()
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
        Query::node(path("/d/f"), Detail::Contents)
    }

    /// Returns a cache with a lease until 10 s, and a fetch of `query()` under way.
    fn fetching() -> (Cache, Fetch) {
        let mut cache = Cache::new(1, 1 << 20);
        cache.extend(at(0), P, TENURE, at(10));
        let fetch = cache.begin(at(1), P, &query().key).unwrap();
        (cache, fetch)
    }

    /// Finishes `fetch` with a reply that has this `cache_from`. Returns whether it was stored.
    fn finish(cache: &mut Cache, now: Time, fetch: Fetch, cache_from: u64) -> bool {
        let found = Found::Node(Arc::new(ReadReply { cache_from, ..ReadReply::default() }));
        let stored = cache.finish(now, fetch, &query(), &found);
        assert_eq!(stored, cache.get(now, &query()).is_some());
        stored
    }

    #[test]
    fn every_hit_checks_the_lease() {
        let (mut cache, fetch) = fetching();
        assert!(finish(&mut cache, at(1), fetch, 1));
        assert!(cache.get(at(9), &query()).is_some());
        assert!(cache.get(at(10), &query()).is_none());
    }

    #[test]
    fn an_extension_after_the_deadline_empties_the_cache_first() {
        let (mut cache, fetch) = fetching();
        finish(&mut cache, at(1), fetch, 1);
        cache.extend(at(9), P, TENURE, at(12));
        assert!(cache.get(at(11), &query()).is_some());
        cache.extend(at(12), P, TENURE, at(30));
        assert!(cache.get(at(12), &query()).is_none());
    }

    #[test]
    fn a_reply_that_a_later_invalidation_overtook_is_not_stored() {
        let (mut cache, fetch) = fetching();
        cache.invalidate(&query().key, TENURE, 5);
        assert!(!finish(&mut cache, at(2), fetch, 5));
    }

    #[test]
    fn a_writes_own_invalidation_does_not_stop_its_refill() {
        let (mut cache, fetch) = fetching();
        cache.invalidate(&query().key, TENURE, 5);
        assert!(finish(&mut cache, at(2), fetch, 6));
    }

    #[test]
    fn a_reply_is_not_stored_without_permission_or_across_a_lapse_or_a_check_in() {
        let (mut cache, fetch) = fetching();
        assert!(!finish(&mut cache, at(2), fetch, 0));

        let (mut cache, fetch) = fetching();
        cache.extend(at(11), P, TENURE, at(20));
        assert!(!finish(&mut cache, at(12), fetch, 1));

        let (mut cache, fetch) = fetching();
        cache.seal(P);
        cache.extend(at(2), P, Tenure(8), at(20));
        assert!(!finish(&mut cache, at(3), fetch, 1));
    }

    #[test]
    fn a_listing_answers_for_the_names_that_its_page_spans() {
        let (mut cache, _) = fetching();
        let listing = Query::page(path("/d"), "b".into(), Detail::Contents);
        let child = Child {
            name: "f".into(),
            stat: Some(Stat::default()),
            contents: "x".into(),
            denied: false,
        };
        let page =
            ReadDirReply { children: vec![child], more: true, cache_from: 1, ..Default::default() };
        let fetch = cache.begin(at(1), P, &listing.key).unwrap();
        cache.finish(at(1), fetch, &listing, &Found::Page(Arc::new(page)));
        let exists = |name| {
            let found = cache.get_from_listing(at(2), &path(name), Detail::Contents)?;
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
            let query = Query::node(path(&format!("/{n}")), Detail::Contents);
            let fetch = cache.begin(at(1), P, &query.key).unwrap();
            cache.finish(at(1), fetch, &query, &big);
        }
        cache.store.evict_excess();
        assert_eq!(cache.seal(P).len(), 10);
    }
}
