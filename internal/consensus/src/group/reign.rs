//! One reign of this replica, and the order in which its machine hears of reigns.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use openraft::{
    ReadPolicy,
    errors::{ClientWriteError, ForwardReason, LinearizableReadError, RaftError},
    impls::ProgressResponder,
    raft::linearizable_read::Linearizer,
};
use parking_lot::Mutex;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::Epoch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::{Contacts, Group, thrift::Commit};
use crate::{
    Deposed, Log, MAX_ENTRY_BYTES, Machine,
    life::Life,
    raft::{Data, Raft, Types},
    store::LogStore,
};

/// A machine, and the reign that it is in or about to begin.
pub(crate) struct Seat {
    pub machine: Arc<dyn Machine>,
    /// Held while the machine is told, so that it hears of beginnings and ends in order.
    claim: Mutex<Option<Claim>>,
}

struct Claim {
    reign: Reign,
    begun: bool,
}

impl Seat {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, claim: Mutex::new(None) }
    }

    /// This replica was elected. Its machine leads once it has applied all earlier entries.
    pub(super) fn claim(self: &Arc<Self>, epoch: Epoch, group: &Group) {
        self.vacate();
        let reign = Reign {
            epoch,
            raft: group.raft.clone(),
            log: group.log.clone(),
            over: CancellationToken::new(),
            contacts: group.contacts.clone(),
            life: group.life.clone(),
        };
        group.contacts.record_commit(Commit::default());
        let seat = self.clone();
        *self.claim.lock() = Some(Claim { reign: reign.clone(), begun: false });
        group.life.spawn(async move {
            if reign.within(reign.apply_earlier_entries()).await.is_ok()
                && let Some(claim) =
                    seat.claim.lock().as_mut().filter(|claim| claim.reign.epoch == epoch)
            {
                claim.begun = true;
                seat.machine.lead(Arc::new(reign));
            }
        });
    }

    /// The reign in which the machine leads.
    pub(super) fn reign(&self) -> Option<Reign> {
        self.claim.lock().as_ref().filter(|claim| claim.begun).map(|claim| claim.reign.clone())
    }

    pub fn vacate(&self) {
        self.vacate_before(Epoch(u64::MAX));
    }

    /// Ends the reign, unless it is in `epoch` or later.
    pub fn vacate_before(&self, epoch: Epoch) {
        let mut claim = self.claim.lock();
        if let Some(ended) = claim.take_if(|claim| claim.reign.epoch < epoch) {
            if ended.begun {
                self.machine.step_down();
            }
            ended.reign.over.cancel();
        }
    }
}

#[derive(Clone)]
pub(crate) struct Reign {
    epoch: Epoch,
    raft: Raft,
    log: LogStore,
    over: CancellationToken,
    contacts: Arc<Contacts>,
    life: Arc<Life>,
}

impl Reign {
    /// Gives `Deposed` only once the machine has stepped down. When `work` fails, that is near:
    /// the vote has changed, a transfer has begun, or Raft has stopped.
    pub(super) async fn within(
        &self,
        work: impl Future<Output = Option<()>>,
    ) -> Result<(), Deposed> {
        if self.over.is_cancelled() {
            return Err(Deposed);
        }
        tokio::select! {
            biased;
            Some(()) = work => Ok(()),
            () = self.over.cancelled() => Err(Deposed),
        }
    }

    /// Ends once `map` is committed, and is this server's map.
    pub async fn append_map(&self, map: PartitionMap) -> Result<(), Deposed> {
        self.within(self.write(Data::Map(map))).await
    }

    async fn write(&self, data: Data) -> Option<()> {
        if let Data::Machine(entry) = &data
            && entry.len() > MAX_ENTRY_BYTES
        {
            self.life.fail(format!("the state machine made an entry of {} bytes", entry.len()));
            return None;
        }
        self.log.wait_for_room().await;
        loop {
            let began = Instant::now();
            let (responder, response) = ProgressResponder::complete_only();
            let write = self.raft.write(data.clone()).with_leader(self.epoch.0);
            write.responder(responder).await.ok()?;
            match response.await.ok()? {
                Ok(written) => {
                    let (index, took) = (written.log_id.index, began.elapsed());
                    self.contacts.record_commit(Commit { index, took });
                    return Some(());
                }
                Err(ClientWriteError::ForwardToLeader(refusal))
                    if refusal.reason == ForwardReason::LeaseExpired =>
                {
                    self.ask_quorum().await.map(drop)?;
                }
                Err(_) => return None,
            }
        }
    }

    async fn apply_earlier_entries(&self) -> Option<()> {
        self.ask_quorum().await?.await_ready(&self.raft).await.ok().map(drop)
    }

    /// Has a majority confirm this reign in a fresh round of heartbeats. openraft's lease will not
    /// do, since a follower ends its part of it when the master hangs up, or when it restarts.
    async fn ask_quorum(&self) -> Option<Linearizer<Types>> {
        loop {
            match self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await {
                Ok(read) => {
                    return (read.noop_log_id().leader_id.term == self.epoch.0).then_some(read);
                }
                Err(RaftError::APIError(LinearizableReadError::QuorumNotEnough(_))) => {}
                Err(_) => return None,
            }
        }
    }
}

impl Log for Reign {
    fn epoch(&self) -> Epoch {
        self.epoch
    }

    fn append(&self, entry: Bytes) -> BoxFuture<'static, Result<(), Deposed>> {
        let reign = self.clone();
        Box::pin(async move { reign.within(reign.write(Data::Machine(entry))).await })
    }

    fn confirm(&self) -> BoxFuture<'static, Result<(), Deposed>> {
        let reign = self.clone();
        // This does not wait for committed entries to be applied, which for a map takes a sync.
        // Only the master answers callers, so nobody has heard of an entry that it has not applied.
        Box::pin(async move { reign.within(async { reign.ask_quorum().await.map(drop) }).await })
    }
}
