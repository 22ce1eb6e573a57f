//! The acknowledgements that a proxy withholds from one master.
//!
//! A master takes the proxy's acknowledgement to mean that nobody behind the proxy still uses an
//! invalidated entry, or still believes in an evicted session. So the proxy may acknowledge such a
//! notice only once each client concerned has acknowledged it or has outlived its lease.
//!
//! A KeepAlive acknowledges every notice up to a number. If the proxy simply kept that number low,
//! one silent client would hold up every later write. So the proxy reports all that it has
//! received, and lists the numbers of the notices that it does not yet acknowledge.

use std::{collections::BTreeMap, time::Duration};

use rimlock_grantor::AckSubject;
use rimlock_proto::time::Time;

#[derive(Default)]
pub(super) struct WithheldAcks(BTreeMap<AckSubject, Withheld>);

/// The master's notices about one key or session.
struct Withheld {
    /// When the first of the notices came.
    since: Time,
    numbers: Vec<u64>,
}

impl WithheldAcks {
    /// Withholds the acknowledgement of the master's notice `number`, which is about `subject`.
    pub fn insert(&mut self, now: Time, subject: AckSubject, number: u64) {
        let withheld =
            self.0.entry(subject).or_insert(Withheld { since: now, numbers: Vec::new() });
        withheld.numbers.push(number);
    }

    /// Stops withholding the notices about `subject`. Returns how long they were withheld, if
    /// there were any.
    pub fn release(&mut self, now: Time, subject: &AckSubject) -> Option<Duration> {
        Some(now - self.0.remove(subject)?.since)
    }

    /// The numbers of all the withheld notices.
    pub fn numbers(&self) -> impl Iterator<Item = u64> {
        self.0.values().flat_map(|withheld| &withheld.numbers).copied()
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
