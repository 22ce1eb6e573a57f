//! What must be true once the faults and the load have stopped.

use std::collections::HashSet;

use super::{Promise, Violation};
use crate::history::{Call, Kind, Outcome};

pub fn recovery(calls: &[&Call]) -> Option<Violation> {
    let failed = calls.iter().find(|call| call.is_final && call.outcome != Outcome::Done)?;
    Some(Violation::shown_by(Promise::Recovers, [*failed]))
}

pub fn leftovers(calls: &[&Call]) -> Option<Violation> {
    let left = calls.iter().find(|call| call.is_done(Kind::Leftovers) && !call.value.is_empty())?;
    Some(Violation::shown_by(Promise::TheDeadLetGo, [*left]))
}

/// Final reads may differ, since a write of unknown outcome can land among them. Any will do.
pub fn watchers(calls: &[&Call]) -> Vec<Violation> {
    let is_last =
        |call: &&Call| call.is_final && (call.is_done(Kind::Read) || call.is_done(Kind::List));
    let finals: Vec<_> = calls.iter().copied().filter(is_last).collect();
    // A file's events carry its generation, and a directory's its children's names.
    let states: HashSet<_> = (finals.iter())
        .map(|last| (last.generation, if last.call == Kind::List { &*last.value } else { "" }))
        .collect();
    let Some(&last) = finals.last() else { return Vec::new() };
    (calls.iter().copied())
        .filter(|call| call.is_done(Kind::Watch))
        .filter(|watch| !states.contains(&(watch.generation, &*watch.value)))
        .map(|watch| Violation::shown_by(Promise::LastStateAnnounced, [last, watch]))
        .collect()
}
