//! The state of one replica, which its tasks and the server's services share.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
};

use openraft::{Instant as _, LogIdOptionExt, async_runtime::WatchReceiver, errors::Fatal};
use parking_lot::Mutex;
use rimlock_proto::{Epoch, PartitionId, ServerId, v1};
use tokio::{sync::watch, time::Instant};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{leader_log::LeaderLog, stickiness::Stickiness, timers::TICK};
use crate::{
    config::Config,
    disk::Disk,
    lifecycle::Lifecycle,
    machine::{Host, Log},
    peer::{Contacts, LIVENESS_TIMEOUT, Network, PeerLinks},
    placement,
    raft::{self, LogId, Types, Vote},
    store::{
        Generations, HostedMachine, Leadership, LogStore, MapStore, Raft, StateMachineStore,
        VoteState,
    },
};

/// What all the replicas of a server share.
pub(crate) struct ReplicaContext {
    pub config: Config,
    pub maps: Arc<MapStore>,
    pub host: Arc<dyn Host>,
    pub disk: Arc<Disk>,
    pub links: Arc<PeerLinks>,
    pub lifecycle: Arc<Lifecycle>,
    /// The time from which all replicas count their ticks, so that they tick together.
    pub first_tick: Instant,
}

/// This server's replica of one partition.
pub(crate) struct Replica {
    pub partition: PartitionId,
    pub raft: Raft,
    /// Where an arriving snapshot is staged.
    pub generations: Generations,
    pub lifecycle: Arc<Lifecycle>,
    pub maps: Arc<MapStore>,
    /// The token that is cancelled when the server stops, or gives this replica up.
    pub stop: CancellationToken,
    /// Tracks everything that may still write to the replica's keys on the disk.
    pub writers: TaskTracker,
    /// This replica's own server.
    pub(super) server: ServerId,
    pub(super) log: LogStore,
    /// See [`reconfigured_map_version`](Self::reconfigured_map_version).
    pub(super) reconfigured_map_version: AtomicU64,
    pub(super) machine: Arc<HostedMachine>,
    pub(super) vote_state: watch::Receiver<VoteState>,
    /// The latest term whose master both the host and the machine have been told of.
    pub(super) decided_term: watch::Sender<u64>,
    pub(super) contacts: Arc<Contacts>,
    /// The last message from a master since the last tick. The driver takes it at each tick.
    pub(super) master_message: Mutex<Option<MasterMessage>>,
    pub(super) caught_up: AtomicBool,
    /// Whether this replica has voted in an election that may yet give a master.
    pub(super) electing: AtomicBool,
    pub(super) stickiness: Mutex<Stickiness>,
    /// The size of the entries that have been applied since the last checkpoint.
    pub(super) unsaved_bytes: Arc<AtomicU64>,
}

/// What the driver needs to know of a master's entries or heartbeat.
#[derive(Clone, Copy)]
pub(super) struct MasterMessage {
    pub vote: Vote,
    /// The last entry that the master said was committed.
    pub committed: Option<LogId>,
}

/// The part of openraft's metrics on which this crate acts.
pub(super) struct RaftStatus {
    /// Whether openraft takes this replica for the leader, which it may do without a quorum.
    pub is_leader: bool,
    /// Whether this replica is the leader, and a majority has answered it lately.
    pub has_quorum: bool,
    pub committed: Option<LogId>,
    pub applied: Option<LogId>,
    /// The last entry whose effect is in the checkpoint.
    pub checkpoint: Option<LogId>,
}

impl Replica {
    /// Loads the replica from the disk into a new machine, and starts openraft.
    pub(super) async fn open(context: &ReplicaContext, partition: PartitionId) -> io::Result<Self> {
        let ReplicaContext { disk, lifecycle, maps, .. } = context;
        let machine = Arc::new(HostedMachine::new(context.host.open(partition)));
        let log = LogStore::open(disk.clone(), partition).await?;
        let writers = TaskTracker::new();
        let in_use = writers.token();
        let store =
            StateMachineStore::open(disk.clone(), partition, machine.clone(), maps.clone(), in_use)
                .await?;
        let generations = store.generations.clone();
        let unsaved_bytes = store.unsaved_bytes.clone();
        let vote_state = log.vote_state();
        let contacts = Arc::<Contacts>::default();
        let network = Network {
            partition,
            server: disk.server,
            links: context.links.clone(),
            contacts: contacts.clone(),
            lifecycle: lifecycle.clone(),
        };
        let settings = Arc::new(raft::settings().validate().map_err(io::Error::other)?);
        let raft = Raft::new(disk.server.0, settings, network, log.clone(), store).await;
        Ok(Self {
            partition,
            raft: raft.map_err(io::Error::other)?,
            generations,
            lifecycle: lifecycle.clone(),
            server: disk.server,
            maps: maps.clone(),
            stop: lifecycle.stop.child_token(),
            writers,
            log,
            reconfigured_map_version: AtomicU64::new(0),
            machine,
            vote_state,
            contacts,
            decided_term: watch::Sender::new(0),
            master_message: Mutex::new(None),
            caught_up: AtomicBool::new(false),
            electing: AtomicBool::new(false),
            stickiness: Mutex::default(),
            unsaved_bytes,
        })
    }

