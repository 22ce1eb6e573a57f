//! A session's reads and changes.
//!
//! A change names the session's join number in its partition, a slot and a serial (see `slots.rs`),
//! and keeps all three through its retries. If the partition has ended the join, and no attempt can
//! have taken effect, the change starts again under a new join.

use std::sync::Arc;

use rimlock_carrier::{CarrierState, Detail, Found, Lookup, Query};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Failure, FromReply, JoinNumber, PartitionId, Request,
    limits::CALL_HOLD,
    v1::{ChangeReply, ReadDirReply, ReadReply, RequestId},
};

use super::{CallFailure, RetryLimit, Session, Slot};
use crate::{Error, Result};

/// Whether a read may be answered from the cache, and may fill it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CacheUse {
    Allowed,
    Bypassed,
}

impl Session {
    /// Reads a node. The reply has no `stat` if there is no node at `path`.
    pub async fn read_node(
        &self,
        path: &Path,
        detail: Detail,
        cache_use: CacheUse,
        limit: RetryLimit,
    ) -> Result<Arc<ReadReply>> {
        let found = self.read(&Query::node(path.clone(), detail), cache_use, limit).await?;
        found.into_node().map_err(Error::from_failure)
    }

    /// Reads the page of a listing that `query` asks for.
    pub async fn read_page(
        &self,
        query: &Query,
        cache_use: CacheUse,
        limit: RetryLimit,
    ) -> Result<Arc<ReadDirReply>> {
        self.read(query, cache_use, limit).await?.into_page().map_err(Error::from_failure)
    }

    async fn read(&self, query: &Query, cache_use: CacheUse, limit: RetryLimit) -> Result<Found> {
        let uses_cache = cache_use == CacheUse::Allowed && self.settings.cache_bytes > 0;
        let partition = {
            let (mut state, now) = self.carrier.lock_now();
            state.handler.check()?;
            if uses_cache && let Lookup::Hit(hit) = state.links.cache.get(now, query) {
                return Ok(hit.found);
            }
            let partition = self.map.of_key(&query.key);
            // An uncached read needs no lease.
            if uses_cache {
                self.use_partition(&mut state, now, partition);
            }
            partition
        };
        let attempt = |slack| async move {
            if uses_cache {
                self.carrier.read(partition, query, slack, |_, found, _| found).await
            } else {
                self.carrier.read_uncached(partition, query, slack).await
            }
        };
        // The retries are boxed, so that a cache hit does not pay for moving their large future.
        let found = Box::pin(self.retry(partition, limit, CALL_HOLD, attempt)).await;
        found.map_err(|failure| failure.without_effect().into_error(query.key.path()))
    }

    /// Makes a change that needs no handle.
    pub async fn change(
        &self,
        path: &Path,
        request: Request,
        limit: RetryLimit,
    ) -> Result<ChangeReply> {
        self.try_change(path, request, limit).await?.map_err(Error::from_failure)
    }

    /// Makes a change that needs no handle. The inner error is the cell's refusal.
    pub async fn try_change(
        &self,
        path: &Path,
        mut request: Request,
        limit: RetryLimit,
    ) -> Result<Result<ChangeReply, Failure>> {
        loop {
            let join = self.join_in(self.partition_of(path, &request), path, limit).await?;
            let slot = self.take_slot()?;
            match self.send_change(path, join, &slot, &mut request, limit).await {
                Ok(reply) => return Ok(Ok(reply)),
                Err(CallFailure::Refused(refusal)) => return Ok(Err(refusal)),
                Err(CallFailure::JoinLost { is_ambiguous: false }) => {}
                Err(failure) => return Err(failure.into_error(path)),
            }
        }
    }

    /// The partition that serves the change `request`, which names `path`.
    pub(super) fn partition_of(&self, path: &Path, request: &Request) -> PartitionId {
        if request.changes_children() {
            self.map.of_directory(path.as_str())
        } else {
            self.map.of_node(path)
        }
    }

    pub fn take_slot(&self) -> Result<Slot> {
        self.slots.take()
    }

    /// Returns the session's join number in the partition of `path`, and joins it if need be.
    pub async fn join(&self, path: &Path, limit: RetryLimit) -> Result<JoinNumber> {
        self.join_in(self.map.of_node(path), path, limit).await
    }

    /// Does the same for `partition`. `path` is for the error.
    pub(super) async fn join_in(
        &self,
        partition: PartitionId,
        path: &Path,
        limit: RetryLimit,
    ) -> Result<JoinNumber> {
        let try_join = || self.try_join(partition).transpose();
        if let Some(result) = try_join() {
            return result;
        }
        let joined = self.carrier.leases_changed().wait_for(try_join);
        self.await_link(path, partition, limit, joined).await?
    }

    /// Returns the join number in `partition`. If there is none, makes sure that it is asked for.
    fn try_join(&self, partition: PartitionId) -> Result<Option<JoinNumber>> {
        let (mut state, now) = self.carrier.lock_now();
        state.handler.check()?;
        self.use_partition(&mut state, now, partition);
        if state.handler.leases.want_join(partition) {
            state.links.hurry(partition);
        }
        Ok(state.handler.leases.join(partition))
    }

    /// Fills in the path and the id of `request`, and sends it until it is answered.
    pub async fn send_change(
        &self,
        path: &Path,
        join: JoinNumber,
        slot: &Slot,
        request: &mut Request,
        limit: RetryLimit,
    ) -> Result<ChangeReply, CallFailure> {
        let partition = self.partition_of(path, request);
        let (request_path, context) = request.as_change().expect("only a change is sent in a slot");
        path.as_str().clone_into(request_path);
        context.id = Some(RequestId {
            secret: self.carrier.secret().to_bytes(),
            join: join.0,
            slot: slot.number,
            serial: slot.serial,
        });
        let request = &*request;
        let key = Key::Node(path.clone());
        // The cache is write-through: a writer that had the file cached has it cached afterwards.
        let refill = match request {
            Request::SetContents(write) if self.has_cached(&key) => Some(&write.contents),
            _ => None,
        };
        let attempt = |slack| {
            let mut request = request.clone();
            let filling = refill.map(|_| self.carrier.begin_filling(partition, &key));
            if let Some(filling) = &filling
                && let Some((_, context)) = request.as_change()
            {
                context.tenure = filling.tenure().unwrap_or_default().0;
            }
            async move {
                let reply = self.carrier.router().attempt(partition, request, slack).await?;
                let reply = ChangeReply::from_reply(reply)?;
                if let Some((filling, contents)) = filling.zip(refill) {
                    filling.finish_write(path, contents, &reply, |_, _| ());
                }
                Ok(reply)
            }
        };
        let result = self.retry(partition, limit, request.longest_hold(), attempt).await;
        if matches!(result, Err(CallFailure::JoinLost { .. })) {
            self.lose_join(partition, join);
        }
        result
    }

    fn has_cached(&self, key: &Key) -> bool {
        if self.settings.cache_bytes == 0 {
            return false;
        }
        let (state, now) = self.carrier.lock_now();
        state.links.cache.holds(now, key)
    }

    fn lose_join(&self, partition: PartitionId, join: JoinNumber) {
        let (mut state, now) = self.carrier.lock_now();
        let CarrierState { links, handler, .. } = &mut *state;
        handler.leases.lose_join(partition, join);
        handler.refresh(now, links);
        links.wake_lease_waiters();
    }
}
