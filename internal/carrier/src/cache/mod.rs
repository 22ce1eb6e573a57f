//! The cache that is never stale. It is handed the time and does no I/O.
//!
//! A grantor holds a change back until each cacher has dropped the entry, or may no longer serve
//! it. Three rules make the cache keep its side of that agreement.
//!
//! **The lease rule.** An entry is served only before its partition's cache deadline, which each
//! renewal extends, and before the end of its own term if it has one. Every hit checks the clock, so
//! nothing depends on a timer.
//!
//! **The lapse rule.** Entries are kept past the cache deadline, but changes may go ahead without
//! them then. So they are served again only after a renewal that is sure to have brought every
//! invalidation: one in the same tenure and the same generation as the last.
//!
//! **The fill rule.** Replies and invalidations travel on different streams, so an invalidation can
//! overtake the reply that it is about. A reply is stored only if the grantor allowed that, and if
//! no later invalidation, flush or check-in has come since its request left.

mod entry;
mod reader;
mod store;
#[cfg(test)]
mod tests;

use std::{num::NonZeroU64, sync::Arc};

pub use entry::Hit;
use entry::{Entry, Stored};
use foldhash::HashMap;
pub use reader::CacheReader;
use rimlock_partition_map::Key;
use rimlock_proto::{PartitionId, Tenure, lease::as_counted_by_carrier, time::Time};
use store::{Store, shared_map};

use crate::{Found, Query};

/// A listing with more pages than this is cached only in part.
const MAX_PAGES: usize = 64;

/// Whom a cache serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readers {
    /// One session. The cache starts small, and answers for a directory's children from its listing.
    One,
    /// The callers of a proxy or a server. Their hits take no lock, and each is about the very key
    /// that was asked for, so that the caller can be recorded as a cacher of it.
    Many,
}

/// What a carrier has cached, under one lease for each partition.
pub struct Cache {
    /// The most bytes that the cache holds.
    capacity: u64,
    store: Store<Entry>,
    /// This is `None` for a cache with one reader.
    reader: Option<Arc<CacheReader>>,
    /// The lease on each partition.
    leases: Vec<Lease>,
    /// The keys that are being fetched.
    fetches: HashMap<Key, Fetches>,
}

#[derive(Clone, Default)]
struct Lease {
    ends: Time,
    /// When the partition's entries stop being served, unless they are renewed.
    cache_deadline: Time,
    /// How often the partition's entries have been dropped. An entry or a fetch with a lower count
    /// is void, so a flush need not visit the entries.
    flushes: u64,
    /// The tenure under which replies may be stored. There is none from the start of a check-in
    /// until the first grant after it.
    tenure: Option<Tenure>,
    /// The generation that the last grant named, if it named one.
    generation: Option<NonZeroU64>,
}

/// A lease on one partition, with its times on the carrier's clock.
#[derive(Clone, Copy, Debug, Default)]
pub struct HeldLease {
    /// When the lease runs out.
    pub ends: Time,
    /// When the cache stops being served, which is no later.
    pub cache_deadline: Time,
    /// While this stays the same, no invalidation has been missed. See `Grant.cache_generation`.
    pub generation: Option<NonZeroU64>,
}

/// What a cache has for a query.
pub enum Lookup {
    /// The answer, which may be served.
    Hit(Hit),
    /// An answer that has outlasted the cache deadline. A renewal may bring it back.
    Lapsed,
    /// No answer.
    Miss,
}

impl Lookup {
    /// The answer, if it may be served.
    pub fn hit(self) -> Option<Hit> {
        if let Self::Hit(hit) = self { Some(hit) } else { None }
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
    /// A time no later than when the request left. The reply's own term counts from this time.
    sent: Time,
}

impl Fetch {
    /// The tenure to name in the request.
    pub fn tenure(&self) -> Tenure {
        self.tenure
    }
}

impl Cache {
    pub(crate) fn new(partitions: usize, capacity: u64, readers: Readers) -> Self {
        let map = (readers == Readers::Many).then(|| shared_map(capacity));
        Self {
            capacity,
            reader: map.clone().map(|map| CacheReader::new(map, partitions)),
            store: map.map_or_else(|| Store::new(capacity), Store::Many),
            leases: vec![Lease::default(); partitions],
            fetches: HashMap::default(),
        }
    }

    /// The view that serves hits without the carrier's lock, if the cache has many readers.
    pub(crate) fn reader(&self) -> Option<Arc<CacheReader>> {
        self.reader.clone()
    }

    /// The lease on `partition`, as a proxy may pass it on. With no lease, its times are in the past.
    ///
    /// The generation changes with each flush, so that a flush here empties every cache below.
    pub fn lease(&self, partition: PartitionId) -> HeldLease {
        let Lease { ends, cache_deadline, flushes, .. } = self.leases[partition.index()];
        HeldLease { ends, cache_deadline, generation: NonZeroU64::new(flushes) }
    }

