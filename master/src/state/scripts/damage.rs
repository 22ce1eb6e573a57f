//! Breaks a state or its records on purpose, to show that the damage is found and never panics.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rimlock_consensus::Damaged;
use rimlock_partition_map::Path;
use rimlock_proto::{HandleId, Mode};

use super::harness::{Harness, id_of, load};
use crate::{
    log::{Attach, Command, Entry, Finish, Reap, command::What},
    state::{Node, State, handle::Claim},
};

/// A state with a holder, a waiter, an ephemeral file, a lock-delay and an intent.
fn busy_state() -> Harness {
    let mut harness = Harness::new();
    for command in [
        "takeover epoch=1 level=2",
        "join alice",
        "join bob",
        "join carol",
        "alice open /lock create",
        "alice acquire /lock",
        "bob open /lock",
        "bob acquire /lock",
        "bob open /member create ephemeral",
        "carol open /delayed create",
        "carol acquire /delayed",
        "expire carol",
        "reap carol",
        "alice mkdir /directory",
    ] {
        harness.run(command);
    }
    harness
}

fn node<'a>(harness: &'a mut Harness, path: &str) -> &'a mut Node {
    harness.state.existing_node_mut(&Path::parse(path).unwrap())
}

fn next_entry(state: &State, commands: Vec<What>) -> Entry {
    let commands = commands.into_iter().map(|what| Command { what: Some(what) }).collect();
    Entry { epoch: state.epoch().0, serial: state.meta.serial + 1, commands, ..Entry::default() }
}

#[track_caller]
fn assert_found(expected: &str, damage: impl FnOnce(&mut Harness)) {
    let mut harness = busy_state();
    damage(&mut harness);
    let broken = harness.state.check_invariants().unwrap_err();
    assert!(broken.contains(expected), "{broken}");
}

#[test]
fn a_second_exclusive_holder_is_found() {
    assert_found("several holders of its exclusive lock", |harness| {
        let bob = harness.handle("bob", "/lock");
        let claim = Claim::Holding(Mode::Exclusive);
        harness.state.set_claim(bob, Some(claim));
        node(harness, "/lock").lock_mut().waiters.clear();
        node(harness, "/lock").lock_mut().add(bob, claim);
    });
}

#[test]
fn a_lock_that_disagrees_with_its_handles_is_found() {
    assert_found("has a holder whose handle disagrees", |harness| {
        harness.state.set_claim(harness.handle("alice", "/lock"), None);
    });
    assert_found("a claim that its node's lock does not know of", |harness| {
        node(harness, "/lock").lock_mut().waiters.clear();
    });
}

#[test]
fn a_free_lock_that_was_not_passed_on_is_found() {
    assert_found("a waiter that should have got the lock", |harness| {
        let alice = harness.handle("alice", "/lock");
        harness.state.set_claim(alice, None);
        node(harness, "/lock").lock_mut().remove(alice, None);
    });
}

#[test]
fn an_ephemeral_file_without_a_handle_is_found() {
    assert_found("is ephemeral, and nothing keeps it alive", |harness| {
        let bob = harness.handle("bob", "/member");
        harness.state.sessions.get_mut(bob.join).unwrap().handles.remove(&bob.id);
        node(harness, "/member").activity = None;
    });
}

#[test]
fn a_session_whose_carrier_has_left_the_roster_is_found() {
    assert_found("a carrier that is not in the roster", |harness| {
        harness.state.roster.remove(id_of("alice").into());
    });
}

#[test]
fn a_generation_out_of_bounds_is_found() {
    assert_found("above the partition's highest", |harness| {
        node(harness, "/lock").content_generation += 100;
    });
    assert_found("reached 2^53", |harness| harness.state.meta.generation = 1 << 53);
}

#[test]
fn wrong_totals_and_indexes_are_found() {
    assert_found("the totals are", |harness| harness.state.totals.bytes += 1);
    assert_found("index of the lock-delays", |harness| harness.state.lock_delays.clear());
    assert_found("miscounted", |harness| node(harness, "/directory").activity = None);
}

#[test]
fn a_debug_build_stops_at_the_first_entry_after_a_breach() {
    let mut state = busy_state().state;
    state.totals.holders += 1;
    let result = state.apply(&next_entry(&state, Vec::new()));
    let is_reported = matches!(&result, Err(Damaged(why)) if why.contains("the totals are"));
    assert_eq!(is_reported, cfg!(debug_assertions), "{result:?}");
}

/// Commands that between them touch every record of [`busy_state`].
fn winding_down(harness: &Harness) -> Vec<What> {
    let alice = id_of("alice").to_bytes();
    let attach = Attach { carrier: alice, session: id_of("new").to_bytes(), ..Attach::default() };
    let mut commands = vec![What::Attach(attach), What::EndLockDelay("/delayed".into())];
    let intent = harness.state.version();
    commands.push(What::Finish(Finish { path: "/directory".into(), intent, refused: false }));
    for (name, client) in &harness.clients {
        commands.push(What::CloseSession(id_of(name).to_bytes()));
        let reap = |id: &HandleId| What::Reap(Reap { join: client.join.0, handle: id.0 });
        commands.extend(client.handles.values().map(reap));
    }
    commands
}

#[test]
fn a_damaged_checkpoint_is_refused_or_used_without_a_panic() {
    let harness = busy_state();
    let mut refused = 0;
    let mut loaded = 0;
    for seed in 0..1000 {
        let mut rng = StdRng::seed_from_u64(seed);
        let mut disk = harness.disk.clone();
        let key = disk.keys().nth(rng.random_range(0..disk.len())).unwrap().clone();
        let mut value = disk.remove(&key).unwrap().to_vec();
        // Most of the time one bit of the record is flipped. Otherwise the record is lost.
        if rng.random_bool(0.9) {
            let at = rng.random_range(0..value.len());
            value[at] ^= 1 << rng.random_range(0..8);
            disk.insert(key, value.into());
        }
        let Ok(mut state) = load(&disk) else {
            refused += 1;
            continue;
        };
        loaded += 1;
        state.follow_ups();
        let _ = state.apply(&next_entry(&state, winding_down(&harness)));
        state.take_changes();
    }
    assert!(refused > 100 && loaded > 100, "{refused} refused, {loaded} loaded");
}
