//! One session's binding in one partition.

use std::{num::NonZeroU64, time::Duration};

use rimlock_grantor::{NamedJoin, PartitionTime};

/// The number of the proxy's entry in a partition's roster. A later entry has a higher number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RosterEntry(NonZeroU64);

impl RosterEntry {
    /// Reads the number from a message, in which 0 stands for none.
    pub fn from_wire(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }
}

/// What the proxy can say to a client that names a join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// The session is bound to the proxy under this join, and may be granted a lease.
    Bound(NamedJoin),
    /// The proxy is waiting for the partition.
    Pending,
    /// The partition has ended the session.
    Lost,
    /// The client must check in again, which raises its move count.
    Stale,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// An `Attach` is queued or under way.
    Attaching,
    /// The partition has bound the session to the proxy.
    Bound,
    /// The partition has ended the session.
    Lost,
    /// Another carrier has had the session under a higher move count.
    Moved,
    /// A report of the session's end is queued or under way.
    Reporting,
    /// The session's end is to be reported at the next renewal. An earlier report may have reached
    /// the master, so the session is never renewed again under this move count.
    Lapsed,
}

impl Stage {
    /// Whether a binding in this stage can run out of time. The others wait for the master.
    pub fn is_timed(self) -> bool {
        !matches!(self, Self::Attaching | Self::Reporting)
    }
}

pub(super) struct Binding {
    /// The client's move count: the number of the call with which it checked in at the proxy.
    pub moves: u64,
    /// The join that the client named, until an `Attach` has been answered with the partition's.
    pub join: NamedJoin,
    pub stage: Stage,
    /// The proxy's roster entry to which the `Attach` bound the session, once it has succeeded.
    pub bound_to: Option<RosterEntry>,
    /// The length of the client's whole lease.
    pub lease: Duration,
    /// When the session's time is up. No grant to the client lasts longer, and this never falls.
    pub ends: PartitionTime,
    /// The time of the binding's one entry in the timers. A renewal leaves that entry where it is,
    /// so the entry may be earlier than `ends`.
    pub timer: Option<PartitionTime>,
    /// Whether the session's time is extended when the partition recovers from an outage. That is
    /// done only once for each grant, or repeated outages would keep a dead client's locks forever.
    pub extend_on_recovery: bool,
}

const _: () =
    assert!(size_of::<Binding>() <= 80, "a proxy has a binding for each of many sessions");

impl Binding {
    /// The verdict for a client that checked in with `moves` and names the join `named`, while the
    /// proxy's roster entry is `roster`. It is `None` if the session must be attached afresh.
    pub fn verdict(
        &self,
        moves: u64,
        named: NamedJoin,
        roster: Option<RosterEntry>,
    ) -> Option<Verdict> {
        if moves > self.moves {
            return None;
        }
        if moves < self.moves {
            return Some(Verdict::Stale);
        }
        let join_matches = named == NamedJoin::New || named == self.join;
        match self.stage {
            Stage::Moved | Stage::Reporting | Stage::Lapsed => Some(Verdict::Stale),
            Stage::Attaching => Some(Verdict::Pending),
            Stage::Bound if join_matches && self.bound_to == roster => {
                Some(Verdict::Bound(self.join))
            }
            // The answer to the `Attach` has overtaken the renewal that brings the new entry.
            Stage::Bound if join_matches && self.bound_to > roster => Some(Verdict::Pending),
            Stage::Lost if named == self.join => Some(Verdict::Lost),
            Stage::Bound | Stage::Lost => None,
        }
    }
}
