//! What a run finds: the promise that it saw broken, or how much it checked.

use std::{fmt, ops::AddAssign};

/// What a run can find broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    /// Every read gives a state that stood at some moment of the call.
    NeverStale,
    /// A change takes effect once, during its call, or not at all if its error says so.
    Once,
    /// No commit and no watch shows half of a transaction.
    AllOrNothing,
    /// A lock that reports itself safe is held, and a fenced write does not land late.
    OneHolder,
    /// The generations of a path never repeat or fall, and nor do the sequential names of a
    /// directory.
    NumbersOnlyRise,
    /// No session is lost to an outage of the masters.
    LocksOutliveOutages,
    /// No session, lock or ephemeral file is lost to a shortage of CPU.
    LoadEndsNoSession,
    /// A dead client's session ends in time, and nothing is left behind.
    TheDeadLetGo,
    /// Watches come to the last state, and a lost session is reported.
    NoSilentLoss,
    /// Once the faults stop every call works, and the replicas agree.
    Recovery,
    /// Nothing panics.
    NoPanic,
}

/// A broken promise.
#[derive(Clone, Debug)]
pub struct Violation {
    /// The seed that replays the violation.
    pub seed: u64,
    /// The promise that was broken.
    pub promise: Promise,
    /// What happened.
    pub what: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "seed {} breaks {:?}: {}", self.seed, self.promise, self.what)
    }
}

/// How much was checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Reads that were answered.
    pub reads: u64,
    /// Reads that took no time, and so came from the client's cache.
    pub hits: u64,
    /// Hits on entries that had been kept through a pause longer than any cache term.
    pub kept_hits: u64,
    /// Writes that were acknowledged.
    pub writes: u64,
    /// Transactions among those writes.
    pub transactions: u64,
    /// Creations of sequential files among those writes.
    pub sequential_files: u64,
    /// Locks that were granted.
    pub locks: u64,
    /// Events that watches gave.
    pub events: u64,
    /// Faults, not counting those of single messages.
    pub faults: u64,
    /// Sessions that expired while their client lived.
    pub expiries: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.reads += other.reads;
        self.hits += other.hits;
        self.kept_hits += other.kept_hits;
        self.writes += other.writes;
        self.transactions += other.transactions;
        self.sequential_files += other.sequential_files;
        self.locks += other.locks;
        self.events += other.events;
        self.faults += other.faults;
        self.expiries += other.expiries;
    }
}

/// A run that kept every promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// How much was checked.
    pub counts: Counts,
    /// A hash of the run's timing, which is the same each time for the same seed.
    pub fingerprint: u64,
}

/// A failed check, before the run adds its seed and the time.
pub(crate) struct Finding {
    pub promise: Promise,
    pub what: String,
}

pub(crate) type Verdict = Result<(), Finding>;

/// Fails with the description that `what` gives, unless the condition `holds`.
pub(crate) fn ensure(holds: bool, promise: Promise, what: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(Finding { promise, what: what() }) }
}
