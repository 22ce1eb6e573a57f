//! Relates the lock modes and metadata in messages to [`Mode`] and [`Sequencer`].

use rimlock_types::{Mode, Sequencer};

use crate::v1::{LockMode, Stat};

impl LockMode {
    /// Returns the mode, or `None` if it is unspecified. In a reply, that means that the lock is
    /// not held.
    pub fn mode(self) -> Option<Mode> {
        match self {
            Self::Unspecified => None,
            Self::Exclusive => Some(Mode::Exclusive),
            Self::Shared => Some(Mode::Shared),
        }
    }

    /// Returns `mode` as messages carry it.
    pub fn of(mode: Mode) -> Self {
        match mode {
            Mode::Exclusive => Self::Exclusive,
            Mode::Shared => Self::Shared,
        }
    }
}

impl Stat {
    /// Whether this node's lock is held in the mode and the generation of `sequencer`. The caller
    /// must have found the node by the sequencer's path, which is not compared here.
    pub fn is_held_by(&self, sequencer: &Sequencer) -> bool {
        self.lock().mode() == Some(sequencer.mode())
            && self.lock_generation == sequencer.generation()
    }
}
