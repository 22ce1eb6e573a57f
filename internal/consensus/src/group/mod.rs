//! This server's replica of one partition.

mod contacts;
mod driver;
mod election;
mod loyalty;
mod pace;
mod reign;
mod reshape;
#[cfg(test)]
mod tests;
mod thrift;
mod transfer;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

pub(crate) use contacts::Contacts;
pub(crate) use loyalty::Line;
use loyalty::Loyalty;
use openraft::{
    Instant as _, LogIdOptionExt,
    async_runtime::WatchReceiver,
    errors::{Fatal, RaftError},
    raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest},
};
pub(crate) use pace::preference;
use parking_lot::Mutex;
pub(crate) use reign::{Reign, Seat};
use rimlock_proto::{PartitionId, ServerId, v1};
use tokio::{sync::watch, time::Instant};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Log,
    atlas::Atlas,
    cell::Context,
    life::Life,
    peer::Network,
    raft::{self, LogId, Raft, Types, Vote},
    store::{Ballot, Generations, LogStore, State},
    wire::malformed,
};

pub(crate) struct Group {
    pub partition: PartitionId,
    pub raft: Raft,
    pub generations: Generations,
    pub life: Arc<Life>,
    pub atlas: Arc<Atlas>,
    /// Cancelled when the server stops, or gives this replica up.
    pub stop: CancellationToken,
    /// Whatever may still write to the replica's keys.
    pub writers: TaskTracker,
    server: ServerId,
    log: LogStore,
    /// The version of the last map under which this replica, as master, found its move complete.
    moved: AtomicU64,
    seat: Arc<Seat>,
    ballot: watch::Receiver<Ballot>,
    /// The latest term whose election both the host and the machine have heard of.
    settled: watch::Sender<u64>,
    contacts: Arc<Contacts>,
    /// What a master has said since the last tick.
    heard: Mutex<Option<Word>>,
    caught_up: AtomicBool,
    /// Whether this replica has voted in an election that may yet give a master.
    electing: AtomicBool,
    loyalty: Mutex<Loyalty>,
}

/// A master's vote, and what it said was committed.
#[derive(Clone, Copy)]
struct Word {
    vote: Vote,
    committed: Option<LogId>,
}

/// What the driver needs of openraft's metrics.
struct View {
    leads: bool,
    has_quorum: bool,
    committed: Option<LogId>,
    applied: Option<LogId>,
    checkpoint: Option<LogId>,
}

impl Group {
    pub async fn start(context: &Arc<Context>, partition: PartitionId) -> io::Result<Arc<Self>> {
        let Context { disk, life, atlas, .. } = &**context;
        let seat = Arc::new(Seat::new(context.host.open(partition)));
        let log = LogStore::open(disk.clone(), partition).await?;
        let writers = TaskTracker::new();
        let state =
            State::open(disk.clone(), partition, seat.clone(), atlas.clone(), writers.token())
                .await?;
        let (generations, unsaved_bytes) = (state.generations.clone(), state.unsaved_bytes.clone());
        let (ballot, contacts) = (log.ballot(), Arc::<Contacts>::default());
        let network = Network {
            partition,
            server: disk.server,
            links: context.links.clone(),
            contacts: contacts.clone(),
            life: life.clone(),
        };
        let settings = Arc::new(raft::settings().validate().map_err(io::Error::other)?);
        let raft = Raft::new(disk.server.0, settings, network, log.clone(), state).await;
        let group = Arc::new(Self {
            partition,
            raft: raft.map_err(io::Error::other)?,
            generations,
            life: life.clone(),
            server: disk.server,
            atlas: atlas.clone(),
            stop: life.stop.child_token(),
            writers,
            log,
            moved: AtomicU64::new(0),
            seat,
            ballot,
            contacts,
            settled: watch::Sender::new(0),
            heard: Mutex::new(None),
            caught_up: AtomicBool::new(false),
            electing: AtomicBool::new(false),
            loyalty: Mutex::default(),
        });
        let driver = driver::Driver::new(group.clone(), context.clone(), unsaved_bytes);
        life.tasks.spawn(group.writers.track_future(driver.run()));
        let moving = group.clone();
        life.spawn(async move { _ = moving.stop.run_until_cancelled(moving.reshape()).await });
        Ok(group)
    }

    /// Stops this replica alone. Once this ends, no more writes to its keys enter the disk's queue.
    pub async fn retire(&self) {
        self.stop.cancel();
        self.writers.close();
        self.writers.wait().await;
    }

    /// The reign in which this replica serves as master, with a majority behind it.
    pub fn reign(&self) -> Option<Reign> {
        self.seat.reign().filter(|_| self.view().is_ok_and(|view| view.has_quorum))
    }

    pub fn moved(&self) -> u64 {
        self.moved.load(Relaxed)
    }

    fn preference(&self) -> Vec<ServerId> {
        preference(&self.atlas.map(), self.partition)
    }

    /// Ends once the checkpoint has all that is committed now.
    pub async fn checkpoint(&self) -> Result<(), Fatal<Types>> {
        let committed = self.raft.with_raft_state(|state| state.local_committed().copied()).await?;
        while self.view()?.checkpoint < committed {
            self.raft.trigger().snapshot().await?;
            tokio::time::sleep(pace::TICK).await;
        }
        Ok(())
    }

    pub fn vote(&self) -> Option<Vote> {
        self.ballot.borrow().vote
    }

