//! Passing a mastership to another replica.
//!
//! A transfer that fails stops the partition until the followers hold an election, since openraft
//! ends a transfer only by its election timer, which is off. So the successor must be a voter that
//! is caught up and has only just answered.

use std::time::Duration;

use openraft::{LogIdOptionExt, RaftMetrics, async_runtime::WatchReceiver};
use rimlock_proto::ServerId;
use tokio::time::{Instant, sleep, timeout};

use super::replica::Replica;
use crate::raft::{LogId, Types};

/// A successor may lack this many entries. Under load it always lacks those that are in flight.
const MAX_SUCCESSOR_LAG: u64 = 16;
/// A master looks this often, and this many times, for a successor's answer to a fresh heartbeat.
const ANSWER_POLL_INTERVAL: Duration = Duration::from_millis(10);
const ANSWER_POLLS: usize = 20;
/// After this long the followers have elected a master, even if the transfer failed.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(1);
/// A server that takes longer than this to sync an entry is not given a mastership merely to spread
/// the load.
const QUICK_SYNC: Duration = Duration::from_millis(250);

/// Returns the last entry that `server` is known to have synced.
fn matched(metrics: &RaftMetrics<Types>, server: ServerId) -> Option<LogId> {
    *metrics.replication.as_ref()?.get(&server.0)?
}

impl Replica {
    /// Whether `server` could take over from this master at once.
    pub(super) fn can_take_over(&self, server: ServerId) -> bool {
        let membership = self.raft.metrics().borrow_watched().membership_config.clone();
        membership.voter_ids().any(|voter| voter == server.0) && self.keeps_up(server)
    }

    /// Whether `server` answers, is not about to stop, and has nearly all of this master's log.
    pub(super) fn keeps_up(&self, server: ServerId) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let matched = matched(&metrics, server);
        self.contacts.live(server).is_some_and(|contact| contact.caught_up && !contact.leaving)
            && matched.is_some()
            && matched.next_index() + MAX_SUCCESSOR_LAG > metrics.last_log_index.unwrap_or(0)
    }

    /// Gives the mastership to the first of `successors` that answers a fresh heartbeat and can
    /// take over, and waits for the next master. Returns false if none of them could take over.
    pub(super) async fn transfer_to(&self, successors: &[ServerId]) -> bool {
        let term = self.vote().map_or(0, |vote| vote.leader_id.term);
        let asked = Instant::now();
        self.raft.trigger().heartbeat().await.ok();
        for _ in 0..ANSWER_POLLS {
            sleep(ANSWER_POLL_INTERVAL).await;
            let is_ready = |server| {
                self.contacts.live(server).is_some_and(|contact| contact.at >= asked)
                    && self.can_take_over(server)
            };
            if let Some(&successor) = successors.iter().find(|&&server| is_ready(server)) {
                self.raft.trigger().transfer_leader(successor.0).await.ok();
                let partition = self.partition;
                tracing::info!(%partition, "passing the mastership to server {successor}");
                let mut decided_term = self.decided_term.subscribe();
                timeout(TRANSFER_TIMEOUT, decided_term.wait_for(|&now| now > term)).await.ok();
                return true;
            }
        }
        false
    }

    /// Gives the mastership back to the `preferred` server, if that server syncs a blank entry
    /// quickly. With a slow disk there, the partition would stand still for several slow syncs, and
    /// another replica might win the election.
    pub(super) async fn return_to(&self, preferred: ServerId) {
        let sync = async {
            let blank = self.raft.write_blank().await.ok()?.log_id;
            let synced = |metrics: &RaftMetrics<Types>| matched(metrics, preferred) >= Some(blank);
            self.raft.wait(None).metrics(synced, "the successor's sync").await.ok()
        };
        if let Ok(Some(_)) = timeout(QUICK_SYNC, sync).await {
            self.transfer_to(&[preferred]).await;
        }
    }

    /// Returns the other replicas, in the order in which they should take over.
    pub(super) fn successors(&self) -> Vec<ServerId> {
        self.master_preference().into_iter().filter(|&id| id != self.server).collect()
    }

    /// Tries to pass the mastership on, until this replica is not master or no other replica is
    /// left that could take over.
    pub async fn hand_over(&self) {
        let successors = self.successors();
        let is_any_staying = || successors.iter().any(|&server| self.contacts.is_staying(server));
        while !successors.is_empty() && self.status().is_ok_and(|status| status.is_leader) {
            if !self.transfer_to(&successors).await && !is_any_staying() {
                return;
            }
        }
    }
}
