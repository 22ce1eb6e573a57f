//! Confirmation rounds, in which a majority confirms that this server is still the master.
//!
//! A read or a renewal is safe only after a round that began after its call came. One round is
//! under way at a time, and all calls that come meanwhile share the next.

use std::time::Duration;

use rimlock_grantor::Grantor;
use rimlock_proto::{Failure, PartitionId, time::Time};

use super::{lease_record::LeaseRecord, leases::DueRenewal, reads::Read};

/// How often a round begins when no call asks for one, so that partition time keeps running.
const CONFIRM_EVERY: Duration = Duration::from_millis(200);

/// The calls that wait for one round.
#[derive(Default)]
pub(super) struct Round {
    pub reads: Vec<Read>,
    pub renewals: Vec<DueRenewal>,
}

#[derive(Default)]
pub(super) struct Rounds {
    under_way: Option<Round>,
    /// When the round under way began, or else the last one.
    last_began: Time,
    next: Round,
}

impl Rounds {
    pub fn add_read(&mut self, read: Read) {
        self.next.reads.push(read);
    }

    pub fn add_renewal(&mut self, renewal: DueRenewal) {
        self.next.renewals.push(renewal);
    }

    /// How many reads wait for a round that has not begun.
    pub fn waiting_reads(&self) -> usize {
        self.next.reads.len()
    }

    pub fn is_due(&self, now: Time) -> bool {
        let has_calls = !self.next.reads.is_empty() || !self.next.renewals.is_empty();
        self.under_way.is_none() && (has_calls || now >= self.last_began + CONFIRM_EVERY)
    }

    /// Begins a round if one is due, and returns whether it has.
    pub fn begin(&mut self, now: Time) -> bool {
        if !self.is_due(now) {
            return false;
        }
        self.under_way = Some(std::mem::take(&mut self.next));
        self.last_began = now;
        true
    }

    /// Ends the round under way. Returns when it began, and its calls.
    pub fn confirmed(&mut self) -> (Time, Round) {
        let round = self.under_way.take().expect("only a round that has begun is confirmed");
        (self.last_began, round)
    }

    /// Keeps calls from piling up while there is no majority, and so no round ends. Overdue reads
    /// are told why they fail, and renewals whose call has been replaced are dropped.
    pub fn tick(&mut self, now: Time, partition: PartitionId, grantor: &Grantor<LeaseRecord>) {
        for round in self.under_way.iter_mut().chain([&mut self.next]) {
            for read in round.reads.extract_if(.., |read| read.is_overdue(now)) {
                let why = format!("the master of partition {partition} cannot reach a majority");
                read.fail(Failure::unavailable(why));
            }
        }
        self.next.renewals.retain(|renewal| renewal.is_still_held(grantor));
    }
}
