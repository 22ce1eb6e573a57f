//! Checks the grants and the holds of one lock.

use super::{
    Promise, Violation,
    pairs::{out_of_order, same_key},
};
use crate::history::{Call, Kind};

fn conflict(a: &Call, b: &Call) -> bool {
    !(a.shared && b.shared)
}

/// Two holds must not overlap in time, unless both are shared.
pub fn exclusion(calls: &[&Call]) -> Option<Violation> {
    let mut holds: Vec<_> = calls.iter().copied().filter(|call| call.is_done(Kind::Hold)).collect();
    holds.sort_by_key(|hold| hold.start_ns);
    // If a hold overlaps any earlier hold of some mode, it overlaps the one that ends last.
    let mut last_exclusive = None::<&Call>;
    let mut last_shared = None::<&Call>;
    for hold in holds {
        for other in [last_exclusive, last_shared].into_iter().flatten() {
            if other.end_ns > hold.start_ns && conflict(other, hold) {
                return Some(Violation::shown_by(Promise::OneHolder, [other, hold]));
            }
        }
        let last = if hold.shared { &mut last_shared } else { &mut last_exclusive };
        if last.is_none_or(|last| last.end_ns < hold.end_ns) {
            *last = Some(hold);
        }
    }
    None
}

/// Only shared grants may have the same lock generation, and a later grant must not have a lower
/// one.
pub fn generations_rise(calls: &[&Call]) -> Option<Violation> {
    let granted = |call: &&Call| call.is_done(Kind::Acquire) && call.lock_generation.is_some();
    let grants: Vec<_> = calls.iter().copied().filter(granted).collect();
    let generation = |call: &Call| call.lock_generation;
    let pair = same_key(grants.iter().copied(), generation, conflict).or_else(|| {
        out_of_order(&grants, generation, |earlier, later| generation(later) < generation(earlier))
    })?;
    Some(Violation::shown_by(Promise::NumbersRise, pair))
}

/// If a read says that the lock's present holder wrote the value, then the value must have been
/// written under the lock generation that the read reports.
pub fn leader_is_the_holder(calls: &[&Call]) -> Option<Violation> {
    let names_holder = |call: &&Call| call.is_done(Kind::Read) && call.lock_generation.is_some();
    let writes = calls.iter().copied().filter(|call| call.call == Kind::Write);
    let pair = same_key(
        writes.chain(calls.iter().copied().filter(names_holder)),
        |call| &call.value,
        |write, read| read.call == Kind::Read && write.lock_generation != read.lock_generation,
    )?;
    Some(Violation::shown_by(Promise::OneHolder, pair))
}
