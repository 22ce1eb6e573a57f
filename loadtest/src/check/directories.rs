//! Checks the audits of one bank, and the sequential files of one queue.

use std::collections::HashMap;

use super::{
    Promise, Violation,
    pairs::{out_of_order, same_key},
};
use crate::history::{Call, Kind, Outcome};

/// A transfer takes from one account what it gives to another, so the balances always add up to 0.
pub fn sum_is_kept(calls: &[&Call]) -> Option<Violation> {
    let sum = |audit: &Call| -> Option<i128> {
        audit.value.split(' ').map(|balance| balance.parse::<i64>().ok().map(i128::from)).sum()
    };
    let wrong = calls.iter().find(|call| call.is_done(Kind::Audit) && sum(call) != Some(0))?;
    Some(Violation::shown_by(Promise::AllOrNothing, [*wrong]))
}

/// No two files may have one number, and a later file must have a higher one.
pub fn names_rise(calls: &[&Call]) -> Option<Violation> {
    let created = Vec::from_iter(calls.iter().copied().filter(|call| call.is_done(Kind::Enqueue)));
    let number = |call: &Call| call.number;
    let pair = same_key(created.iter().copied(), number, |_, _| true).or_else(|| {
        out_of_order(&created, number, |earlier, later| later.number < earlier.number)
    })?;
    Some(Violation::shown_by(Promise::NamesRise, pair))
}

/// A creation must make one file at most, and none if it was refused.
pub fn enqueued_once(calls: &[&Call]) -> Option<Violation> {
    let is_refused = |call: &Call| call.call == Kind::Enqueue && call.outcome == Outcome::Refused;
    let calls = calls.iter().copied().filter(|call| call.is_done(Kind::Queued) || is_refused(call));
    let pair = same_key(calls, |call| &call.value, |_, _| true)?;
    Some(Violation::shown_by(Promise::Once, pair))
}

/// The final listing must have every file whose creation was acknowledged, under its own name.
pub fn queue_is_whole(calls: &[&Call]) -> Option<Violation> {
    let listing = calls.iter().find(|call| call.is_final && call.is_done(Kind::List))?;
    let queued = calls.iter().filter(|call| call.is_done(Kind::Queued));
    let values = HashMap::<_, _>::from_iter(queued.map(|file| (file.number, &file.value)));
    let is_lost =
        |call: &Call| call.is_done(Kind::Enqueue) && values.get(&call.number) != Some(&&call.value);
    let lost = calls.iter().find(|call| is_lost(call))?;
    Some(Violation::shown_by(Promise::Durable, [*lost, *listing]))
}
