//! The acknowledgements that changes wait for.
//!
//! An acknowledgement is pending until the carrier gives it or until its deadline passes. By the
//! deadline the carrier's term has run out, so the carrier no longer uses what it had cached.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
};

use foldhash::HashMap;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{SessionId, Tenure, time::Time};

/// What an acknowledgement is about: something that a carrier may believe until it acknowledges.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum AckSubject {
    /// The carrier may still have this key in its cache.
    Key(Key),
    /// The carrier has not checked in since a fail-over, and may cache anything in this directory.
    Directory(Path),
    /// The carrier has not checked in since a fail-over, and may cache anything in the partition.
    Partition,
    /// The carrier may not know that this session has been evicted.
    Session(SessionId),
}

/// Names a pending acknowledgement within its carrier's tenure, and says how the carrier gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum AckId {
    /// The carrier acknowledges the notice with this number.
    Notice(u64),
    /// The carrier completes its check-in. The number only tells the subjects apart.
    CheckIn(usize),
}

impl AckId {
    pub const ALL: RangeInclusive<Self> = Self::Notice(0)..=Self::CheckIn(usize::MAX);
    pub const CHECK_INS: RangeInclusive<Self> = Self::CheckIn(0)..=Self::CheckIn(usize::MAX);

    pub fn notices_through(number: u64) -> RangeInclusive<Self> {
        Self::Notice(0)..=Self::Notice(number)
    }
}

#[derive(Clone)]
pub(crate) struct PendingAck {
    pub subject: AckSubject,
    pub deadline: Time,
}

#[derive(Default)]
pub(crate) struct PendingAcks {
    by_carrier: BTreeMap<(Tenure, AckId), PendingAck>,
    by_deadline: BTreeSet<(Time, Tenure, AckId)>,
    /// How many acknowledgements each subject still lacks. No count is 0.
    counts: HashMap<AckSubject, usize>,
    /// The subjects whose last pending acknowledgement has gone, until they are taken.
    acknowledged: Vec<AckSubject>,
}

impl PendingAcks {
    /// Adds `ack`, in place of any that has the same carrier and id.
    pub fn insert(&mut self, tenure: Tenure, id: AckId, ack: PendingAck) {
        self.remove(tenure, id);
        *self.counts.entry(ack.subject.clone()).or_default() += 1;
        self.by_deadline.insert((ack.deadline, tenure, id));
        self.by_carrier.insert((tenure, id), ack);
    }

    pub fn remove(&mut self, tenure: Tenure, id: AckId) {
        let Some(ack) = self.by_carrier.remove(&(tenure, id)) else { return };
        self.by_deadline.remove(&(ack.deadline, tenure, id));
        let count = self.counts.get_mut(&ack.subject).expect("each pending ack is counted");
        *count -= 1;
        if *count == 0 {
            self.counts.remove(&ack.subject);
            self.acknowledged.push(ack.subject);
        }
    }

    /// Removes those of a carrier's pending acknowledgements whose ids are in `ids`.
    pub fn remove_all(&mut self, tenure: Tenure, ids: RangeInclusive<AckId>) {
        for (id, _) in self.of(tenure, ids) {
            self.remove(tenure, id);
        }
    }

    /// Copies those of a carrier's pending acknowledgements whose ids are in `ids`.
    pub fn of(&self, tenure: Tenure, ids: RangeInclusive<AckId>) -> Vec<(AckId, PendingAck)> {
        let acks = self.by_carrier.range((tenure, *ids.start())..=(tenure, *ids.end()));
        acks.map(|(&(_, id), ack)| (id, ack.clone())).collect()
    }

    pub fn all(&self) -> impl ExactSizeIterator<Item = (Tenure, &PendingAck)> {
        self.by_carrier.iter().map(|(&(tenure, _), ack)| (tenure, ack))
    }

    pub fn contains(&self, subject: &AckSubject) -> bool {
        self.counts.contains_key(subject)
    }

    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// Stops waiting for the acknowledgements whose deadline has passed.
    pub fn expire(&mut self, now: Time) {
        while let Some(&(deadline, tenure, id)) = self.by_deadline.first()
            && deadline <= now
        {
            self.remove(tenure, id);
        }
    }

    pub fn take_acknowledged(&mut self) -> Vec<AckSubject> {
        std::mem::take(&mut self.acknowledged)
    }
}
