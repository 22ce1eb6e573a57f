//! Checks what must be true once the faults and the load have stopped.

use std::collections::HashSet;

use super::{Promise, Violation};
use crate::history::{Call, Kind, Outcome};

/// Every final call must succeed, since the cell has had time to recover by then.
pub fn recovery(calls: &[&Call]) -> Option<Violation> {
    let failed = calls.iter().find(|call| call.is_final && call.outcome != Outcome::Done)?;
    Some(Violation::shown_by(Promise::Recovers, [*failed]))
}

/// No ephemeral file may remain after every session has ended.
pub fn leftovers(calls: &[&Call]) -> Option<Violation> {
    let left = calls.iter().find(|call| call.is_done(Kind::Leftovers) && !call.value.is_empty())?;
    Some(Violation::shown_by(Promise::TheDeadLetGo, [*left]))
}

/// Every watcher must end on a state that a final read saw. Any final read will do, since they can
/// differ: a write of unknown outcome may take effect between two of them.
pub fn watchers(calls: &[&Call]) -> Vec<Violation> {
    let is_final_read =
        |call: &&Call| call.is_final && (call.is_done(Kind::Read) || call.is_done(Kind::List));
    let final_reads: Vec<_> = calls.iter().copied().filter(is_final_read).collect();
    let Some(&last_read) = final_reads.last() else { return Vec::new() };
    let final_states: HashSet<_> = final_reads.into_iter().map(WatchedState::of).collect();
    let mut violations = Vec::new();
    for &watch in calls {
        if watch.is_done(Kind::Watch) && !final_states.contains(&WatchedState::of(watch)) {
            violations.push(Violation::shown_by(Promise::LastStateAnnounced, [last_read, watch]));
        }
    }
    violations
}

/// The part of a node's state that events tell a watcher.
#[derive(PartialEq, Eq, Hash)]
struct WatchedState<'a> {
    /// The content generation, if the node is a file that exists.
    generation: Option<u64>,
    /// The names of the children, of which a file has none.
    children: &'a str,
}

impl<'a> WatchedState<'a> {
    fn of(call: &'a Call) -> Self {
        let children = if call.call == Kind::Read { "" } else { &call.value };
        Self { generation: call.generation, children }
    }
}
