//! Decides whether the reads and writes of one file are linearizable.
//!
//! The search goes through the starts and ends of the calls in order of time, and keeps every
//! [`State`] that the file could be in. A call is **placed** once it has taken effect in a state.
//! A read is placed as soon as the file has the value that the read returned. A write is placed as
//! late as possible, which is when some call ends and needs the write. The history is linearizable
//! if, at the end of each call, some state remains in which that call has been placed.
//!
//! A value is **wanted** while a read that returns it has yet to start. Two shortcuts keep the
//! states few when values are unique:
//!
//! - A wanted value is not overwritten unless another write can bring the value back.
//! - Whenever a write is placed, the pending writes of unwanted values are placed just before it,
//!   together with their reads. No later call can tell that they took effect there.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::history::{ABSENT, Call, Kind, Outcome};

/// The search gives up if it has to try more states than this for the end of one call.
const MAX_STATES: usize = 50_000;

/// Distinct values are numbered, so that states are cheap to compare.
type ValueId = usize;
/// An index into [`Search::accesses`].
type AccessId = usize;

const ABSENT_ID: ValueId = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    Linearizable,
    NotLinearizable,
    /// There were too many states to try.
    Undecided,
}

/// A read or a write, reduced to what the search needs.
struct Access {
    is_write: bool,
    /// Whether this is a write of unknown outcome, which need not take effect.
    is_optional: bool,
    value: ValueId,
    start_ns: u64,
    end_ns: u64,
}

/// The start or the end of an access. The derived order is the order of the search.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Boundary {
    time_ns: u64,
    edge: Edge,
    access: AccessId,
}

/// At equal times, starts come first, so that calls which touch count as overlapping. The ends of
/// optional writes come last, so that such a write outlasts the last read of its value.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Edge {
    Start,
    End,
    OptionalEnd,
}

/// Orders the pending writes of one value. The least is the write that can wait the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Deadline {
    is_optional: bool,
    end_ns: u64,
    write: AccessId,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct State {
    /// The file's value. `None` stands for any unwanted value, so that such states merge.
    value: Option<ValueId>,
    /// The accesses under way that have already taken effect.
    placed: BTreeSet<AccessId>,
}

struct Search {
    accesses: Vec<Access>,
    /// The accesses that have started and not ended.
    under_way: BTreeSet<AccessId>,
    /// For each value, how many of its reads have yet to start.
    reads_to_come: Vec<usize>,
    /// For each value, how many of its writes have yet to start.
    writes_to_come: Vec<usize>,
}

/// `calls` must hold only reads that are done and writes that were not refused. The file is absent
/// at the start.
pub fn decide(calls: &[&Call]) -> Decision {
    let mut search = Search::new(calls);
    let mut states = vec![State { value: Some(ABSENT_ID), placed: BTreeSet::new() }];
    for Boundary { edge, access, .. } in search.boundaries() {
        if edge == Edge::Start {
            search.start(access, &mut states);
            continue;
        }
        match search.end(access, states) {
            None => return Decision::Undecided,
            Some(next) if next.is_empty() => return Decision::NotLinearizable,
            Some(next) => states = next,
        }
    }
    Decision::Linearizable
}

impl Search {
    fn new(calls: &[&Call]) -> Self {
        let mut value_ids = HashMap::from([(ABSENT, ABSENT_ID)]);
        let mut last_read_ends = HashMap::new();
        for call in calls {
            let next_id = value_ids.len();
            let value = *value_ids.entry(&call.value).or_insert(next_id);
            if call.call == Kind::Read {
                let last = last_read_ends.entry(value).or_insert(call.end_ns);
                *last = call.end_ns.max(*last);
            }
        }
        let access = |call: &&Call| {
            let value = value_ids[call.value.as_str()];
            let is_optional = call.outcome == Outcome::Unknown;
            // An optional write matters only until the last read of its value has ended. It is left
            // out if no such read ends after the write's start.
            let end_ns = if is_optional { *last_read_ends.get(&value)? } else { call.end_ns };
            let is_write = call.call == Kind::Write;
            let start_ns = call.start_ns;
            (end_ns >= start_ns).then_some(Access {
                is_write,
                is_optional,
                value,
                start_ns,
                end_ns,
            })
        };
        let accesses: Vec<_> = calls.iter().filter_map(access).collect();
        let mut reads_to_come = vec![0; value_ids.len()];
        let mut writes_to_come = vec![0; value_ids.len()];
        for access in &accesses {
            if access.is_write {
                writes_to_come[access.value] += 1;
            } else {
                reads_to_come[access.value] += 1;
            }
        }
        Self { accesses, under_way: BTreeSet::new(), reads_to_come, writes_to_come }
    }

