//! Checks that a file's history is linearizable. If it is not, this module shrinks the history to a
//! witness: a few calls that are not linearizable by themselves.

use super::{
    Promise, Violation,
    register::{Decision, decide},
};
use crate::history::{Call, Kind, Outcome};

pub fn linearizability(calls: &[&Call]) -> Option<Violation> {
    let reads: Vec<_> = calls.iter().copied().filter(|call| call.is_done(Kind::Read)).collect();
    let (refused, writes): (Vec<&Call>, Vec<&Call>) = (calls.iter().copied())
        .filter(|call| call.call == Kind::Write)
        .partition(|call| call.outcome == Outcome::Refused);
    match decide(&[&reads[..], &writes].concat()) {
        Decision::Linearizable => return None,
        Decision::Undecided => return Some(Violation::shown_by(Promise::Undecided, writes)),
        Decision::NotLinearizable => {}
    }
    // Leaving out a read, or a write that no remaining read can have seen, never makes a
    // linearizable history fail. So the calls that remain are evidence by themselves.
    let reads = shrink(reads, &writes);
    let (sources, others): (Vec<&Call>, Vec<&Call>) =
        writes.iter().partition(|write| reads.iter().any(|read| may_explain(write, read, &writes)));
    let needed = [&reads[..], &sources].concat();
    let others = shrink(others, &needed);

    let is_write_lost = reads.iter().any(|read| read.is_final) && !others.is_empty();
    let promise = if is_write_lost { Promise::Durable } else { Promise::NeverStale };
    // If a read saw a value that no write can have given it, the reader of the report will want to
    // see the write of that value which was refused or came too late.
    let has_unexplained_value = |write: &&Call| {
        reads.iter().any(|read| read.value == write.value)
            && sources.iter().all(|source| source.value != write.value)
    };
    let hint = refused.iter().chain(&writes).copied().find(has_unexplained_value);
    Some(Violation::shown_by(promise, needed.iter().chain(&others).copied().chain(hint)))
}

/// Whether `read` can have seen `write`, judging only by the writes of that one value.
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

/// Removes ever smaller chunks of `calls`, the latest first, as long as the remaining calls and
/// `kept` together are still not linearizable.
fn shrink<'a>(mut calls: Vec<&'a Call>, kept: &[&'a Call]) -> Vec<&'a Call> {
    let mut chunk = calls.len();
    while chunk > 0 {
        let mut end = calls.len();
        while end > 0 {
            let start = end.saturating_sub(chunk);
            let remaining = [&calls[..start], &calls[end..], kept].concat();
            if decide(&remaining) == Decision::NotLinearizable {
                calls.drain(start..end);
            }
            end = start;
        }
        chunk /= 2;
    }
    calls
}
