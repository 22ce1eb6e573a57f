//! Reads through the cache, and writes whose replies refill it.

use std::{sync::Arc, time::Duration};

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, PartitionId, Tenure,
    time::Time,
    v1::{ChangeReply, ReadReply},
};

use crate::{
    Carrier, CarrierState, Detail, Found, Hit, Lookup, Query, Via,
    cache::Fetch,
    misses::{Fetched, MissQueue},
};

/// How long a miss waits for a check-in or a renewal at a proxy, so that its reply can be cached.
const PROXY_LEASE_WAIT: Duration = Duration::from_secs(1);
/// How long a miss waits for a check-in at a master. That check-in waits for the disks, and a read
/// must not.
const MASTER_LEASE_WAIT: Duration = Duration::from_millis(100);

/// Where the result of a read came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The result was in the cache.
    Hit {
        /// The end of the result's own term, if it has one.
        term_ends: Option<Time>,
    },
    /// The result was fetched, and the grantor counts the carrier as a cacher of it.
    Filled {
        /// The end of the result's own term, if it has one.
        term_ends: Option<Time>,
    },
    /// The result was fetched, and nobody may cache it.
    Uncached,
}

/// A request that is under way, and whose reply may be stored in the cache.
pub struct Filling<'a, H> {
    carrier: &'a Carrier<H>,
    /// This is `None` if the cache could not be filled when the request left.
    fetch: Option<Fetch>,
}

impl<H> Filling<'_, H> {
    /// The tenure to name in the request, which asks the grantor to count the carrier as a cacher.
    pub fn tenure(&self) -> Option<Tenure> {
        self.fetch.as_ref().map(Fetch::tenure)
    }

    /// Stores the reply if that is allowed, and calls `serve` before any invalidation can come.
    fn finish<T>(
        mut self,
        query: &Query,
        found: Found,
        serve: impl FnOnce(&mut CarrierState<H>, Found, Source) -> T,
    ) -> T {
        let (mut state, now) = self.carrier.lock_now();
        let cache = &mut state.links.cache;
        let stored = self.fetch.take().and_then(|fetch| cache.finish(now, fetch, query, &found));
        let source =
            stored.map_or(Source::Uncached, |it| Source::Filled { term_ends: it.term_ends });
        serve(&mut state, found, source)
    }

    /// Stores the `contents` that were written to `path`, if the write's reply allows that. Calls
    /// `serve` before any invalidation can come.
    pub fn finish_write<T>(
        self,
        path: &Path,
        contents: &[u8],
        reply: &ChangeReply,
        serve: impl FnOnce(&mut CarrierState<H>, Source) -> T,
    ) -> T {
        let node = ReadReply {
            stat: reply.stat.clone(),
            contents: contents.to_vec().into(),
            partition: reply.partition,
            version: reply.version,
            cache_from: reply.cache_from,
            term_ms: reply.term_ms,
        };
        let query = Query::node(path.clone(), Detail::Contents);
        self.finish(&query, Found::Node(Arc::new(node)), |state, _, source| serve(state, source))
    }
}

impl<H> Drop for Filling<'_, H> {
    fn drop(&mut self) {
        if let Some(fetch) = self.fetch.take() {
            self.carrier.lock().links.cache.abandon(fetch);
        }
    }
}

/// One read that has missed the cache. Dropping it removes the read from the carrier's misses.
struct Miss<'a, H> {
    carrier: &'a Carrier<H>,
    query: &'a Query,
    /// This is an `Option` so that `drop` can give the reference up under the carrier's lock.
    queue: Option<MissQueue>,
    /// How many fetches had begun when the read arrived.
    earlier_fetches: u64,
}

impl<H> Drop for Miss<'_, H> {
    fn drop(&mut self) {
        if let Some(queue) = self.queue.take() {
            self.carrier.lock().misses.remove(self.query, queue);
        }
    }
}

