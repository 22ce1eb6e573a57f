//! A replica's machine, and the order in which the machine is told to lead and to step down.
//!
//! Three tasks can change whether a machine leads: the replica's driver when a vote changes, the
//! task that waits for a new master's earlier entries, and openraft's worker when it applies an
//! entry of a later term or installs a snapshot. All go through one lock here, so the machine
//! always sees [`Machine::lead`] and [`Machine::step_down`] in turn.

use std::sync::Arc;

use parking_lot::Mutex;
use rimlock_proto::Epoch;
use tokio_util::sync::CancellationToken;

use crate::machine::{Log, Machine};

/// One epoch for which this replica has been elected master.
#[derive(Clone)]
pub(crate) struct Leadership {
    pub epoch: Epoch,
    /// The token that is cancelled when the leadership ends, after the machine has stepped down.
    pub ended: CancellationToken,
}

pub(crate) struct HostedMachine {
    pub(super) machine: Arc<dyn Machine>,
    /// This is `None` unless the replica is master. The lock is held while the machine is told.
    elected: Mutex<Option<Elected>>,
}

struct Elected {
    leadership: Leadership,
    /// Whether the machine has been told to lead. Until then it is applying earlier entries.
    machine_leads: bool,
}

impl HostedMachine {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, elected: Mutex::new(None) }
    }

    /// Notes that this replica has been elected. The caller must have ended any earlier leadership.
    pub fn prepare_to_lead(&self, leadership: Leadership) {
        let earlier = self.elected.lock().replace(Elected { leadership, machine_leads: false });
        assert!(earlier.is_none(), "a replica's leadership must end before its next one begins");
    }

    /// Tells the machine to lead with `log`, unless the leadership in the log's epoch has ended.
    pub fn lead(&self, log: impl Log) {
        let mut elected = self.elected.lock();
        if let Some(elected) = &mut *elected
            && elected.leadership.epoch == log.epoch()
        {
            elected.machine_leads = true;
            self.machine.lead(Arc::new(log));
        }
    }

    /// Returns the present leadership, once the machine has been told to lead.
    pub fn leadership(&self) -> Option<Leadership> {
        let elected = self.elected.lock();
        let leading = elected.as_ref().filter(|elected| elected.machine_leads)?;
        Some(leading.leadership.clone())
    }

    /// Ends the present leadership, if there is one.
    pub fn step_down(&self) {
        self.step_down_if_before(Epoch(u64::MAX));
    }

    /// Ends the present leadership if its epoch is earlier than `epoch`.
    pub fn step_down_if_before(&self, epoch: Epoch) {
        let mut elected = self.elected.lock();
        if let Some(former) = elected.take_if(|elected| elected.leadership.epoch < epoch) {
            if former.machine_leads {
                self.machine.step_down();
            }
            former.leadership.ended.cancel();
        }
    }
}
