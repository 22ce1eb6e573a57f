//! Reading and writing through the proxy's cache, and letting clients cache the replies.

use bytes::Bytes;
use rimlock_carrier::{Detail, Found, Hit, Query, Source};
use rimlock_grantor::CacheRight;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, FromReply, Outcome, PartitionId, Reply, Request, Tenure,
    limits::CALL_HOLD,
    v1::{ChangeReply, ReadDirReply, ReadReply, SetContentsRequest},
};

use super::{forward::MASTER_SLACK, state::Front};

/// Reads the tenure under which a caller wants to cache a reply. On the wire, 0 stands for none.
pub(super) fn cacher_from_wire(tenure: u64) -> Option<Tenure> {
    (tenure != 0).then_some(Tenure(tenure))
}

impl Front {
    /// Answers `query` from the cache, or else from the master. `cacher` is the tenure of the
    /// client, if the client wants to cache the reply.
    pub(super) async fn read(
        &self,
        partition: PartitionId,
        query: Query,
        cacher: Option<Tenure>,
    ) -> Outcome {
        if let Some((found, right)) = self.hit(partition, &query, cacher) {
            self.cache_hits.increment(1);
            return Ok(read_reply(found, query.detail, right));
        }
        // This runs under the carrier's lock, so no invalidation comes before the record is made.
        let answer = |_: &mut _, found, source| {
            let is_hit = matches!(source, Source::Hit { .. });
            (if is_hit { &self.cache_hits } else { &self.cache_misses }).increment(1);
            (found, self.allow_cache(cacher, &query.key, source))
        };
        let timeout = CALL_HOLD + 2 * MASTER_SLACK;
        let clock = self.carrier.clock();
        // The future is boxed, so that a cache hit does not pay for its size.
        let miss =
            clock.within(timeout, self.carrier.read(partition, &query, MASTER_SLACK, answer));
        let unanswered = || Failure::unavailable(format!("partition {partition} does not answer"));
        let (found, right) = Box::pin(miss).await.ok_or_else(unanswered)??;
        Ok(read_reply(found, query.detail, right))
    }

    /// Answers `query` if it is cached. That takes only the lock of the cacher's shard, and no lock
    /// if there is no cacher.
    fn hit(
        &self,
        partition: PartitionId,
        query: &Query,
        cacher: Option<Tenure>,
    ) -> Option<(Found, CacheRight)> {
        let Some(cacher) = cacher else {
            let hit = self.cache.get(self.carrier.clock().now(), partition, query)?;
            return Some((hit.found, CacheRight::default()));
        };
        self.shards.look(self.shards.of_tenure(cacher), |clients, now| {
            let Hit { found, term_ends } = self.cache.get(now, partition, query)?;
            let right = clients.allow_cache(now, cacher, &query.key, Source::Hit { term_ends });
            Some((found, right.unwrap_or_default()))
        })
    }

    /// Forwards a write. If the writer or the proxy had the file cached, the reply puts the new
    /// contents in the cache.
    pub(super) async fn write(
        &self,
        partition: PartitionId,
        mut write: SetContentsRequest,
    ) -> Outcome {
        let path = Path::parse(&write.path)?;
        let key = Key::Node(path.clone());
        let contents = write.contents.clone();
        // The client's tenure means nothing to the master, which gets the proxy's or none.
        let context = write.context.get_or_insert_default();
        let writer = cacher_from_wire(std::mem::take(&mut context.tenure));
        let is_cached = || {
            let (state, now) = self.carrier.lock_now();
            state.links.cache.holds(now, &key)
        };
        if writer.is_none() && !is_cached() {
            return self.forward(partition, Request::SetContents(write)).await;
        }
        let filling = self.carrier.begin_filling(partition, &key);
        context.tenure = filling.tenure().map_or(0, |tenure| tenure.0);
        let reply = self.forward(partition, Request::SetContents(write)).await?;
        let reply = ChangeReply::from_reply(reply)?;
        let allow = |_: &mut _, source| self.allow_cache(writer, &key, source);
        let CacheRight { cache_from, term_ms } =
            filling.finish_write(&path, &contents, &reply, allow);
        Ok(Reply::Change(ChangeReply { cache_from, term_ms, ..reply }))
    }

    /// Records `cacher` as a cacher of `key`, if it may be one.
    fn allow_cache(&self, cacher: Option<Tenure>, key: &Key, source: Source) -> CacheRight {
        let Some(cacher) = cacher else { return CacheRight::default() };
        let shard = self.shards.of_tenure(cacher);
        let right = self.shards.look(shard, |it, now| it.allow_cache(now, cacher, key, source));
        right.unwrap_or_default()
    }
}

/// The reply that gives a client `found`, with no more than the `detail` that it asked for.
fn read_reply(found: Found, detail: Detail, right: CacheRight) -> Reply {
    let CacheRight { cache_from, term_ms } = right;
    match found {
        Found::Node(node) => {
            let mut reply = ReadReply { cache_from, term_ms, ..ReadReply::clone(&node) };
            if detail != Detail::Contents {
                reply.contents = Bytes::new();
            }
            Reply::Read(reply)
        }
        Found::Page(page) => {
            Reply::ReadDir(ReadDirReply { cache_from, term_ms, ..ReadDirReply::clone(&page) })
        }
    }
}
