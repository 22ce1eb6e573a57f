//! The [`Log`] through which a master appends entries and has itself confirmed, during one epoch.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use openraft::{
    ReadPolicy,
    errors::{ClientWriteError, ForwardReason, LinearizableReadError, RaftError},
    impls::ProgressResponder,
    raft::linearizable_read::Linearizer,
};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::Epoch;
use tokio::time::Instant;

use crate::{
    lifecycle::Lifecycle,
    machine::{Deposed, Log, MAX_ENTRY_BYTES},
    peer::Contacts,
    raft::{EntryData, Types},
    store::{Leadership, LogStore, Raft},
};

#[derive(Clone)]
pub(crate) struct LeaderLog {
    pub(super) leadership: Leadership,
    pub(super) raft: Raft,
    pub(super) log: LogStore,
    pub(super) contacts: Arc<Contacts>,
    pub(super) lifecycle: Arc<Lifecycle>,
}

impl LeaderLog {
    /// Runs `work` until it gives `Some`, or until the leadership ends.
    ///
    /// A caller is told `Deposed` only once the machine has stepped down. So if `work` gives
    /// `None`, this function waits for the leadership to end. That end is near, because `work`
    /// fails only when the vote has changed, a transfer has begun, or Raft has stopped.
    pub(super) async fn while_leading(
        &self,
        work: impl Future<Output = Option<()>>,
    ) -> Result<(), Deposed> {
        if self.leadership.ended.is_cancelled() {
            return Err(Deposed);
        }
        tokio::select! {
            biased;
            Some(()) = work => Ok(()),
            () = self.leadership.ended.cancelled() => Err(Deposed),
        }
    }

    /// Ends once `map` is committed, and has become this server's map.
    pub async fn append_map(&self, map: PartitionMap) -> Result<(), Deposed> {
        self.while_leading(self.write(EntryData::Map(map))).await
    }

    /// Logs `data`, and ends once it is applied here. Returns `None` if this master cannot go on.
    async fn write(&self, data: EntryData) -> Option<()> {
        if let EntryData::Machine(entry) = &data
            && entry.len() > MAX_ENTRY_BYTES
        {
            let cause = format!("the state machine made an entry of {} bytes", entry.len());
            self.lifecycle.fail(cause);
            return None;
        }
        self.log.wait_for_room().await;
        loop {
            let began = Instant::now();
            let (responder, response) = ProgressResponder::complete_only();
            let write = self.raft.write(data.clone()).with_leader(self.epoch().0);
            write.responder(responder).await.ok()?;
            match response.await.ok()? {
                Ok(written) => {
                    let index = written.log_id.index;
                    self.contacts.spare_followers.record_commit(index, began.elapsed());
                    return Some(());
                }
                // openraft takes no write from a leader that a majority has not answered lately.
                // The write waits through that loss of quorum, and is then tried again.
                Err(ClientWriteError::ForwardToLeader(refusal))
                    if refusal.reason == ForwardReason::LeaseExpired =>
                {
                    self.ask_quorum().await.map(drop)?;
                }
                Err(_) => return None,
            }
        }
    }

    /// Ends once the machine has applied every entry of earlier epochs that will ever commit.
    pub(super) async fn apply_earlier_entries(&self) -> Option<()> {
        self.ask_quorum().await?.await_ready(&self.raft).await.ok().map(drop)
    }

    /// Has a majority confirm this master in a fresh round of heartbeats. Returns `None` if the
    /// replica no longer leads in this epoch.
    ///
    /// openraft's leader lease cannot stand in for the round. A follower ends its part of that
    /// lease when the master's stream closes, and when the follower restarts.
    async fn ask_quorum(&self) -> Option<Linearizer<Types>> {
        loop {
            match self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await {
                Ok(read) => {
                    return (read.noop_log_id().leader_id.term == self.epoch().0).then_some(read);
                }
                Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {}
                Err(_) => return None,
            }
        }
    }
}

impl Log for LeaderLog {
    fn epoch(&self) -> Epoch {
        self.leadership.epoch
    }

    fn append(&self, entry: Bytes) -> BoxFuture<'static, Result<(), Deposed>> {
        let log = self.clone();
        Box::pin(async move { log.while_leading(log.write(EntryData::Machine(entry))).await })
    }

    fn confirm(&self) -> BoxFuture<'static, Result<(), Deposed>> {
        let log = self.clone();
        // A confirmation does not wait for committed entries to be applied, which for a map takes a
        // sync. Only the master answers callers, so no caller has been told of an entry that the
        // master has not applied.
        Box::pin(async move { log.while_leading(async { log.ask_quorum().await.map(drop) }).await })
    }
}
