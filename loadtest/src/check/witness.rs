//! Cuts a history that is not linearizable down to the few calls that show it.

use super::{
    Promise, Violation,
    register::{Verdict, decide},
};
use crate::history::{Call, Kind, Outcome};

pub fn linearizability(calls: &[&Call]) -> Option<Violation> {
    let reads: Vec<_> = calls.iter().copied().filter(|call| call.is_done(Kind::Read)).collect();
    let (refused, writes): (Vec<&Call>, Vec<&Call>) = (calls.iter().copied())
        .filter(|call| call.call == Kind::Write)
        .partition(|call| call.outcome == Outcome::Refused);
    match decide(&[&reads[..], &writes].concat()) {
        Verdict::Linearizable => return None,
        Verdict::Undecided => return Some(Violation::shown_by(Promise::Undecided, writes)),
        Verdict::Not => {}
    }
    // Leaving out a read, or a write that no remaining read can have seen, never makes a good
    // history bad. So what remains is evidence by itself.
    let reads = shrink(reads, &writes);
    let (sources, others): (Vec<&Call>, Vec<&Call>) =
        writes.iter().partition(|write| reads.iter().any(|read| may_explain(write, read, &writes)));
    let needed = [&reads[..], &sources].concat();
    let others = shrink(others, &needed);

    let lost = reads.iter().any(|read| read.is_final) && !others.is_empty();
    let promise = if lost { Promise::Durable } else { Promise::NeverStale };
    // A value with no source is best explained by its refused or later write, if there is one.
    let sourceless = |write: &&Call| {
        reads.iter().any(|read| read.value == write.value)
            && sources.iter().all(|source| source.value != write.value)
    };
    let hint = refused.iter().chain(&writes).copied().find(sourceless);
    Some(Violation::shown_by(promise, needed.iter().chain(&others).copied().chain(hint)))
}

/// Whether `read` can have seen `write`, as far as the writes of that one value tell.
fn may_explain(write: &Call, read: &Call, writes: &[&Call]) -> bool {
    let repeated_since = |again: &&Call| {
        again.value == write.value
            && again.outcome == Outcome::Done
            && write.end_ns < again.start_ns
            && again.end_ns < read.start_ns
    };
    write.value == read.value
        && write.start_ns <= read.end_ns
        && (write.outcome == Outcome::Unknown || !writes.iter().any(repeated_since))
}

/// Removes ever smaller runs of `calls`, latest first, while the rest still fails beside `kept`.
fn shrink<'a>(mut calls: Vec<&'a Call>, kept: &[&'a Call]) -> Vec<&'a Call> {
    let mut run = calls.len();
    while run > 0 {
        let mut end = calls.len();
        while end > 0 {
            let start = end.saturating_sub(run);
            if decide(&[&calls[..start], &calls[end..], kept].concat()) == Verdict::Not {
                calls.drain(start..end);
            }
            end = start;
        }
        run /= 2;
    }
    calls
}
