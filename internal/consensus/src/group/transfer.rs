//! Passing a mastership on.
//!
//! A transfer that fails stops the partition until the followers hold an election, since openraft
//! ends one only by its election timer, which is off. So the successor must be a voter that is
//! caught up and has only just answered.

use std::time::Duration;

use openraft::{LogIdOptionExt, RaftMetrics, async_runtime::WatchReceiver};
use rimlock_proto::ServerId;
use tokio::time::{Instant, sleep, timeout};

use super::Group;
use crate::raft::{LogId, Types};

/// Entries that a successor may lack. Under load it always lacks those in flight.
const MAX_SUCCESSOR_LAG: u64 = 16;
const ANSWER_WAIT: Duration = Duration::from_millis(10);
const ANSWER_WAITS: usize = 20;
/// The other followers have elected somebody by then, even if the transfer failed.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(1);
/// A server that takes longer to sync an entry is not given a mastership merely to spread the load.
const QUICK_SYNC: Duration = Duration::from_millis(250);

/// The last entry that `server` is known to have synced.
fn matched(metrics: &RaftMetrics<Types>, server: ServerId) -> Option<LogId> {
    *metrics.replication.as_ref()?.get(&server.0)?
}

impl Group {
    /// Whether `server` could take over from this master at once.
    pub(super) fn is_fit(&self, server: ServerId) -> bool {
        let membership = self.raft.metrics().borrow_watched().membership_config.clone();
        membership.voter_ids().any(|voter| voter == server.0) && self.keeps_up(server)
    }

    /// Whether `server` answers, means to stay, and has nearly all of this master's log.
    pub(super) fn keeps_up(&self, server: ServerId) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let matched = matched(&metrics, server);
        self.contacts.live(server).is_some_and(|contact| contact.caught_up && !contact.leaving)
            && matched.is_some()
            && matched.next_index() + MAX_SUCCESSOR_LAG > metrics.last_log_index.unwrap_or(0)
    }

    /// Gives the mastership to the first of `heirs` that is fit, and waits for the next master.
    /// Says whether any was fit.
    pub(super) async fn pass_on(&self, heirs: &[ServerId]) -> bool {
        let term = self.vote().map_or(0, |vote| vote.leader_id.term);
        let asked = Instant::now();
        self.raft.trigger().heartbeat().await.ok();
        for _ in 0..ANSWER_WAITS {
            sleep(ANSWER_WAIT).await;
            let answered = |heir| self.contacts.live(heir).is_some_and(|heard| heard.at >= asked);
            if let Some(heir) = heirs.iter().find(|&&heir| answered(heir) && self.is_fit(heir)) {
                self.raft.trigger().transfer_leader(heir.0).await.ok();
                let mut settled = self.settled.subscribe();
                timeout(TRANSFER_TIMEOUT, settled.wait_for(|&now| now > term)).await.ok();
                return true;
            }
        }
        false
    }

    /// Gives the mastership back to the preferred server, `home`, if its disk is quick now. The
    /// partition would otherwise stand still for several slow syncs, and another might win the vote.
    pub(super) async fn return_to(&self, home: ServerId) {
        let sync = async {
            let blank = self.raft.write_blank().await.ok()?.log_id;
            let synced = |metrics: &RaftMetrics<Types>| matched(metrics, home) >= Some(blank);
            self.raft.wait(None).metrics(synced, "the successor's sync").await.ok()
        };
        if let Ok(Some(_)) = timeout(QUICK_SYNC, sync).await {
            self.pass_on(&[home]).await;
        }
    }

    /// The other replicas, in the order in which they should take over.
    pub(super) fn heirs(&self) -> Vec<ServerId> {
        self.preference().into_iter().filter(|&id| id != self.server).collect()
    }

    /// Ends once this replica is not master, or nobody could take over.
    pub async fn hand_over(&self) {
        let heirs = self.heirs();
        let may_take = |&heir| self.contacts.live(heir).is_some_and(|contact| !contact.leaving);
        while !heirs.is_empty() && self.view().is_ok_and(|view| view.leads) {
            if !self.pass_on(&heirs).await && !heirs.iter().any(may_take) {
                return;
            }
        }
    }
}
