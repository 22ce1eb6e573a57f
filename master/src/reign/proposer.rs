//! Makes log entries from the jobs that have passed the gate.
//!
//! One entry is in flight at a time, so all jobs that queue meanwhile share the next one's sync.
//! An entry with no commands is made when partition time or a new feature level must be logged.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use rimlock_grantor::PartitionTime;
use rimlock_proto::{Epoch, Level, time::Time};

use super::{batch_delay::BatchDelay, context::Now, gate::Gate, job::JobId, restore::Restore};
use crate::{log::Entry, state::State};

/// How often partition time is logged while a timer counts down.
const LOG_TIME_EVERY: Duration = Duration::from_millis(250);

/// An entry that has applied.
pub(super) struct Committed {
    /// The jobs, in the order of the entry's commands.
    pub jobs: Vec<JobId>,
    pub took: Duration,
}

pub(super) struct Proposer {
    epoch: Epoch,
    /// The level that entries are stamped with. What may be logged depends on [`State::level`],
    /// which follows this level once such an entry has applied.
    level: Level,
    /// The last entry's place in this epoch. The takeover has 0.
    serial: u64,
    /// The jobs of the entry that is in flight, if one is.
    in_flight: Option<Vec<JobId>>,
    last_proposed: Time,
    batch_delay: BatchDelay,
}

/// The entry with which a new master starts.
pub(super) fn takeover(epoch: Epoch, level: Level) -> Bytes {
    Entry { epoch: epoch.0, level: level.number(), ..Entry::default() }.encode_to_vec().into()
}

impl Proposer {
    pub fn new(now: Time, state: &State) -> Self {
        Self {
            epoch: state.epoch(),
            level: state.level(),
            serial: 0,
            in_flight: None,
            last_proposed: now,
            batch_delay: BatchDelay::default(),
        }
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub fn raise_level(&mut self, level: Level) {
        self.level = self.level.max(level);
    }

    /// When the entry in flight was proposed, if one is in flight.
    pub fn in_flight_since(&self) -> Option<Time> {
        self.in_flight.as_ref().map(|_| self.last_proposed)
    }

    pub fn jobs_in_flight(&self) -> &[JobId] {
        self.in_flight.as_deref().unwrap_or_default()
    }

    /// Whether an entry should be proposed now.
    pub fn is_due(&self, now: Now<'_>, gate: &Gate, restore: &Restore) -> bool {
        if self.in_flight.is_some() {
            return false;
        }
        let counts_down = now.state.is_counting_down() || restore.is_counting_down(now.state);
        let must_log_time = counts_down && now.time >= self.last_proposed + LOG_TIME_EVERY;
        let is_needed = gate.queued() > 0 || must_log_time || self.level > now.state.level();
        is_needed && (self.delayed_until(now.time, gate).is_none() || gate.may_fill_entry())
    }

    /// Until when the next entry is held back for more commands, if it is.
    pub fn delayed_until(&self, now: Time, gate: &Gate) -> Option<Time> {
        self.batch_delay.holds_until(now, gate.queued())
    }

    /// Makes the next entry from the gate's queue, stamped with these times.
    pub fn propose(
        &mut self,
        now: Time,
        partition_time: PartitionTime,
        wall_time_ms: u64,
        gate: &mut Gate,
    ) -> Bytes {
        assert!(self.in_flight.is_none(), "one entry is in flight at a time");
        let (jobs, commands) = gate.take_entry();
        self.in_flight = Some(jobs);
        self.last_proposed = now;
        self.serial += 1;
        let entry = Entry {
            epoch: self.epoch.0,
            serial: self.serial,
            time: partition_time.0,
            commands,
            level: self.level.number(),
            wall_time_ms,
        };
        entry.encode_to_vec().into()
    }

    /// Takes note that the entry in flight has applied.
    pub fn committed(&mut self, now: Time, gate: &Gate) -> Committed {
        let jobs = self.in_flight.take().expect("only a reign's own entry applies in its epoch");
        let took = now - self.last_proposed;
        self.batch_delay = BatchDelay::after(now, took, jobs.len(), gate.queued());
        Committed { jobs, took }
    }
}
