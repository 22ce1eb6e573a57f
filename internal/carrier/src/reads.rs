//! Reads through the cache, with one fetch for many misses.

use std::{sync::Arc, time::Duration};

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, PartitionId, Tenure,
    v1::{ChangeReply, ReadReply},
};

use crate::{Carrier, Core, Found, Query, Rider, cache::Fetch};

/// How long a miss waits for a check-in at a proxy, so that its reply can be cached.
const PROXY_LEASE_WAIT: Duration = Duration::from_secs(1);
/// The same at a master, where a check-in waits for the disks and a read must not.
const MASTER_LEASE_WAIT: Duration = Duration::from_millis(100);

/// The misses of one query. They take turns, and each first looks at what the last one got.
pub(super) type Flight = Arc<tokio::sync::Mutex<Option<Fetched>>>;

pub(super) struct Fetched {
    /// Orders the start of the fetch against the arrival of reads.
    began: u64,
    result: Result<Found, Failure>,
}

/// Where a result came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// It was in the cache.
    Hit,
    /// It was fetched, and the lease covers it.
    Filled,
    /// It was fetched, and must not be cached.
    Uncached,
}

/// A request that is under way and whose reply may be stored.
pub struct Filling<'a, R: Rider> {
    carrier: &'a Carrier<R>,
    fetch: Option<Fetch>,
}

impl<R: Rider> Filling<'_, R> {
    /// The tenure to name in the request.
    pub fn tenure(&self) -> Option<Tenure> {
        self.fetch.as_ref().map(Fetch::tenure)
    }

    /// Stores the reply if that is allowed, and calls `serve` before any invalidation can come.
    fn finish<T>(
        mut self,
        query: &Query,
        found: Found,
        serve: impl FnOnce(&mut Core<R>, Found, Source) -> T,
    ) -> T {
        let (mut core, now) = self.carrier.lock_now();
        let cache = &mut core.uplink.cache;
        let filled =
            self.fetch.take().is_some_and(|fetch| cache.finish(now, fetch, Some((query, &found))));
        serve(&mut core, found, if filled { Source::Filled } else { Source::Uncached })
    }

    /// The same for a write of `contents`, which refills the writer's cache.
    pub fn finish_write<T>(
        self,
        path: &Path,
        contents: &[u8],
        reply: &ChangeReply,
        serve: impl FnOnce(&mut Core<R>, Source) -> T,
    ) -> T {
        let node = ReadReply {
            stat: reply.stat.clone(),
            contents: contents.to_vec().into(),
            partition: reply.partition,
            version: reply.version,
            cache_from: reply.cache_from,
        };
        let query = Query::node(path.clone(), true);
        self.finish(&query, Found::Node(Arc::new(node)), |core, _, source| serve(core, source))
    }
}

impl<R: Rider> Drop for Filling<'_, R> {
    fn drop(&mut self) {
        if let Some(fetch) = self.fetch.take() {
            let (mut core, now) = self.carrier.lock_now();
            core.uplink.cache.finish(now, fetch, None);
        }
    }
}

/// A place among the misses of one query.
struct Boarded<'a, R: Rider> {
    carrier: &'a Carrier<R>,
    query: &'a Query,
    flight: Option<Flight>,
}

impl<R: Rider> Drop for Boarded<'_, R> {
    fn drop(&mut self) {
        let mut core = self.carrier.lock();
        if self.flight.take().is_some_and(|flight| Arc::strong_count(&flight) == 2) {
            core.flights.remove(self.query);
        }
    }
}

impl<R: Rider> Carrier<R> {
    /// Makes one attempt at a read. `serve` runs once, before any invalidation can come.
    pub async fn read<T>(
        &self,
        partition: PartitionId,
        query: &Query,
        slack: Duration,
        serve: impl FnOnce(&mut Core<R>, Found, Source) -> T,
    ) -> Result<T, Failure> {
        let (arrived, boarded) = {
            let (mut core, now) = self.lock_now();
            if let Some(found) = core.uplink.cache.get(now, query) {
                return Ok(serve(&mut core, found, Source::Hit));
            }
            let flight = Some(core.flights.entry(query.clone()).or_default().clone());
            (core.fetches_begun, Boarded { carrier: self, query, flight })
        };
        let Some(flight) = &boarded.flight else { return Err(Failure::unavailable("no flight")) };
        let mut last = flight.lock().await;
        {
            let (mut core, now) = self.lock_now();
            if let Some(found) = core.uplink.cache.get(now, query) {
                return Ok(serve(&mut core, found, Source::Hit));
            }
            // An uncached result is true only for reads that arrived before its fetch began.
            if let Some(fetched) = last.as_ref().filter(|fetched| fetched.began > arrived) {
                return Ok(serve(&mut core, fetched.result.clone()?, Source::Uncached));
            }
        }
        let can_fill = || {
            let (core, now) = self.lock_now();
            (core.stopped || core.uplink.cache.can_fill(now, partition)).then_some(())
        };
        let wait = if self.router.is_proxied() { PROXY_LEASE_WAIT } else { MASTER_LEASE_WAIT };
        if self.clock().within(wait, self.leases_changed.wait_for(can_fill)).await.is_none() {
            self.lock().uplink.hurry_check_in(partition);
        }
        let began = {
            let mut core = self.lock();
            core.fetches_begun += 1;
            core.fetches_begun
        };
        let filling = self.begin_filling(partition, &query.key);
        let outcome =
            self.router.attempt(partition, query.to_request(filling.tenure()), slack).await;
        let result = outcome.and_then(|reply| query.found_in(reply));
        *last = Some(Fetched { began, result: result.clone() });
        Ok(filling.finish(query, result?, serve))
    }

    /// Makes one attempt at a read that bypasses the cache.
    pub async fn read_uncached(
        &self,
        partition: PartitionId,
        query: &Query,
        slack: Duration,
    ) -> Result<Found, Failure> {
        query.found_in(self.router.attempt(partition, query.to_request(None), slack).await?)
    }

    /// Notes that a request whose reply may fill `key` is about to leave.
    pub fn begin_filling(&self, partition: PartitionId, key: &Key) -> Filling<'_, R> {
        let (mut core, now) = self.lock_now();
        Filling { carrier: self, fetch: core.uplink.cache.begin(now, partition, key) }
    }
}