impl<H> Carrier<H> {
    /// Makes one attempt at a read through the cache. `slack` is passed to
    /// [`Router::attempt`](crate::Router::attempt).
    ///
    /// `serve` gets the result under the carrier's lock, so a proxy can record its client as a
    /// cacher before any invalidation comes.
    pub async fn read<T>(
        &self,
        partition: PartitionId,
        query: &Query,
        slack: Duration,
        serve: impl FnOnce(&mut CarrierState<H>, Found, Source) -> T,
    ) -> Result<T, Failure> {
        let is_lapsed;
        let miss = {
            let (mut state, now) = self.lock_now();
            is_lapsed = match state.links.cache.get(now, query) {
                Lookup::Hit(Hit { found, term_ends }) => {
                    return Ok(serve(&mut state, found, Source::Hit { term_ends }));
                }
                Lookup::Lapsed => true,
                Lookup::Miss => false,
            };
            let queue = Some(state.misses.add(query));
            Miss { carrier: self, query, queue, earlier_fetches: state.misses.fetches_begun() }
        };
        if is_lapsed {
            // This rare step is boxed, so that it does not make every read's future larger.
            Box::pin(self.renew_cache(partition)).await;
        }
        let queue = miss.queue.as_ref().expect("a miss has its queue until it is dropped");
        let mut last_fetch = queue.lock().await;
        {
            let (mut state, now) = self.lock_now();
            if let Lookup::Hit(Hit { found, term_ends }) = state.links.cache.get(now, query) {
                return Ok(serve(&mut state, found, Source::Hit { term_ends }));
            }
            // A fetch that began before this read arrived may lack a change that the reader knows
            // of.
            if let Some(fetched) = &*last_fetch
                && fetched.number > miss.earlier_fetches
            {
                return Ok(serve(&mut state, fetched.result.clone()?, Source::Uncached));
            }
        }
        self.wait_briefly_for_lease(partition).await;
        let number = self.lock().misses.begin_fetch();
        let filling = self.begin_filling(partition, &query.key);
        let outcome =
            self.router().attempt(partition, query.to_request(filling.tenure()), slack).await;
        let result = outcome.and_then(|reply| query.found_in(reply));
        *last_fetch = Some(Fetched { number, result: result.clone() });
        Ok(filling.finish(query, result?, serve))
    }

    /// Gives a check-in a moment to finish, since a reply can be cached only under a lease.
    async fn wait_briefly_for_lease(&self, partition: PartitionId) {
        let is_ready = || {
            let (state, now) = self.lock_now();
            (state.is_stopped || state.links.cache.can_fill(now, partition)).then_some(())
        };
        if self.wait_briefly(is_ready).await.is_none() {
            self.lock().links.hurry_check_in(partition);
        }
    }

    /// Asks for a renewal, which brings the invalidations that the cache has missed and lets its
    /// other entries be served again. If the renewal is slow or does not help, the caller reads.
    async fn renew_cache(&self, partition: PartitionId) {
        let renewals = {
            let (mut state, now) = self.lock_now();
            if now < state.links.cache.lease(partition).cache_deadline {
                return;
            }
            state.links.renew_now(partition)
        };
        self.wait_briefly(|| (self.lock().links.renewals(partition) != renewals).then_some(()))
            .await;
    }

    /// Waits for `is_ready`, which depends on the leases. Returns `None` if that takes too long.
    async fn wait_briefly(&self, is_ready: impl FnMut() -> Option<()>) -> Option<()> {
        let wait = match self.router().via() {
            Via::Masters => MASTER_LEASE_WAIT,
            Via::Proxies => PROXY_LEASE_WAIT,
        };
        self.clock().within(wait, self.leases_changed().wait_for(is_ready)).await
    }

    /// Makes one attempt at a read that neither uses nor fills the cache.
    pub async fn read_uncached(
        &self,
        partition: PartitionId,
        query: &Query,
        slack: Duration,
    ) -> Result<Found, Failure> {
        query.found_in(self.router().attempt(partition, query.to_request(None), slack).await?)
    }

    /// Notes that a request is about to leave whose reply may be stored under `key`.
    pub fn begin_filling(&self, partition: PartitionId, key: &Key) -> Filling<'_, H> {
        let (mut state, now) = self.lock_now();
        Filling { carrier: self, fetch: state.links.cache.begin(now, partition, key) }
    }
}
