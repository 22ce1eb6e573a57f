//! Tests the checker on histories whose verdict is known.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    Promise, check,
    register::{Decision, decide},
};
use crate::history::{ABSENT, Call, Kind, Outcome};

/// Parses calls that are separated by `;`. Each is `kind start end`, followed in any order by a
/// value, `gen=N`, `lock=N`, `n=N`, `by=CLIENT` and flags. A call without a value reads or writes
/// an absent file. An underscore in a value stands for a space.
fn history(script: &str) -> Vec<Call> {
    let call = |line: &str| {
        let words: Vec<_> = line.split_whitespace().collect();
        let kind = serde_json::from_value(words[0].into()).unwrap();
        let mut call = Call::new("c", kind, "/f", words[1].parse().unwrap());
        call.end_ns = words[2].parse().unwrap();
        call.outcome = Outcome::Done;
        for &word in &words[3..] {
            match (word, word.split_once('=')) {
                (_, Some(("gen", number))) => call.generation = number.parse().ok(),
                (_, Some(("lock", number))) => call.lock_generation = number.parse().ok(),
                (_, Some(("n", number))) => call.number = number.parse().ok(),
                (_, Some(("by", client))) => call.client = client.to_owned(),
                ("unknown", _) => call.outcome = Outcome::Unknown,
                ("refused", _) => call.outcome = Outcome::Refused,
                ("shared", _) => call.shared = true,
                ("final", _) => call.is_final = true,
                (value, _) => call.value = value.replace('_', " "),
            }
        }
        call
    };
    script.split(';').map(call).collect()
}

#[test]
fn planted_bad_histories_are_rejected_for_the_right_reason() {
    use Promise::*;
    for (promise, script) in [
        (NeverStale, "write 0 1 a; write 2 3 b; read 4 5 a"),
        (NeverStale, "write 0 1 a; read 2 3"),
        (NeverStale, "write 0 1 a; write 2 3; read 4 5 a"),
        (NeverStale, "write 0 1 a; read 2 3 invented"),
        (NeverStale, "read 0 1 a; write 2 3 a"),
        (NeverStale, "write 0 1 a refused; read 2 3 a"),
        (NeverStale, "write 0 1 a; write 2 9 b; read 3 4 b; read 5 6 a"),
        (NeverStale, "write 0 1 a unknown; read 2 3 a; write 4 5 b; read 6 7 a"),
        (NeverStale, "write 0 1 a gen=1; write 2 3 b gen=2; stat 4 5 gen=1"),
        (Durable, "write 0 1 a; write 2 3 b; read 4 5 a final"),
        (Durable, "write 0 1 a; read 4 5 final"),
        (Once, "write 0 1 a gen=1; read 2 3 a gen=2"),
        (NumbersRise, "write 0 1 a gen=5; write 2 3; write 4 5 b gen=1"),
        (NumbersRise, "write 0 3 a gen=5; write 1 2 b gen=5"),
        (NumbersRise, "acquire 0 1 lock=2; acquire 2 3 lock=1"),
        (NumbersRise, "acquire 0 1 lock=2 shared; acquire 2 3 lock=2"),
        (OneHolder, "hold 0 5; hold 4 6"),
        (OneHolder, "hold 0 9 shared; hold 1 2 shared; hold 4 6"),
        (OneHolder, "hold 0 9; hold 4 6 shared"),
        (OneHolder, "write 0 1 a lock=1; read 4 6 a lock=2"),
        (LastStateAnnounced, "write 0 1 a gen=2; read 2 3 a gen=2 final; watch 2 9 gen=1"),
        (LastStateAnnounced, "read 2 3 final; watch 2 9 gen=1"),
        (LastStateAnnounced, "list 2 3 x final; watch 2 9 x,y"),
        (AllOrNothing, "audit 0 1 0_0; audit 2 3 -1_0"),
        (AllOrNothing, "audit 0 1 0_x"),
        (NamesRise, "enqueue 0 3 a n=5; enqueue 1 2 b n=5"),
        (NamesRise, "enqueue 0 1 a n=5; enqueue 2 3 b n=4"),
        (Once, "enqueue 0 1 a n=5; queued 2 3 a n=5; queued 2 3 a n=6; list 2 3 final"),
        (Once, "enqueue 0 1 a refused; queued 2 3 a n=5; list 2 3 final"),
        (Durable, "enqueue 0 1 a n=5; list 2 3 final"),
        (Durable, "enqueue 0 1 a n=5; queued 2 3 a n=6; list 2 3 final"),
        (Slots, "slot 0 9 n=2; slot 1 5 n=2; slot 4 6 n=2"),
        (OneHolder, "shard 0 5 n=1; shard 1 2 n=0; shard 4 6 n=1"),
        (EvenShares, "shard 0 9 n=0; shard 0 9 n=1; settled 4 5 2 n=2"),
        (EvenShares, "shard 0 9 n=0; shard 0 3 n=1 by=d; settled 4 5 2 n=2"),
        (TheDeadLetGo, "leftovers 0 1 x"),
        (Recovers, "read 0 9 refused final"),
    ] {
        let found: Vec<_> = check(&history(script)).iter().map(|found| found.promise).collect();
        assert_eq!(found, [promise], "{script}");
    }
}

