//! Checks the content generations of one file.

use std::collections::HashMap;

use super::{
    Promise, Violation,
    pairs::{out_of_order, same_key},
};
use crate::history::{Call, Kind};

/// Returns the calls of these kinds that are done and that report a generation.
fn with_generations<'a>(calls: &[&'a Call], kinds: &[Kind]) -> Vec<&'a Call> {
    let wanted =
        |call: &&Call| call.generation.is_some() && kinds.iter().any(|&kind| call.is_done(kind));
    calls.iter().copied().filter(wanted).collect()
}

/// A write must make a higher generation than any that was seen before the write started, and a
/// read must not see a lower one.
pub fn contents_rise(calls: &[&Call]) -> Option<Violation> {
    let calls = with_generations(calls, &[Kind::Read, Kind::Write, Kind::Stat]);
    let pair = out_of_order(
        &calls,
        |call| call.generation,
        |earlier, later| match later.call {
            Kind::Write => later.generation <= earlier.generation,
            _ => later.generation < earlier.generation,
        },
    )?;
    let promise = match pair[1] {
        Call { call: Kind::Write, .. } => Promise::NumbersRise,
        Call { is_final: true, .. } => Promise::Durable,
        _ => Promise::NeverStale,
    };
    Some(Violation::shown_by(promise, pair))
}

/// All calls that report the same generation must report the same value.
pub fn one_value_each(calls: &[&Call]) -> Option<Violation> {
    let calls = with_generations(calls, &[Kind::Read, Kind::Write]);
    let pair = same_key(calls, |call| call.generation, |a, b| a.value != b.value)?;
    Some(Violation::shown_by(Promise::NumbersRise, pair))
}

/// A value that was written once must have one generation. A second one shows that a retry of the
/// write took effect again.
pub fn applied_once(calls: &[&Call]) -> Option<Violation> {
    let mut writes = HashMap::<&str, usize>::new();
    for call in calls.iter().filter(|call| call.call == Kind::Write) {
        *writes.entry(&call.value).or_default() += 1;
    }
    let mut calls = with_generations(calls, &[Kind::Read, Kind::Write]);
    calls.retain(|call| writes.get(call.value.as_str()) == Some(&1));
    let pair = same_key(calls, |call| &call.value, |a, b| a.generation != b.generation)?;
    Some(Violation::shown_by(Promise::Once, pair))
}
