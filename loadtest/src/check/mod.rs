//! Holds a history against the promises.

mod endings;
mod generations;
mod locks;
mod register;
mod witness;

use std::{collections::BTreeMap, fmt};

use serde::Serialize;

use crate::history::Call;

/// The most calls that a violation shows.
const MAX_WITNESSES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Promise {
    NeverStale,
    Durable,
    Once,
    OneHolder,
    NumbersRise,
    LastStateAnnounced,
    TheDeadLetGo,
    Recovers,
    NoCrash,
    /// Only where the campaign forbids losses.
    NothingLost,
    Completes,
    /// Not a broken promise for certain, but a history that cannot be checked must not pass.
    Undecided,
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NeverStale => "not linearizable",
            Self::Durable => "acknowledged write lost",
            Self::Once => "write applied twice",
            Self::OneHolder => "two holders",
            Self::NumbersRise => "generation repeated or fell",
            Self::LastStateAnnounced => "watcher missed the last state",
            Self::TheDeadLetGo => "ephemeral file outlived its session",
            Self::Recovers => "no recovery after the faults",
            Self::NoCrash => "process crashed",
            Self::NothingLost => "lost while held",
            Self::Completes => "not completed",
            Self::Undecided => "too many overlapping writes of equal values to decide",
        })
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Violation {
    pub promise: Promise,
    /// A path, or the name of a process.
    pub subject: String,
    /// The few calls, or lines of a log, that show it.
    pub evidence: Vec<String>,
}

impl Violation {
    fn shown_by<'a>(promise: Promise, calls: impl IntoIterator<Item = &'a Call>) -> Self {
        let mut calls: Vec<_> = calls.into_iter().collect();
        calls.sort_by_key(|call| call.start_ns);
        let subject = calls.first().map(|call| call.path.clone()).unwrap_or_default();
        let skipped = calls.len().saturating_sub(MAX_WITNESSES);
        let note = (skipped > 0).then(|| format!("({skipped} earlier calls left out)"));
        let evidence = note.into_iter().chain(calls[skipped..].iter().map(ToString::to_string));
        Self { promise, subject, evidence: evidence.collect() }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.promise, self.subject.escape_debug())?;
        self.evidence.iter().try_for_each(|line| write!(f, "\n    {line}"))
    }
}

/// Returns one violation for each promise and path, and one for each watcher left behind.
pub fn check(history: &[Call]) -> Vec<Violation> {
    let mut by_path = BTreeMap::<&str, Vec<&Call>>::new();
    for call in history {
        by_path.entry(&call.path).or_default().push(call);
    }
    let mut violations = Vec::new();
    for calls in by_path.values() {
        let mut found = Vec::<Violation>::new();
        let checks = [
            witness::linearizability,
            generations::contents_rise,
            generations::one_value_each,
            generations::applied_once,
            locks::exclusion,
            locks::generations_rise,
            locks::leader_is_the_holder,
            endings::recovery,
            endings::leftovers,
        ];
        for violation in checks.iter().filter_map(|check| check(calls)) {
            if found.iter().all(|other| other.promise != violation.promise) {
                found.push(violation);
            }
        }
        violations.extend(found);
        violations.extend(endings::watchers(calls));
    }
    violations
}

/// The first call that `clashes` with the highest-ranked of those that ended before it started.
fn out_of_order<'a, R: Ord>(
    calls: &[&'a Call],
    rank: impl Fn(&Call) -> R,
    clashes: impl Fn(&Call, &Call) -> bool,
) -> Option<[&'a Call; 2]> {
    let (mut by_start, mut by_end) = (calls.to_vec(), calls.to_vec());
    by_start.sort_by_key(|call| call.start_ns);
    by_end.sort_by_key(|call| call.end_ns);
    let (mut ended, mut highest) = (by_end.into_iter().peekable(), None::<&Call>);
    by_start.into_iter().find_map(|later| {
        while let Some(call) = ended.next_if(|call| call.end_ns < later.start_ns) {
            highest = highest.filter(|highest| rank(highest) >= rank(call)).or(Some(call));
        }
        highest.filter(|earlier| clashes(earlier, later)).map(|earlier| [earlier, later])
    })
}

/// The first two calls that have the same `key` and yet `clash`.
fn same_key<'a, K: Ord>(
    calls: impl IntoIterator<Item = &'a Call>,
    key: impl Fn(&'a Call) -> K,
    clash: impl Fn(&Call, &Call) -> bool,
) -> Option<[&'a Call; 2]> {
    let mut firsts = BTreeMap::new();
    calls.into_iter().find_map(|call| {
        let first = *firsts.entry(key(call)).or_insert(call);
        (!std::ptr::eq(first, call) && clash(first, call)).then_some([first, call])
    })
}

#[cfg(test)]
mod tests;