    /// Looks for the answer to `query`.
    pub fn get(&self, now: Time, query: &Query) -> Lookup {
        let own = || {
            let entry = self.entry(&query.key)?;
            Some((entry.answer(now, query)?, entry.partition))
        };
        let from_listing = || {
            let (Key::Node(path), None) = (&query.key, &self.reader) else { return None };
            let listing = self.entry(&Key::Listing(path.parent()?))?;
            Some((listing.answer_for_child(now, path.name(), query.detail)?, listing.partition))
        };
        let Some((hit, partition)) = own().or_else(from_listing) else { return Lookup::Miss };
        let lease = &self.leases[partition.index()];
        if now < lease.cache_deadline {
            Lookup::Hit(hit)
        } else if lease.generation.is_some() && self.can_fill(now, partition) {
            Lookup::Lapsed
        } else {
            Lookup::Miss
        }
    }

    /// Whether anything is cached for `key` that is being served, or may be served again.
    pub fn holds(&self, now: Time, key: &Key) -> bool {
        self.entry(key).is_some_and(|entry| {
            now < self.leases[entry.partition.index()].ends
                && entry.results.iter().any(|stored| stored.is_in_term(now))
        })
    }

    /// The entry for `key`, unless it has been flushed.
    fn entry(&self, key: &Key) -> Option<Entry> {
        let entry = self.store.get(key)?;
        let lease = &self.leases[entry.partition.index()];
        debug_assert!(entry.flushes <= lease.flushes, "a count of flushes only rises");
        (entry.flushes == lease.flushes).then_some(entry)
    }

    /// Whether the lease on `partition` would cover the reply to a request that left now.
    pub(crate) fn can_fill(&self, now: Time, partition: PartitionId) -> bool {
        let lease = &self.leases[partition.index()];
        lease.tenure.is_some() && now < lease.ends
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
        Some(Fetch { key: key.clone(), partition, flushes: lease.flushes, tenure, sent: now })
    }

    /// Ends a fetch that has brought no result.
    pub(crate) fn abandon(&mut self, fetch: Fetch) {
        self.end_fetch(&fetch.key);
    }

    /// Ends a fetch, and stores its result if the fill rule allows. Returns the result if the rule
    /// did: the grantor then counts this carrier as a cacher, even if there was no room to store it.
    pub(crate) fn finish(
        &mut self,
        now: Time,
        fetch: Fetch,
        query: &Query,
        found: &Found,
    ) -> Option<Hit> {
        debug_assert_eq!(
            fetch.key, query.key,
            "invalidations were watched for the key that is filled"
        );
        let invalidation = self.end_fetch(&fetch.key);
        let cache_from = found.cache_from()?;
        let was_overtaken = invalidation.is_some_and(|notice| {
            notice.tenure == fetch.tenure && notice.number >= cache_from.get()
        });
        let lease = &self.leases[fetch.partition.index()];
        assert!(fetch.flushes <= lease.flushes, "a count of flushes only rises");
        let is_same_lease = lease.tenure == Some(fetch.tenure) && lease.flushes == fetch.flushes;
        let term_ends = found.term().map(|term| fetch.sent + as_counted_by_carrier(term));
        if was_overtaken
            || !is_same_lease
            || now >= lease.ends.min(term_ends.unwrap_or(Time::NEVER))
        {
            return None;
        }
        let hit = Hit { found: found.clone(), term_ends };
        self.insert(now, fetch, query, hit.clone());
        Some(hit)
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
        if self.fetches.is_empty() && self.reader.is_none() {
            // A process may have very many sessions, most of which fetch seldom.
            self.fetches = HashMap::default();
        }
        invalidation
    }

    fn insert(&mut self, now: Time, fetch: Fetch, query: &Query, hit: Hit) {
        let Fetch { key, partition, flushes, .. } = fetch;
        let mut results = self.entry(&key).map_or_else(Vec::new, |old| old.results.to_vec());
        results.retain(|stored| stored.is_in_term(now) && !stored.is_replaced_by(query));
        if results.len() < MAX_PAGES {
            results.push(Stored::new(query, hit));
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

    /// Takes a grant on `partition`, whose notices have been applied. The partition's entries are
    /// dropped first, if the lapse rule says so.
    pub(crate) fn extend(
        &mut self,
        now: Time,
        partition: PartitionId,
        tenure: Tenure,
        granted: HeldLease,
    ) {
        let lease = &mut self.leases[partition.index()];
        let must_flush = match granted.generation {
            Some(_) if lease.tenure == Some(tenure) => granted.generation != lease.generation,
            _ => now >= lease.cache_deadline,
        };
        lease.flushes += u64::from(must_flush);
        lease.ends = lease.ends.max(granted.ends);
        lease.cache_deadline = lease.cache_deadline.max(granted.cache_deadline);
        lease.tenure = Some(tenure);
        lease.generation = granted.generation;
        self.publish(partition);
    }

    /// Voids the partition's entries, its fetches and its lease.
    pub(crate) fn flush(&mut self, partition: PartitionId) {
        let lease = &mut self.leases[partition.index()];
        *lease = Lease { flushes: lease.flushes + 1, ..Lease::default() };
        self.publish(partition);
    }

    fn publish(&self, partition: PartitionId) {
        let lease = &self.leases[partition.index()];
        if let Some(reader) = &self.reader {
            reader.publish(partition, lease.flushes, lease.cache_deadline);
        }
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
