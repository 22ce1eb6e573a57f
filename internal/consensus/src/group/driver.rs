//! The task that keeps one replica's time, and tells the host and the machine of elections.
//!
//! The driver wakes for two things. When the replica's vote changes, it announces a new master, and
//! ends or begins this replica's leadership. At each tick it starts whatever is due: a heartbeat, a
//! campaign, a transfer of the mastership, a checkpoint or a trim.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use openraft::{LogIdOptionExt, errors::Fatal, raft::TransferLeaderRequest};
use rimlock_proto::{Epoch, ServerId};
use tokio::time::{Instant, MissedTickBehavior, interval_at};

use super::{
    election::{ElectionTimer, Incumbent, election_timeout},
    replica::{MasterMessage, RaftStatus, Replica, ReplicaContext},
    timers::{
        CatchUpTimer, HEARTBEAT_TICKS, IsolationTimer, ReturnTimer, StallTimer, TICK, TrimTimer,
    },
};
use crate::{
    meters::ReplicaMeters,
    raft::{Types, Vote},
};

/// The argument with which openraft begins an election by a pre-vote.
const WITH_PRE_VOTE: bool = true;

pub(super) struct Driver {
    replica: Arc<Replica>,
    context: Arc<ReplicaContext>,
    meters: ReplicaMeters,
    /// The latest term whose master the host has been told of. Elections begin with term 1.
    announced_term: u64,
    election: ElectionTimer,
    catch_up: CatchUpTimer,
    isolation: IsolationTimer,
    /// The partition's preferred master, unless that is this server.
    preferred: Option<ServerId>,
    return_to_preferred: ReturnTimer,
    stall: StallTimer,
    trim: TrimTimer,
}

impl Driver {
    pub fn new(replica: Arc<Replica>, context: Arc<ReplicaContext>) -> Self {
        Self {
            meters: ReplicaMeters::new(&context.config, replica.partition),
            replica,
            context,
            announced_term: 0,
            election: ElectionTimer::default(),
            catch_up: CatchUpTimer::default(),
            isolation: IsolationTimer::default(),
            preferred: None,
            return_to_preferred: ReturnTimer::default(),
            stall: StallTimer::default(),
            trim: TrimTimer::default(),
        }
    }

    /// Runs until the replica is told to stop or fails, and then stops the machine and openraft.
    pub async fn run(mut self) {
        let replica = self.replica.clone();
        let drive = replica.stop.run_until_cancelled(self.drive());
        if let Some(Some(Err(fatal))) = replica.lifecycle.run(drive).await {
            replica.lifecycle.fail(format!("partition {} has failed: {fatal}", replica.partition));
        }
        replica.machine.step_down();
        replica.caught_up.store(false, Relaxed);
        self.meters.has_master.set(0);
        self.meters.is_master.set(0);
        self.meters.lag.set(0);
        self.context.host.close(replica.partition);
        replica.raft.shutdown().await.ok();
    }

