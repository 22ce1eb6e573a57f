//! What the grants and holds of one lock must satisfy.

use super::{Promise, Violation, out_of_order, same_key};
use crate::history::{Call, Kind};

fn conflict(a: &Call, b: &Call) -> bool {
    !(a.shared && b.shared)
}

pub fn exclusion(calls: &[&Call]) -> Option<Violation> {
    let mut holds: Vec<_> = calls.iter().copied().filter(|call| call.is_done(Kind::Hold)).collect();
    holds.sort_by_key(|hold| hold.start_ns);
    // Of the exclusive holds so far, and of the shared ones, that which ends last.
    let mut longest = [None::<&Call>; 2];
    for hold in holds {
        let overlaps = |other: &&Call| other.end_ns > hold.start_ns && conflict(other, hold);
        if let Some(other) = longest.into_iter().flatten().find(overlaps) {
            return Some(Violation::shown_by(Promise::OneHolder, [other, hold]));
        }
        let longest = &mut longest[usize::from(hold.shared)];
        *longest = longest.filter(|other| other.end_ns >= hold.end_ns).or(Some(hold));
    }
    None
}

pub fn generations_rise(calls: &[&Call]) -> Option<Violation> {
    let granted = |call: &&Call| call.is_done(Kind::Acquire) && call.lock_generation.is_some();
    let grants: Vec<_> = calls.iter().copied().filter(granted).collect();
    let generation = |call: &Call| call.lock_generation;
    let pair = same_key(grants.iter().copied(), generation, conflict).or_else(|| {
        out_of_order(&grants, generation, |earlier, later| generation(later) < generation(earlier))
    })?;
    Some(Violation::shown_by(Promise::NumbersRise, pair))
}

/// A value that a read calls the present holder's was written under that very hold.
pub fn leader_is_the_holder(calls: &[&Call]) -> Option<Violation> {
    let claims = |call: &&Call| call.is_done(Kind::Read) && call.lock_generation.is_some();
    let writes = calls.iter().copied().filter(|call| call.call == Kind::Write);
    let pair = same_key(
        writes.chain(calls.iter().copied().filter(claims)),
        |call| &call.value,
        |write, read| read.call == Kind::Read && write.lock_generation != read.lock_generation,
    )?;
    Some(Violation::shown_by(Promise::OneHolder, pair))
}
