//! The events that have yet to be copied to their watchers' outboxes.
//!
//! Copying an event to each of many watchers is work that can wait. So it is done a few watchers at
//! a time, when the process has the CPU for it. One **pass** takes what waits for a key to each of
//! the key's watchers. Whatever comes meanwhile merges, and waits for the next pass.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{Tenure, v1::Event};

use crate::outbox::MAX_CHILD_EVENTS;

/// What waits for the next pass over one key's watchers.
enum Waiting {
    /// The last event of each node.
    Events(BTreeMap<Path, Event>),
    /// A recheck, which stands for any events as well.
    Recheck,
}

/// What a pass brings to each watcher.
pub(crate) enum Batch {
    /// Events, in the order of their changes.
    Events(Vec<(Path, Event)>),
    Recheck,
}

pub(crate) struct Pass {
    pub key: Key,
    pub batch: Batch,
    /// The last watcher that has been given the batch. Watchers are visited in order.
    pub after: Option<Tenure>,
}

/// A key's place in the order of turns.
enum Turn {
    Begin(Key),
    Resume(Pass),
}

#[derive(Default)]
pub(crate) struct FanOut {
    /// The keys take turns, so that one with many watchers does not hold up the others.
    turns: VecDeque<Turn>,
    /// Has an entry for each key that has a turn, or whose pass has been taken.
    waiting: HashMap<Key, Option<Waiting>>,
}

impl FanOut {
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    pub fn add_event(&mut self, key: &Key, path: &Path, event: &Event) {
        let waiting = self.waiting_for(key).get_or_insert(Waiting::Events(BTreeMap::new()));
        if let Waiting::Events(events) = waiting {
            events.insert(path.clone(), event.clone());
            if events.len() > MAX_CHILD_EVENTS {
                *waiting = Waiting::Recheck;
            }
        }
    }

    pub fn add_recheck(&mut self, key: &Key) {
        *self.waiting_for(key) = Some(Waiting::Recheck);
    }

    fn waiting_for(&mut self, key: &Key) -> &mut Option<Waiting> {
        self.waiting.entry(key.clone()).or_insert_with(|| {
            self.turns.push_back(Turn::Begin(key.clone()));
            None
        })
    }

    /// Takes the pass whose turn it is. The pass must go back to [`pause`](Self::pause) or
    /// [`finish`](Self::finish).
    pub fn take_pass(&mut self) -> Option<Pass> {
        let key = match self.turns.pop_front()? {
            Turn::Resume(pass) => return Some(pass),
            Turn::Begin(key) => key,
        };
        let waiting = self.waiting.get_mut(&key).and_then(Option::take);
        let batch = match waiting.expect("a pass begins only for a key with something waiting") {
            Waiting::Recheck => Batch::Recheck,
            Waiting::Events(events) => {
                let mut events = Vec::from_iter(events);
                events.sort_by_key(|(_, event)| event.version);
                Batch::Events(events)
            }
        };
        Some(Pass { key, batch, after: None })
    }

    /// Lets `pass` go on once the other keys have had their turns.
    pub fn pause(&mut self, pass: Pass) {
        self.turns.push_back(Turn::Resume(pass));
    }

    /// Ends a pass that has reached its last watcher.
    pub fn finish(&mut self, Pass { key, .. }: Pass) {
        if self.waiting[&key].is_some() {
            self.turns.push_back(Turn::Begin(key));
        } else {
            self.waiting.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listing(text: &str) -> Key {
        Key::Listing(Path::parse(text).unwrap())
    }

    fn add(fan_out: &mut FanOut, path: &str, version: u64) {
        let path = Path::parse(path).unwrap();
        fan_out.add_event(&listing(path.split().0), &path, &Event { version, ..Event::default() });
    }

    /// The versions of the pass's events, or `None` for a recheck.
    fn versions(pass: &Pass) -> Option<Vec<u64>> {
        let Batch::Events(events) = &pass.batch else { return None };
        Some(events.iter().map(|(_, event)| event.version).collect())
    }

    #[test]
    fn events_that_come_during_a_pass_merge_and_wait_for_the_next() {
        let mut fan_out = FanOut::default();
        add(&mut fan_out, "/d/a", 1);
        let first = fan_out.take_pass().unwrap();
        fan_out.pause(first);
        for (path, version) in [("/d/a", 2), ("/d/b", 3), ("/d/a", 4), ("/other/a", 5)] {
            add(&mut fan_out, path, version);
        }
        let mut seen = Vec::new();
        while let Some(pass) = fan_out.take_pass() {
            seen.push(versions(&pass).unwrap());
            fan_out.finish(pass);
        }
        assert_eq!(seen, [vec![1], vec![5], vec![3, 4]]);
        assert!(fan_out.waiting.is_empty());
    }

    #[test]
    fn too_many_events_become_a_recheck() {
        let mut fan_out = FanOut::default();
        for number in 0..MAX_CHILD_EVENTS as u64 + 2 {
            add(&mut fan_out, &format!("/d/{number}"), number);
        }
        assert_eq!(versions(&fan_out.take_pass().unwrap()), None);
    }
}