    async fn drive(&mut self) -> Result<(), Fatal<Types>> {
        let mut vote_state = self.replica.vote_state.clone();
        // All of a server's replicas tick together, so that their heartbeats travel together.
        let first_tick = self.context.first_tick;
        let mut ticks = interval_at(first_tick, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut last_heartbeat_period = 0;
        loop {
            tokio::select! {
                biased;
                Ok(()) = vote_state.changed() => {
                    let vote = vote_state.borrow_and_update().vote;
                    self.on_vote(vote.expect("the vote state changes only when a vote is saved"));
                }
                _ = ticks.tick() => {
                    let tick_number = first_tick.elapsed().div_duration_f64(TICK) as u64;
                    let heartbeat_period = tick_number / HEARTBEAT_TICKS;
                    let is_heartbeat_due = heartbeat_period != last_heartbeat_period;
                    last_heartbeat_period = heartbeat_period;
                    self.tick(is_heartbeat_due).await?;
                }
            }
        }
    }

    /// Acts on a vote that this replica is saving, or that came in a master's message.
    ///
    /// The vote that was found on the disk at the start never comes here. So a restarted master
    /// does not resume its leadership, and each epoch begins at most once.
    fn on_vote(&mut self, vote: Vote) {
        let replica = self.replica.clone();
        let epoch = Epoch(vote.leader_id.term);
        if vote.committed {
            self.election.reset();
        } else {
            self.election.record_vote(epoch.0);
        }
        replica.electing.store(self.election.is_under_way(), Relaxed);
        let is_new_master = vote.committed && epoch.0 > self.announced_term;
        // The host is told first, so that a machine which steps down can already name its
        // successor.
        if is_new_master {
            self.announce_master(epoch, ServerId(vote.leader_id.voted_for));
        }
        replica.machine.step_down_if_before(epoch);
        if is_new_master {
            if vote.leader_id.voted_for == replica.server.0 {
                replica.begin_leadership(epoch);
            }
            replica.decided_term.send_replace(epoch.0);
        }
    }

    fn announce_master(&mut self, epoch: Epoch, master: ServerId) {
        let partition = self.replica.partition;
        self.announced_term = epoch.0;
        self.meters.master_changes.increment(1);
        if let Some(address) = self.context.maps.newest().address(master) {
            tracing::info!(%partition, epoch = epoch.0, "{address} is master");
            self.context.host.elected(partition, epoch, address);
        }
    }

    async fn tick(&mut self, is_heartbeat_due: bool) -> Result<(), Fatal<Types>> {
        let replica = self.replica.clone();
        // A message is stale if this replica has voted in a later term since it came.
        let is_current = |message: &MasterMessage| Some(message.vote) >= replica.vote();
        let message = replica.master_message.lock().take().filter(is_current);
        // The vote state alone would not always show a master. After a restart the vote may be the
        // same as before, and on a stalled disk the vote cannot change.
        if let Some(message) = message {
            self.on_vote(message.vote);
        }
        let status = replica.status()?;
        let serving = status.has_quorum && replica.machine.leadership().is_some();

        if status.is_leader {
            self.election.reset();
            if is_heartbeat_due {
                replica.raft.trigger().heartbeat().await?;
            }
        } else {
            if message.is_none() && self.count_silent_tick() {
                replica.raft.trigger().elect(WITH_PRE_VOTE).await?;
            }
            if self.end_stickiness_if_stream_closed().await? {
                self.election.skip_stickiness();
            }
        }
        replica.electing.store(self.election.is_under_way(), Relaxed);
        let is_isolated = status.is_leader && !status.has_quorum;
        replica.contacts.set_muted(self.isolation.tick(is_isolated));

        self.transfer_if_due(&status, serving);
        self.checkpoint_and_trim_if_due(&status).await?;
        self.publish_progress(&status, serving, message);
        Ok(())
    }

    /// Counts a tick in which this follower has heard from no master. Says whether to campaign.
    fn count_silent_tick(&mut self) -> bool {
        let replica = &self.replica;
        let vote_state = *replica.vote_state.borrow();
        if vote_state.saving {
            self.election.tick_saving();
            return false;
        }
        let master = self.master();
        let preference = replica.master_preference();
        let candidates = preference.iter().filter(|&&server| Some(server) != master);
        let ahead = candidates.take_while(|&&server| server != replica.server).count();
        let incumbent = if vote_state.vote.is_none() || preference == [replica.server] {
            Incumbent::Impossible
        } else {
            Incumbent::Possible
        };
        self.election.tick(election_timeout(ahead, incumbent))
            && !replica.lifecycle.is_leaving()
            && !replica.log.is_below_floor()
    }

    /// Frees this follower to vote if its master's stream has just closed, and says whether it did.
    async fn end_stickiness_if_stream_closed(&self) -> Result<bool, Fatal<Types>> {
        let has_ended = self.replica.stickiness.lock().end_if_stream_closed(Instant::now());
        let Some(vote) = self.replica.vote().filter(|vote| has_ended && vote.committed) else {
            return Ok(false);
        };
        // A transfer is the only way to end openraft's own leader lease, so openraft is told of one
        // that names no successor. It counts for the rest of the term, during which
        // `Replica::admit_vote` alone keeps this follower from helping to depose a live master.
        let request = TransferLeaderRequest::new(vote, vote.leader_id.voted_for, None);
        Ok(self.replica.raft.handle_transfer_leader(request).await?.is_ok())
    }

    /// Passes the mastership on if this server's disk has stalled, or if the preferred master has
    /// been able to take over for long enough. `serving` says whether this replica works as master.
    fn transfer_if_due(&mut self, status: &RaftStatus, serving: bool) {
        let replica = self.replica.clone();
        let first = replica.master_preference().first().copied();
        let preferred = first.filter(|&server| server != replica.server);
        if self.preferred != preferred {
            self.preferred = preferred;
            self.return_to_preferred = ReturnTimer::default();
        }
        let ready = preferred.filter(|&server| serving && replica.can_take_over(server));
        let is_return_due = self.return_to_preferred.tick(ready.is_some());
        let committed = if serving { status.committed.index() } else { None };
        let lifecycle = &self.context.lifecycle;
        if self.stall.tick(replica.log.synced_index(), committed) {
            let partition = replica.partition;
            tracing::warn!(%partition, "this server's disk has stalled, so it passes the mastership on");
            lifecycle.spawn(async move { _ = replica.transfer_to(&replica.successors()).await });
        } else if is_return_due && let Some(preferred) = ready {
            lifecycle.spawn(async move { replica.return_to(preferred).await });
        }
    }

    async fn checkpoint_and_trim_if_due(
        &mut self,
        status: &RaftStatus,
    ) -> Result<(), Fatal<Types>> {
        let config = &self.context.config;
        let replica = &self.replica;
        let unsaved = status.applied.next_index().saturating_sub(status.checkpoint.next_index());
        if unsaved >= config.checkpoint_entries.max(1)
            || (unsaved > 0 && replica.unsaved_bytes.load(Relaxed) >= config.checkpoint_bytes)
        {
            replica.raft.trigger().snapshot().await?;
        }
        let is_pinned = replica.contacts.is_log_pinned();
        if let Some(index) = self.trim.tick(status.checkpoint.index(), is_pinned) {
            replica.raft.trigger().purge_log(index).await?;
        }
        Ok(())
    }

    /// Works out whether the replica is caught up, and sets the replica's gauges.
    fn publish_progress(
        &mut self,
        status: &RaftStatus,
        serving: bool,
        message: Option<MasterMessage>,
    ) {
        // Only a working master knows how much is committed.
        let committed =
            if serving { status.committed } else { message.and_then(|message| message.committed) };
        let caught_up = self.catch_up.tick(committed.index(), status.applied.index());
        self.replica.caught_up.store(caught_up, Relaxed);
        if committed.is_some() {
            let lag = committed.next_index().saturating_sub(status.applied.next_index());
            self.meters.lag.set(lag as f64);
        }
        let following = !status.is_leader && self.master().is_some() && !self.election.is_overdue();
        self.meters.has_master.set(u8::from(serving || following));
        self.meters.is_master.set(u8::from(serving));
    }

    /// Returns the master of the present term, if that master has been announced since the start.
    fn master(&self) -> Option<ServerId> {
        let vote = self.replica.vote().filter(|vote| vote.committed)?;
        (vote.leader_id.term == self.announced_term).then_some(ServerId(vote.leader_id.voted_for))
    }
}
