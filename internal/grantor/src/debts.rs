//! What changes wait for: acknowledgements and check-ins, each until a deadline.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{SessionId, Tenure, time::Time};

/// Something that a carrier may still believe.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Concern {
    /// What it has cached for this key.
    Key(Key),
    /// Anything in this directory, since it has not checked in.
    Directory(Path),
    /// Anything at all, since it has not checked in.
    Partition,
    /// That this session lives.
    Session(SessionId),
}

/// Debts with numbers from here up are paid by a check-in. Lower ones are notices' numbers.
pub(crate) const FIRST_ABSENCE: u64 = 1 << 63;

#[derive(Default)]
pub(crate) struct Debts {
    by_debtor: BTreeMap<(Tenure, u64), (Concern, Time)>,
    by_deadline: BTreeSet<(Time, Tenure, u64)>,
    counts: HashMap<Concern, usize>,
    /// Concerns whose last debt has gone, until they are taken.
    pub settled: Vec<Concern>,
}

impl Debts {
    pub fn add(&mut self, tenure: Tenure, number: u64, concern: Concern, deadline: Time) {
        self.remove(tenure, number);
        *self.counts.entry(concern.clone()).or_default() += 1;
        self.by_deadline.insert((deadline, tenure, number));
        self.by_debtor.insert((tenure, number), (concern, deadline));
    }

    pub fn remove(&mut self, tenure: Tenure, number: u64) {
        let Some((concern, deadline)) = self.by_debtor.remove(&(tenure, number)) else { return };
        self.by_deadline.remove(&(deadline, tenure, number));
        if let Some(count) = self.counts.get_mut(&concern) {
            *count -= 1;
            if *count == 0 {
                self.counts.remove(&concern);
                self.settled.push(concern);
            }
        }
    }

    /// A carrier's debts with numbers from `first` to `last`.
    pub fn of(&self, tenure: Tenure, first: u64, last: u64) -> Vec<(u64, Concern, Time)> {
        let debts = self.by_debtor.range((tenure, first)..=(tenure, last));
        debts
            .map(|(&(_, number), (concern, deadline))| (number, concern.clone(), *deadline))
            .collect()
    }

    pub fn all(&self) -> impl Iterator<Item = (Tenure, &Concern, Time)> {
        self.by_debtor
            .iter()
            .map(|(&(tenure, _), (concern, deadline))| (tenure, concern, *deadline))
    }

    pub fn is_owed(&self, concern: &Concern) -> bool {
        self.counts.contains_key(concern)
    }

    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    /// Forgives the debts whose deadline has passed: no lease backs the belief any more.
    pub fn expire(&mut self, now: Time) {
        while let Some(&(deadline, tenure, number)) = self.by_deadline.first()
            && deadline <= now
        {
            self.remove(tenure, number);
        }
    }
}
