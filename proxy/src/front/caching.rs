//! Reading and writing through the proxy's cache, and letting clients cache the replies.
//!
//! A master sends the proxy invalidations only for what the proxy itself may cache. So a client may
//! cache a reply only if the reply is in the proxy's cache too.

use bytes::Bytes;
use rimlock_carrier::{CarrierState, Detail, Found, Query, Source};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, FromReply, Outcome, PartitionId, Reply, Request, Tenure,
    limits::CALL_HOLD,
    v1::{ChangeReply, ReadDirReply, ReadReply, SetContentsRequest},
};

use super::{forward::MASTER_SLACK, state::Front};
use crate::clients::Clients;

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
        let answer = |state: &mut CarrierState<Clients>, found, source| {
            let lookups = if source == Source::Hit { &self.cache_hits } else { &self.cache_misses };
            lookups.increment(1);
            let cache_from = self.allow_cache(state, source, cacher, &query.key);
            read_reply(found, query.detail, cache_from)
        };
        let hit = self.with_state(|state, now| {
            let found = state.links.cache.get(now, &query)?;
            Some(answer(state, found, Source::Hit))
        });
        if let Some(reply) = hit {
            return Ok(reply);
        }
        let timeout = CALL_HOLD + 2 * MASTER_SLACK;
        let clock = self.carrier.clock();
        // The future is boxed, so that a cache hit does not pay for its size.
        let miss =
            clock.within(timeout, self.carrier.read(partition, &query, MASTER_SLACK, answer));
        Box::pin(miss).await.unwrap_or_else(|| {
            Err(Failure::unavailable(format!("partition {partition} does not answer")))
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
        if writer.is_none() && !self.with_state(|state, now| state.links.cache.holds(now, &key)) {
            return self.forward(partition, Request::SetContents(write)).await;
        }
        let filling = self.carrier.begin_filling(partition, &key);
        context.tenure = filling.tenure().map_or(0, |tenure| tenure.0);
        let reply = self.forward(partition, Request::SetContents(write)).await?;
        let reply = ChangeReply::from_reply(reply)?;
        let cache_from = filling.finish_write(&path, &contents, &reply, |state, source| {
            self.allow_cache(state, source, writer, &key)
        });
        Ok(Reply::Change(ChangeReply { cache_from: cache_from.unwrap_or(0), ..reply }))
    }

    /// Records `cacher` as a cacher of `key`, if it may be one. Returns the reply's `cache_from`.
    fn allow_cache(
        &self,
        state: &mut CarrierState<Clients>,
        source: Source,
        cacher: Option<Tenure>,
        key: &Key,
    ) -> Option<u64> {
        let cacher = cacher?;
        if source == Source::Uncached || state.handler.is_draining() {
            return None;
        }
        state.handler.grantor.allow_cache(self.carrier.clock().now(), cacher, key)
    }
}

/// The reply that gives a client `found`, with no more than the `detail` that it asked for.
fn read_reply(found: Found, detail: Detail, cache_from: Option<u64>) -> Reply {
    let cache_from = cache_from.unwrap_or(0);
    match found {
        Found::Node(node) => {
            let mut reply = ReadReply { cache_from, ..ReadReply::clone(&node) };
            if detail != Detail::Contents {
                reply.contents = Bytes::new();
            }
            Reply::Read(reply)
        }
        Found::Page(page) => {
            Reply::ReadDir(ReadDirReply { cache_from, ..ReadDirReply::clone(&page) })
        }
    }
}
