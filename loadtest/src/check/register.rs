//! Decides whether the reads and writes of one file are linearizable.
//!
//! It sweeps through time, keeping every state that the file could be in, and puts each write as
//! late as it can. Two shortcuts keep the states few when values are unique: a value that is still
//! to be read is never overwritten for good, and one that is not goes in unseen before any write.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::history::{ABSENT, Call, Kind, Outcome};

/// The most states to try for one call.
const MAX_STATES: usize = 50_000;
/// Stands for any value that no later read returns, so that such states merge.
const UNWANTED: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    Not,
    Undecided,
}

struct Op {
    write: bool,
    /// A write whose outcome is unknown need not happen.
    optional: bool,
    value: usize,
    start: u64,
    end: u64,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    value: usize,
    /// The calls under way that have already taken effect.
    placed: BTreeSet<usize>,
}

struct Sweep {
    ops: Vec<Op>,
    under_way: BTreeSet<usize>,
    /// By value, how many have yet to start.
    reads_to_come: Vec<usize>,
    writes_to_come: Vec<usize>,
}

/// Takes reads that are done, and writes that were not refused. The file starts absent.
pub fn decide(calls: &[&Call]) -> Verdict {
    let mut sweep = Sweep::new(calls);
    // Calls that touch count as overlapping, and an optional write outlasts its last reader.
    let mut events: Vec<_> = (sweep.ops.iter().enumerate())
        .flat_map(|(id, op)| [(op.start, false, false, id), (op.end, true, op.optional, id)])
        .collect();
    events.sort_unstable();
    let mut states = vec![State { value: 0, placed: BTreeSet::new() }];
    for (_, is_end, _, id) in events {
        if !is_end {
            sweep.start(id, &mut states);
            continue;
        }
        match sweep.end(id, states) {
            None => return Verdict::Undecided,
            Some(next) if next.is_empty() => return Verdict::Not,
            Some(next) => states = next,
        }
    }
    Verdict::Linearizable
}

impl Sweep {
    fn new(calls: &[&Call]) -> Self {
        let mut values = HashMap::from([(ABSENT, 0)]);
        let mut last_read = HashMap::new();
        for call in calls {
            let next = values.len();
            let value = *values.entry(&call.value).or_insert(next);
            if call.call == Kind::Read {
                let last = last_read.entry(value).or_insert(call.end_ns);
                *last = call.end_ns.max(*last);
            }
        }
        let op = |call: &&Call| {
            let (value, optional) = (values[call.value.as_str()], call.outcome == Outcome::Unknown);
            // An optional write matters only while somebody may read its value.
            let end = if optional { *last_read.get(&value)? } else { call.end_ns };
            let (write, start) = (call.call == Kind::Write, call.start_ns);
            (end >= start).then_some(Op { write, optional, value, start, end })
        };
        let ops: Vec<_> = calls.iter().filter_map(op).collect();
        let (mut reads_to_come, mut writes_to_come) =
            (vec![0; values.len()], vec![0; values.len()]);
        for op in &ops {
            (if op.write { &mut writes_to_come } else { &mut reads_to_come })[op.value] += 1;
        }
        Self { ops, under_way: BTreeSet::new(), reads_to_come, writes_to_come }
    }

    fn start(&mut self, id: usize, states: &mut [State]) {
        let op = &self.ops[id];
        self.under_way.insert(id);
        if op.write {
            self.writes_to_come[op.value] -= 1;
            return;
        }
        self.reads_to_come[op.value] -= 1;
        for state in states.iter_mut().filter(|state| state.value == op.value) {
            state.placed.insert(id);
        }
    }

    /// The states in which `id` has taken effect, or `None` if there are too many to try.
    fn end(&mut self, id: usize, mut open: Vec<State>) -> Option<Vec<State>> {
        let (mut tried, mut reached) = (HashSet::new(), HashSet::new());
        while let Some(mut state) = open.pop() {
            if !self.is_wanted(state.value) {
                state.value = UNWANTED;
            }
            if state.placed.remove(&id) || self.ops[id].optional {
                reached.insert(state);
                continue;
            }
            for next in self.after_one_write(&state) {
                if tried.insert(next.clone()) {
                    open.push(next);
                }
            }
            if tried.len() > MAX_STATES {
                return None;
            }
        }
        self.under_way.remove(&id);
        Some(self.best(reached))
    }

    fn is_wanted(&self, value: usize) -> bool {
        self.reads_to_come.get(value).is_some_and(|&reads| reads > 0)
    }

    fn after_one_write(&self, state: &State) -> Vec<State> {
        let waiting = || self.under_way.difference(&state.placed).map(|&id| (id, &self.ops[id]));
        // Writes of one value differ only in how long they can wait, so the most urgent will do.
        let mut urgent = BTreeMap::new();
        for (id, op) in waiting().filter(|(_, op)| op.write) {
            let rank = (op.optional, op.end, id);
            let best = urgent.entry(op.value).or_insert(rank);
            *best = rank.min(*best);
        }
        let irreplaceable = self.is_wanted(state.value)
            && self.writes_to_come[state.value] == 0
            && !urgent.contains_key(&state.value);
        if irreplaceable {
            return Vec::new();
        }
        let unseen = |op: &Op| urgent.contains_key(&op.value) && !self.is_wanted(op.value);
        let after = |(&value, &(.., write)): (&usize, &(bool, u64, usize))| {
            let along = waiting().filter(|(_, op)| unseen(op) || (!op.write && op.value == value));
            let mut placed = state.placed.clone();
            placed.extend(along.map(|(id, _)| id).chain([write]));
            State { value: if self.is_wanted(value) { value } else { UNWANTED }, placed }
        };
        urgent.iter().map(after).collect()
    }

    /// Drops each state that differs from another only in having spent more optional writes.
    fn best(&self, states: HashSet<State>) -> Vec<State> {
        let mut states: Vec<_> = states.into_iter().collect();
        states.sort_by_key(|state| state.placed.len());
        let mut groups = HashMap::<_, Vec<State>>::new();
        for state in states {
            let required = state.placed.iter().copied().filter(|&id| !self.ops[id].optional);
            let group = groups.entry((state.value, required.collect::<Vec<_>>())).or_default();
            if !group.iter().any(|better| better.placed.is_subset(&state.placed)) {
                group.push(state);
            }
        }
        groups.into_values().flatten().collect()
    }
}
