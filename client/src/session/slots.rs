//! Slots and serials, which make a retried change take effect once.
//!
//! Each change in flight has a slot of its own, and a serial that is higher than any before it. A
//! partition keeps the last answer in each of a session's slots. It repeats that answer for the
//! same serial, and refuses a lower serial. Slots are used again, so a partition keeps no more
//! answers than the session has had changes in flight at once.

use std::sync::Arc;

use parking_lot::Mutex;
use rimlock_proto::limits::MAX_SLOTS;

use crate::{Error, Result};

/// The slots of one session.
#[derive(Clone, Default)]
pub(super) struct Slots(Arc<Mutex<Pool>>);

#[derive(Default)]
struct Pool {
    /// The slots that have been made, and that no change is using.
    free: Vec<u32>,
    /// How many slots have been made. They are numbered from 0.
    made: u32,
    last_serial: u64,
}

/// The slot of one change in flight. Dropping it frees the slot for another change.
pub(crate) struct Slot {
    slots: Slots,
    pub number: u32,
    pub serial: u64,
}

impl Slots {
    /// Takes a slot for a new change, unless the session has too many changes in flight.
    pub fn take(&self) -> Result<Slot> {
        let mut pool = self.0.lock();
        let number = match pool.free.pop() {
            Some(number) => number,
            None if pool.made < MAX_SLOTS => {
                pool.made += 1;
                pool.made - 1
            }
            None => {
                return Err(Error::Limit(format!("the session has {MAX_SLOTS} changes in flight")));
            }
        };
        Ok(Slot { slots: self.clone(), number, serial: pool.next_serial() })
    }
}

impl Pool {
    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }
}

impl Slot {
    /// Takes a new serial in the same slot. Once a change with that serial has landed, the
    /// partition refuses any late copy of the slot's earlier change.
    pub fn advance(&mut self) {
        let serial = self.slots.0.lock().next_serial();
        assert!(serial > self.serial, "the serials in a slot only rise");
        self.serial = serial;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut pool = self.slots.0.lock();
        assert!(pool.free.len() < pool.made as usize, "a slot in use is not among the free slots");
        pool.free.push(self.number);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_freed_slot_is_used_again_with_a_higher_serial() {
        let slots = Slots::default();
        let first = slots.take().unwrap();
        let second = slots.take().unwrap();
        assert_ne!(first.number, second.number);
        let freed = first.number;
        drop(first);
        let third = slots.take().unwrap();
        assert_eq!(third.number, freed);
        assert!(third.serial > second.serial);
    }

    #[test]
    fn a_change_past_the_limit_is_refused_until_a_slot_is_freed() {
        let slots = Slots::default();
        let mut taken = Vec::from_iter((0..MAX_SLOTS).map(|_| slots.take().unwrap()));
        assert!(matches!(slots.take(), Err(Error::Limit(_))));
        taken.pop();
        assert!(slots.take().is_ok());
    }
}
