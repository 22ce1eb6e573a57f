//! The shards and their locks.

use std::time::Duration;

use parking_lot::Mutex;
use rimlock_grantor::{Metrics, Shard};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CarrierId, PartitionId, SessionId, Tenure, time::Time, v1::KeepAliveRequest};
use rimlock_transport::{Clock, Env, Signal};

use crate::{Settings, clients::Clients, settings::MAX_SHARDS};

/// The number of one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShardId(pub(super) usize);

/// The alignment keeps two shards' locks out of one cache line.
#[repr(align(128))]
struct Slot {
    clients: Mutex<Clients>,
    /// Raised when the shard has events to send.
    events_queued: Signal,
}

pub(crate) struct Shards {
    clock: Clock,
    slots: Box<[Slot]>,
    /// For each partition, the signal that is raised when some shard has a binding call to send.
    calls_queued: Box<[Signal]>,
}

impl Shards {
    pub fn new(env: &Env, map: &PartitionMap, settings: Settings, metrics: &Metrics) -> Self {
        assert!((1..=MAX_SHARDS).contains(&settings.shards), "a proxy has 1 to 64 shards");
        let count = settings.shards as u32;
        let slot = |index| {
            let shard = Shard { index, count };
            let clients =
                Clients::new(shard, map.clone(), settings, metrics.clone(), env.fork_rng());
            Slot { clients: Mutex::new(clients), events_queued: Signal::default() }
        };
        Self {
            clock: env.clock.clone(),
            slots: (0..count).map(slot).collect(),
            calls_queued: map.partitions().map(|_| Signal::default()).collect(),
        }
    }

    pub fn all(&self) -> impl Iterator<Item = ShardId> + Clone + use<> {
        (0..self.slots.len()).map(ShardId)
    }

    pub fn of_session(&self, session: SessionId) -> ShardId {
        ShardId(Shard::of_carrier(session.into(), self.slots.len()))
    }

    pub fn of_tenure(&self, tenure: Tenure) -> ShardId {
        ShardId(Shard::of_tenure(tenure, self.slots.len()))
    }

    /// The shard that must take `request`. Any shard refuses a malformed secret, and a tenure that
    /// is not its own.
    pub fn of_keep_alive(&self, request: &KeepAliveRequest) -> ShardId {
        if !request.is_check_in() {
            return self.of_tenure(Tenure(request.tenure));
        }
        CarrierId::of(&request.secret).map_or(ShardId(0), |id| self.of_session(id.session()))
    }

    /// Runs `step` under the shard's lock, with a time that was read after the lock was taken. If the
    /// step queues events or calls, an [`update`](Self::update) must follow.
    pub fn look<T>(&self, shard: ShardId, step: impl FnOnce(&mut Clients, Time) -> T) -> T {
        let mut clients = self.slots[shard.0].clients.lock();
        step(&mut clients, self.clock.now())
    }

    /// As [`look`](Self::look), and then wakes the tasks for the events and calls that are queued.
    pub fn update<T>(&self, shard: ShardId, step: impl FnOnce(&mut Clients, Time) -> T) -> T {
        self.look(shard, |clients, now| {
            let result = step(clients, now);
            if clients.grantor.has_events() {
                self.events_queued(shard).raise();
            }
            for partition in clients.partitions_with_calls() {
                self.calls_queued(partition).raise();
            }
            result
        })
    }

    /// How late callers should expect answers to be. All shards see the same sweeps.
    pub fn delay(&self) -> Duration {
        self.look(ShardId(0), |clients, now| clients.grantor.lag.delay(now))
    }

    pub fn events_queued(&self, shard: ShardId) -> &Signal {
        &self.slots[shard.0].events_queued
    }

    pub fn calls_queued(&self, partition: PartitionId) -> &Signal {
        &self.calls_queued[partition.index()]
    }
}
