//! Lock modes and sequencers, as they appear in messages.

use rimlock_types::{Mode, Sequencer};

use crate::v1::{LockMode, Stat};

impl LockMode {
    /// The mode, or `None` if the lock is not held.
    pub fn mode(self) -> Option<Mode> {
        match self {
            Self::Unspecified => None,
            Self::Exclusive => Some(Mode::Exclusive),
            Self::Shared => Some(Mode::Shared),
        }
    }

    /// The wire form of `mode`.
    pub fn of(mode: Mode) -> Self {
        match mode {
            Mode::Exclusive => Self::Exclusive,
            Mode::Shared => Self::Shared,
        }
    }
}

impl Stat {
    /// Whether this node's lock is still in the hold that `sequencer` names.
    pub fn is_held_by(&self, sequencer: &Sequencer) -> bool {
        self.lock().mode() == Some(sequencer.mode())
            && self.lock_generation == sequencer.generation()
    }
}