    pub fn is_caught_up(&self) -> bool {
        self.caught_up.load(Relaxed)
    }

    /// Refuses a message that claims to come from this very server.
    pub fn foreign(&self, vote: Vote) -> io::Result<Vote> {
        if vote.leader_id.voted_for == self.server.0 {
            return Err(malformed("its sender has this server's id"));
        }
        Ok(vote)
    }

    /// Notes a master's message as it arrives, since the answer may have to wait for the disk.
    pub fn hear(
        &self,
        request: AppendEntriesRequest<Types>,
        line: &Line,
    ) -> io::Result<AppendEntriesRequest<Types>> {
        if Some(self.foreign(request.vote)?) >= self.vote() {
            *self.heard.lock() =
                Some(Word { vote: request.vote, committed: request.leader_commit });
            self.loyalty.lock().hear(Instant::now(), line);
        }
        Ok(request)
    }

    /// Has openraft take a new master's vote by itself, before any of that master's entries.
    ///
    /// openraft sends the answers that wait for the disk in order. A heartbeat that came with the first
    /// entries would wait for the vote, and so for their sync, and the master would send no other.
    pub async fn accept_master(&self, vote: Vote) -> Result<(), RaftError<Types>> {
        if Some(vote) > self.vote() {
            let empty = AppendEntriesRequest {
                vote,
                prev_log_id: None,
                entries: Vec::new(),
                leader_commit: None,
            };
            // The master's own request gets the same refusal, if there is one.
            self.raft.append_entries(empty).await?.ok();
        }
        Ok(())
    }

    /// Says whether the master has just hung up. If so, this replica is now free to vote.
    async fn is_deserted(&self) -> Result<bool, Fatal<Types>> {
        let deserted = self.loyalty.lock().end_if_hung_up(Instant::now());
        let Some(vote) = self.vote().filter(|vote| deserted && vote.committed) else {
            return Ok(false);
        };
        // A transfer is the one way to end openraft's own loyalty. This one names no successor. It
        // counts for the rest of the term, in which `admit` is therefore the only guard.
        let request = TransferLeaderRequest::new(vote, vote.leader_id.voted_for, None);
        Ok(self.raft.handle_transfer_leader(request).await?.is_ok())
    }

    /// Refuses a candidate that must not have this replica's vote.
    pub fn admit(&self, mut request: VoteRequest<Types>) -> io::Result<VoteRequest<Types>> {
        self.foreign(request.vote)?;
        // The message only says that a master asked for the election. A successor campaigns in the
        // term after its master's, so a delayed request does not unseat a later master.
        let asked_by = |master: &Vote| {
            master.committed && master.leader_id.term + 1 == request.vote.leader_id.term
        };
        request.leadership_transfer_from =
            request.leadership_transfer_from.and(self.vote()).filter(asked_by);
        if request.leadership_transfer_from.is_none() && self.loyalty.lock().holds(Instant::now()) {
            return Err(io::Error::other("this replica may still have a master"));
        }
        if request.last_log_id < self.log.floor {
            return Err(io::Error::other("this replica once had more of the log"));
        }
        Ok(request)
    }

    /// As [`admit`](Self::admit), but also refuses to help start an election that would spoil one
    /// which is under way. On slow disks, each would otherwise be overtaken by the next.
    pub fn admit_pre_vote(&self, request: VoteRequest<Types>) -> io::Result<VoteRequest<Types>> {
        // The successor of a master that is leaving has begun its election, or soon will.
        let handing_over = self.life.is_leaving() && self.seat.reign().is_some();
        if self.ballot.borrow().saving || self.electing.load(Relaxed) || handing_over {
            return Err(io::Error::other("an election is under way"));
        }
        self.admit(request)
    }

    fn view(&self) -> Result<View, Fatal<Types>> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        metrics.running_state.clone()?;
        let leads = metrics.state.is_leader();
        let acknowledged =
            metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < contacts::LIVE);
        Ok(View {
            leads,
            has_quorum: leads
                && (acknowledged || metrics.membership_config.voter_ids().eq([self.server.0])),
            committed: metrics.local_committed,
            applied: metrics.last_applied,
            checkpoint: metrics.snapshot,
        })
    }

    /// This replica's part of the cell's status.
    pub fn report(&self) -> Option<v1::ReplicaReport> {
        let view = self.view().ok()?;
        let reign = self.reign().map(|reign| reign.epoch());
        let metrics = self.raft.metrics().borrow_watched().clone();
        let follower = |(&server, matched): (&u64, &Option<LogId>)| v1::FollowerReport {
            server,
            lag: view.committed.next_index().saturating_sub(matched.next_index()),
            in_touch: server == self.server.0 || self.contacts.is_live(ServerId(server)),
        };
        Some(v1::ReplicaReport {
            partition: self.partition.0,
            epoch: reign.map_or(metrics.current_term, |epoch| epoch.0),
            master: reign.is_some(),
            caught_up: self.is_caught_up(),
            entries: metrics.last_log_index.map_or(0, |index| index + 1),
            trimmed: metrics.purged.next_index(),
            followers: metrics.replication.iter().flatten().map(follower).collect(),
            voters: Vec::from_iter(
                (metrics.membership_config.membership().get_joint_config().iter())
                    .map(|ids| v1::Voters { servers: ids.iter().copied().collect() }),
            ),
        })
    }
}
