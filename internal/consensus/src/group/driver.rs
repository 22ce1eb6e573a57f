//! The task that keeps one replica's time, and tells the host and the machine of elections.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use openraft::{LogIdOptionExt, errors::Fatal};
use rimlock_proto::{Epoch, ServerId};
use tokio::time::{MissedTickBehavior, interval_at};

use super::{
    Group,
    election::Election,
    pace::{HEARTBEAT_TICKS, Homing, Isolation, Progress, Stall, TICK, Trimming},
};
use crate::{
    cell::Context,
    meters::GroupMeters,
    raft::{Types, Vote},
};

pub(super) struct Driver {
    group: Arc<Group>,
    context: Arc<Context>,
    meters: GroupMeters,
    unsaved_bytes: Arc<AtomicU64>,
    /// The latest term whose master the host was told of.
    announced: u64,
    election: Election,
    progress: Progress,
    isolation: Isolation,
    /// The preferred master, unless that is this server.
    home: Option<ServerId>,
    homing: Homing,
    stall: Stall,
    trimming: Trimming,
}

impl Driver {
    pub fn new(group: Arc<Group>, context: Arc<Context>, unsaved_bytes: Arc<AtomicU64>) -> Self {
        Self {
            meters: GroupMeters::new(&context.config, group.partition),
            group,
            context,
            unsaved_bytes,
            announced: 0,
            election: Election::default(),
            progress: Progress::default(),
            isolation: Isolation::default(),
            home: None,
            homing: Homing::default(),
            stall: Stall::default(),
            trimming: Trimming::default(),
        }
    }

    /// Runs until the replica is told to stop, and then stops it.
    pub async fn run(mut self) {
        let group = self.group.clone();
        let drive = group.stop.run_until_cancelled(self.drive());
        if let Some(Some(Err(fatal))) = group.life.run(drive).await {
            group.life.fail(format!("partition {} has failed: {fatal}", group.partition));
        }
        group.seat.vacate();
        group.caught_up.store(false, Relaxed);
        self.meters.has_master.set(0);
        self.meters.is_master.set(0);
        self.meters.lag.set(0);
        self.context.host.close(group.partition);
        group.raft.shutdown().await.ok();
    }