    fn boundaries(&self) -> Vec<Boundary> {
        let mut boundaries = Vec::with_capacity(2 * self.accesses.len());
        for (id, access) in self.accesses.iter().enumerate() {
            let end = if access.is_optional { Edge::OptionalEnd } else { Edge::End };
            boundaries.push(Boundary { time_ns: access.start_ns, edge: Edge::Start, access: id });
            boundaries.push(Boundary { time_ns: access.end_ns, edge: end, access: id });
        }
        boundaries.sort_unstable();
        boundaries
    }

    /// Starts an access. A read is placed at once in each state that has the read's value.
    fn start(&mut self, id: AccessId, states: &mut [State]) {
        let access = &self.accesses[id];
        self.under_way.insert(id);
        if access.is_write {
            self.writes_to_come[access.value] -= 1;
            return;
        }
        self.reads_to_come[access.value] -= 1;
        for state in states.iter_mut().filter(|state| state.value == Some(access.value)) {
            state.placed.insert(id);
        }
    }

    /// Ends an access. Returns the states that can be reached from `to_try`, by placing pending
    /// writes, in which the access has taken effect or need not. Returns `None` if there are too
    /// many states to try.
    fn end(&mut self, id: AccessId, mut to_try: Vec<State>) -> Option<Vec<State>> {
        let mut tried = HashSet::new();
        let mut reached = HashSet::new();
        while let Some(mut state) = to_try.pop() {
            state.value = state.value.filter(|&value| self.is_wanted(value));
            if state.placed.remove(&id) || self.accesses[id].is_optional {
                reached.insert(state);
                continue;
            }
            for next in self.after_one_write(&state) {
                if tried.insert(next.clone()) {
                    to_try.push(next);
                }
            }
            if tried.len() > MAX_STATES {
                return None;
            }
        }
        let was_under_way = self.under_way.remove(&id);
        assert!(was_under_way, "an access starts before it ends");
        Some(self.without_redundant(reached))
    }

    fn is_wanted(&self, value: ValueId) -> bool {
        self.reads_to_come[value] > 0
    }

    /// Returns the accesses that are under way and have not taken effect in `state`.
    fn pending<'a>(&'a self, state: &'a State) -> impl Iterator<Item = (AccessId, &'a Access)> {
        self.under_way.difference(&state.placed).map(|&id| (id, &self.accesses[id]))
    }

    /// Returns the states that follow from `state` by placing one more of its pending writes.
    fn after_one_write(&self, state: &State) -> Vec<State> {
        // Writes of one value differ only in how long they can wait, so only the most urgent is
        // tried.
        let mut most_urgent = BTreeMap::<ValueId, Deadline>::new();
        for (write, access) in self.pending(state).filter(|(_, access)| access.is_write) {
            let deadline =
                Deadline { is_optional: access.is_optional, end_ns: access.end_ns, write };
            let least = most_urgent.entry(access.value).or_insert(deadline);
            *least = deadline.min(*least);
        }
        let is_irreplaceable = |value| {
            self.is_wanted(value)
                && self.writes_to_come[value] == 0
                && !most_urgent.contains_key(&value)
        };
        if state.value.is_some_and(is_irreplaceable) {
            return Vec::new();
        }
        let mut next_states = Vec::with_capacity(most_urgent.len());
        for (&value, deadline) in &most_urgent {
            let mut placed = state.placed.clone();
            placed.insert(deadline.write);
            for (id, access) in self.pending(state) {
                let fits_before =
                    most_urgent.contains_key(&access.value) && !self.is_wanted(access.value);
                let reads_the_write = !access.is_write && access.value == value;
                if fits_before || reads_the_write {
                    placed.insert(id);
                }
            }
            next_states.push(State { value: self.is_wanted(value).then_some(value), placed });
        }
        next_states
    }

    /// Drops each state that differs from another only in having placed more optional writes. The
    /// other state can still place those writes, so it allows everything that the dropped one does.
    fn without_redundant(&self, states: HashSet<State>) -> Vec<State> {
        let mut states: Vec<_> = states.into_iter().collect();
        states.sort_by_key(|state| state.placed.len());
        let mut groups = HashMap::<_, Vec<State>>::new();
        for state in states {
            let required =
                state.placed.iter().copied().filter(|&id| !self.accesses[id].is_optional);
            let group = groups.entry((state.value, required.collect::<Vec<_>>())).or_default();
            if !group.iter().any(|better| better.placed.is_subset(&state.placed)) {
                group.push(state);
            }
        }
        groups.into_values().flatten().collect()
    }
}