    /// Stops this replica, while the server's others run on. Once this call ends, no more writes to
    /// the replica's keys enter the disk's queue.
    pub async fn shut_down(&self) {
        self.stop.cancel();
        self.writers.close();
        self.writers.wait().await;
    }

    /// Acts on this replica's election in `epoch`. The machine is told to lead later, once it has
    /// applied all the entries of earlier epochs.
    pub(super) fn begin_leadership(&self, epoch: Epoch) {
        self.machine.step_down();
        let leadership = Leadership { epoch, ended: CancellationToken::new() };
        let log = self.log_for(leadership.clone());
        self.contacts.spare_followers.reset();
        let machine = self.machine.clone();
        machine.prepare_to_lead(leadership);
        self.lifecycle.spawn(async move {
            if log.while_leading(log.apply_earlier_entries()).await.is_ok() {
                machine.lead(log);
            }
        });
    }

    /// Returns the master's log, if this replica's machine leads and a majority is behind it.
    pub fn leader_log(&self) -> Option<LeaderLog> {
        let leadership = self.machine.leadership()?;
        let has_quorum = self.status().is_ok_and(|status| status.has_quorum);
        has_quorum.then(|| self.log_for(leadership))
    }

    fn log_for(&self, leadership: Leadership) -> LeaderLog {
        LeaderLog {
            leadership,
            raft: self.raft.clone(),
            log: self.log.clone(),
            contacts: self.contacts.clone(),
            lifecycle: self.lifecycle.clone(),
        }
    }

    /// Returns the version of the last map under which this replica, as master, found the move of
    /// its partition complete. Versions count from 1, so 0 comes before every map.
    pub fn reconfigured_map_version(&self) -> u64 {
        self.reconfigured_map_version.load(Relaxed)
    }

    pub(super) fn master_preference(&self) -> Vec<ServerId> {
        placement::master_preference(&self.maps.newest(), self.partition)
    }

    /// Ends once the checkpoint has every entry that is committed at the time of the call.
    pub async fn checkpoint(&self) -> Result<(), Fatal<Types>> {
        let committed = self.raft.with_raft_state(|state| state.local_committed().copied()).await?;
        while self.status()?.checkpoint < committed {
            self.raft.trigger().snapshot().await?;
            tokio::time::sleep(TICK).await;
        }
        Ok(())
    }

    /// Returns this replica's latest vote, which may still be on its way to the disk.
    pub fn vote(&self) -> Option<Vote> {
        self.vote_state.borrow().vote
    }

    /// Whether this replica has lately applied all that a working master had committed.
    pub fn is_caught_up(&self) -> bool {
        self.caught_up.load(Relaxed)
    }

    /// Reads openraft's latest metrics, and fails if openraft has stopped.
    pub(super) fn status(&self) -> Result<RaftStatus, Fatal<Types>> {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        metrics.running_state.clone()?;
        let is_leader = metrics.state.is_leader();
        let is_acknowledged =
            metrics.last_quorum_acked.is_some_and(|at| at.elapsed() < LIVENESS_TIMEOUT);
        let is_sole_voter = || metrics.membership_config.voter_ids().eq([self.server.0]);
        Ok(RaftStatus {
            is_leader,
            has_quorum: is_leader && (is_acknowledged || is_sole_voter()),
            committed: metrics.local_committed,
            applied: metrics.last_applied,
            checkpoint: metrics.snapshot,
        })
    }

    /// Returns this replica's part of the cell's status, or `None` if openraft has stopped.
    pub fn report(&self) -> Option<v1::ReplicaReport> {
        let status = self.status().ok()?;
        let own_epoch = self.leader_log().map(|log| log.epoch());
        let metrics = self.raft.metrics().borrow_watched().clone();
        let follower = |(&server, matched): (&u64, &Option<LogId>)| v1::FollowerReport {
            server,
            lag: status.committed.next_index().saturating_sub(matched.next_index()),
            in_touch: server == self.server.0 || self.contacts.is_live(ServerId(server)),
        };
        let voter_sets = metrics.membership_config.membership().get_joint_config();
        Some(v1::ReplicaReport {
            partition: self.partition.0,
            epoch: own_epoch.map_or(metrics.current_term, |epoch| epoch.0),
            master: own_epoch.is_some(),
            caught_up: self.is_caught_up(),
            entries: metrics.last_log_index.map_or(0, |index| index + 1),
            trimmed: metrics.purged.next_index(),
            followers: metrics.replication.iter().flatten().map(follower).collect(),
            voters: voter_sets
                .iter()
                .map(|ids| v1::Voters { servers: ids.iter().copied().collect() })
                .collect(),
        })
    }
}