#[test]
fn good_histories_pass() {
    for script in [
        "read 0 1; write 2 3 a; read 4 5 a; write 6 7; read 8 9",
        "write 0 9 a; write 0 9 b; read 1 2 b; read 3 4 a",
        "write 0 1 a; write 2 3 b; read 3 4 a",
        "write 0 1 a unknown; write 2 3 b; read 4 5 b; read 6 7 a",
        "write 0 1 a; write 2 3 b unknown; write 4 5 c refused; read 6 7 a final",
        "write 0 1 a gen=1; write 2 3 b gen=2; write 4 5 a gen=3; read 6 7 a gen=3",
        "hold 0 5 shared; hold 1 6 shared; hold 6 7; hold 8 9",
        "acquire 0 1 lock=1 shared; acquire 2 3 lock=1 shared; acquire 0 9 lock=2",
        "write 0 1 a gen=1 lock=1; read 2 3 a gen=1 lock=1; read 4 5 a gen=1",
        "write 0 1 a gen=2; read 2 3 a gen=2 final; watch 2 9 gen=2; leftovers 9 9",
        "audit 0 1 -2_3_-1; audit 2 3 refused",
        "enqueue 0 3 a n=6; enqueue 1 2 b n=5; enqueue 0 1 c unknown; enqueue 0 1 d unknown; \
         queued 4 5 b n=5; queued 4 5 a n=6; queued 4 5 c n=7; list 4 5 final",
        "slot 0 9 n=2; slot 1 4 n=2; slot 4 6 n=2",
        "shard 0 9 n=0; shard 0 2 n=1; shard 2 9 n=1 by=d; shard 0 9 n=2; settled 4 5 2 n=3",
    ] {
        let found = check(&history(script));
        assert!(found.is_empty(), "{script}: {}", found[0]);
    }
}

/// Decides linearizability by trying every order of the calls that are `left`, on a file that
/// holds `value`.
fn by_definition(value: &str, left: &[&Call]) -> bool {
    left.iter().all(|call| call.outcome == Outcome::Unknown)
        || left.iter().enumerate().any(|(index, call)| {
            let precedes =
                |other: &&Call| other.outcome == Outcome::Done && other.end_ns < call.start_ns;
            !left.iter().any(precedes)
                && (call.call == Kind::Write || call.value == value)
                && by_definition(&call.value, &[&left[..index], &left[index + 1..]].concat())
        })
}

#[test]
fn the_search_agrees_with_trying_every_order() {
    let mut rng = StdRng::seed_from_u64(1);
    let mut linearizable = 0;
    const CASES: usize = 20_000;
    for _ in 0..CASES {
        let values = &[ABSENT, "a", "b", "c"][..rng.random_range(2..=4)];
        let calls: Vec<_> = (0..rng.random_range(2..=9))
            .map(|_| {
                let kind = if rng.random_bool(0.6) { Kind::Write } else { Kind::Read };
                let mut call = Call::new("c", kind, "/f", rng.random_range(0..14));
                call.end_ns += rng.random_range(0..7);
                call.value = values[rng.random_range(0..values.len())].to_owned();
                if kind == Kind::Read || rng.random_bool(0.75) {
                    call.outcome = Outcome::Done;
                }
                call
            })
            .collect();
        let calls: Vec<_> = calls.iter().collect();
        let expected = by_definition(ABSENT, &calls);
        linearizable += usize::from(expected);
        let expected = if expected { Decision::Linearizable } else { Decision::NotLinearizable };
        assert_eq!(decide(&calls), expected, "{calls:#?}");
    }
    assert!((CASES / 4..CASES * 3 / 4).contains(&linearizable), "{linearizable}");
}

#[test]
fn one_stale_read_in_a_long_concurrent_history_is_shown_by_a_few_calls() {
    let mut rng = StdRng::seed_from_u64(2);
    let mut calls = Vec::new();
    let mut value = String::new();
    for step in 100..4000_u64 {
        let kind = if rng.random_bool(0.4) { Kind::Write } else { Kind::Read };
        let mut call = Call::new("c", kind, "/f", step - rng.random_range(0..20));
        call.end_ns = step + rng.random_range(0..20);
        call.outcome = Outcome::Done;
        if kind == Kind::Write {
            value = if rng.random_bool(0.05) { ABSENT.to_owned() } else { step.to_string() };
            if rng.random_bool(0.05) {
                call.outcome = Outcome::Unknown;
            }
        }
        call.value.clone_from(&value);
        calls.push(call);
    }
    assert!(check(&calls).is_empty());

    let old = calls.iter().find(|call| call.is_done(Kind::Write) && call.value != ABSENT);
    let old = old.unwrap().value.clone();
    calls.iter_mut().rfind(|call| call.call == Kind::Read).unwrap().value = old;
    let found = check(&calls);
    assert_eq!(found.len(), 1);
    assert!((3..=4).contains(&found[0].evidence.len()), "{}", found[0]);
}
