//! The checker, which looks in a history for violations of the promises in `docs/guarantees.md`.
//!
//! Every check is about a single path. So the history is split by path, and each check is a
//! function from the calls on one path to the violation that those calls show, if any.

mod directories;
mod endings;
mod generations;
mod locks;
mod pairs;
mod register;
mod sharing;
mod violation;
mod witness;

use std::collections::BTreeMap;

pub use violation::{Promise, Violation};

use crate::history::Call;

/// Returns at most one violation for each promise and path, and one for each watcher that missed
/// the last state.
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
            directories::sum_is_kept,
            directories::names_rise,
            directories::enqueued_once,
            directories::queue_is_whole,
            sharing::slots_suffice,
            sharing::one_owner_each,
            sharing::shares_are_even,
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

#[cfg(test)]
mod tests;
