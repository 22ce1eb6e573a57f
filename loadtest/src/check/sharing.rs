//! Checks the holders of one semaphore, and the owners of the shards in one directory.

use std::collections::{BTreeMap, BTreeSet};

use super::{Promise, Violation};
use crate::history::{Call, Kind};

/// At no time may a semaphore have more holders than slots.
pub fn slots_suffice(calls: &[&Call]) -> Option<Violation> {
    let holds = calls.iter().copied().filter(|call| call.is_done(Kind::Slot));
    let together = too_many(holds.collect(), |hold| hold.number.unwrap_or(1))?;
    Some(Violation::shown_by(Promise::Slots, together))
}

/// At no time may a shard have two owners.
pub fn one_owner_each(calls: &[&Call]) -> Option<Violation> {
    let mut by_shard = BTreeMap::<_, Vec<_>>::new();
    for &hold in calls.iter().filter(|call| call.is_done(Kind::Shard)) {
        by_shard.entry(hold.number).or_default().push(hold);
    }
    let together = by_shard.into_values().find_map(|holds| too_many(holds, |_| 1))?;
    Some(Violation::shown_by(Promise::OneHolder, together))
}

/// Once the workers have settled, every shard must have an owner, and no worker may have two more
/// than another.
pub fn shares_are_even(calls: &[&Call]) -> Option<Violation> {
    let settled = *calls.iter().find(|call| call.is_done(Kind::Settled))?;
    let is_current = |hold: &&Call| {
        hold.is_done(Kind::Shard) && (hold.start_ns..hold.end_ns).contains(&settled.end_ns)
    };
    let current = Vec::from_iter(calls.iter().copied().filter(is_current));
    let owned = BTreeSet::from_iter(current.iter().map(|hold| hold.number)).len();
    let mut shares = BTreeMap::<&str, usize>::new();
    for hold in &current {
        *shares.entry(&hold.client).or_default() += 1;
    }
    let workers = settled.value.parse().unwrap_or(shares.len());
    let most = shares.values().max().unwrap_or(&0);
    let least = shares.values().min().filter(|_| shares.len() >= workers).unwrap_or(&0);
    if Some(owned as u64) == settled.number && most - least <= 1 {
        return None;
    }
    let mut violation = Violation::shown_by(Promise::EvenShares, [settled]);
    violation.evidence.push(format!("the shares were {shares:?}"));
    Some(violation)
}

/// Returns some `holds` that overlap, if they are more than the last of them `allows`.
fn too_many(mut holds: Vec<&Call>, allows: impl Fn(&Call) -> u64) -> Option<Vec<&Call>> {
    holds.sort_by_key(|hold| hold.start_ns);
    let mut current = Vec::<&Call>::new();
    for hold in holds {
        current.retain(|earlier| earlier.end_ns > hold.start_ns);
        current.push(hold);
        if current.len() as u64 > allows(hold) {
            return Some(current);
        }
    }
    None
}