    async fn drive(&mut self) -> Result<(), Fatal<Types>> {
        let mut ballot = self.group.ballot.clone();
        // All of a server's groups tick together, so that their heartbeats travel together.
        let origin = self.context.origin;
        let mut ticks = interval_at(origin, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut last_beat = 0;
        loop {
            tokio::select! {
                biased;
                Ok(()) = ballot.changed() => {
                    let vote = ballot.borrow_and_update().vote;
                    self.voted(vote.unwrap_or(Vote::new(0, 0)));
                }
                _ = ticks.tick() => {
                    let beat = origin.elapsed().div_duration_f64(TICK) as u64 / HEARTBEAT_TICKS;
                    self.tick(std::mem::replace(&mut last_beat, beat) != beat).await?;
                }
            }
        }
    }

    /// Takes a vote that is being saved, or one from another server. It is never given the vote
    /// that was found on the disk, so no reign is ever resumed.
    fn voted(&mut self, vote: Vote) {
        let group = self.group.clone();
        let epoch = Epoch(vote.leader_id.term);
        if vote.committed {
            self.election.reset();
        } else {
            self.election.join(epoch.0);
        }
        group.electing.store(self.election.is_under_way(), Relaxed);
        // First, so that a machine which steps down can already name its successor.
        let news = self.announce(vote);
        group.seat.vacate_before(epoch);
        if news && vote.leader_id.voted_for == group.server.0 {
            group.seat.claim(epoch, &group);
        }
        if news {
            group.settled.send_replace(epoch.0);
        }
    }

    fn announce(&mut self, vote: Vote) -> bool {
        let (partition, term) = (self.group.partition, vote.leader_id.term);
        if !vote.committed || term <= self.announced {
            return false;
        }
        self.announced = term;
        self.meters.master_changes.increment(1);
        if let Some(master) = self.context.atlas.map().address(ServerId(vote.leader_id.voted_for)) {
            tracing::info!(%partition, epoch = term, "{master} is master");
            self.context.host.elected(partition, Epoch(term), master);
        }
        true
    }

    async fn tick(&mut self, beat: bool) -> Result<(), Fatal<Types>> {
        let group = self.group.clone();
        let trigger = group.raft.trigger();
        // This replica may have voted in a later term since its master spoke.
        let heard = group.heard.lock().take().filter(|word| Some(word.vote) >= group.vote());
        // The ballot may not change after a restart, and on a stalled disk it cannot.
        if let Some(word) = heard {
            self.voted(word.vote);
        }
        let view = group.view()?;
        let serving = view.has_quorum && group.seat.reign().is_some();

        if view.leads {
            self.election.reset();
            if beat {
                trigger.heartbeat().await?;
            }
        } else {
            if self.follow(heard.is_some()) {
                trigger.elect(true).await?;
            }
            if group.is_deserted().await? {
                self.election.hasten();
            }
        }
        group.electing.store(self.election.is_under_way(), Relaxed);
        group.contacts.mute(self.isolation.tick(view.leads && !view.has_quorum));

        self.give_way(serving, view.committed.index());

        let config = &self.context.config;
        let unsaved = view.applied.next_index().saturating_sub(view.checkpoint.next_index());
        if unsaved >= config.checkpoint_entries.max(1)
            || (unsaved > 0 && self.unsaved_bytes.load(Relaxed) >= config.checkpoint_bytes)
        {
            trigger.snapshot().await?;
        }
        if let Some(index) =
            self.trimming.tick(view.checkpoint.index(), group.contacts.is_log_held())
        {
            trigger.purge_log(index).await?;
        }

        let committed =
            if serving { view.committed } else { heard.and_then(|word| word.committed) };
        let caught_up = self.progress.tick(committed.index(), view.applied.index());
        group.caught_up.store(caught_up, Relaxed);
        if committed.is_some() {
            self.meters
                .lag
                .set(committed.next_index().saturating_sub(view.applied.next_index()) as f64);
        }
        let following = !view.leads && self.master().is_some() && !self.election.is_overdue();
        self.meters.has_master.set(u8::from(serving || following));
        self.meters.is_master.set(u8::from(serving));
        Ok(())
    }

    /// Passes the mastership on if the preferred server is fit for it, or this disk has stalled.
    fn give_way(&mut self, serving: bool, committed: Option<u64>) {
        let group = self.group.clone();
        let home = group.preference().first().copied().filter(|&home| home != group.server);
        if std::mem::replace(&mut self.home, home) != home {
            self.homing = Homing::default();
        }
        let fit_home = home.filter(|&home| serving && group.is_fit(home));
        let home_is_due = self.homing.tick(fit_home.is_some());
        if self.stall.tick(group.log.synced(), committed.filter(|_| serving)) {
            let partition = group.partition;
            tracing::warn!(%partition, "this server's disk has stalled, so it passes the mastership on");
            self.context.life.spawn(async move { _ = group.pass_on(&group.heirs()).await });
        } else if let Some(home) = fit_home.filter(|_| home_is_due) {
            self.context.life.spawn(async move { group.return_to(home).await });
        }
    }

    /// The master of the present term, if it has shown itself since this server started.
    fn master(&self) -> Option<ServerId> {
        let vote = self.group.vote().filter(|vote| vote.committed)?;
        (vote.leader_id.term == self.announced).then_some(ServerId(vote.leader_id.voted_for))
    }

    /// A follower's tick. Says whether to campaign.
    fn follow(&mut self, heard: bool) -> bool {
        let group = &self.group;
        let ballot = *group.ballot.borrow();
        if heard {
            return false;
        }
        if ballot.saving {
            self.election.tick_saving();
            return false;
        }
        let (master, preference) = (self.master(), group.preference());
        let rivals = preference.iter().filter(|&&server| Some(server) != master);
        let turn = rivals.take_while(|&&server| server != group.server).count();
        let fresh = ballot.vote.is_none() || preference == [group.server];
        self.election.tick(Election::patience(turn, fresh))
            && !group.life.is_leaving()
            && !group.log.is_below_floor()
    }
}
