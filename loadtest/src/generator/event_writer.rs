//! The writer of the `events` preset, which remembers when each write was due.
//!
//! An event carries no contents, so a watcher that does not read the file learns the time of a
//! write only from here. The writer goes straight to the masters, so that a proxy has only the
//! events to deal with.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rimlock_client::{Client, Result};

use crate::history::Caller;

/// How many of a file's writes are remembered.
const MAX_REMEMBERED: usize = 4096;

pub struct EventWriter {
    client: Client,
    /// The writes of each file, by the file's path.
    files: Mutex<BTreeMap<String, Writes>>,
}

#[derive(Default)]
struct Writes {
    /// The times at which the latest acknowledged writes were due, by their content generations.
    acknowledged: BTreeMap<u64, u64>,
    latest_due_ns: u64,
}

impl EventWriter {
    pub fn new(client: Client) -> Self {
        Self { client, files: Mutex::default() }
    }

    pub async fn put(&self, caller: &Caller, path: &str, bytes: usize, due_ns: u64) -> Result<()> {
        self.with_writes(path, |writes| writes.latest_due_ns = due_ns);
        let stat = caller.put_for_stat(&self.client, path, bytes).await?;
        self.with_writes(path, |writes| writes.acknowledge(stat.content_generation, due_ns));
        Ok(())
    }

    /// Returns when the first write after the generation `known` was due. An event that merges
    /// several writes is thus timed from the oldest of them.
    pub fn first_due_after(&self, path: &str, known: Option<u64>) -> u64 {
        self.with_writes(path, |writes| writes.first_due_after(known.unwrap_or(0)))
    }

    fn with_writes<T>(&self, path: &str, action: impl FnOnce(&mut Writes) -> T) -> T {
        action(self.files.lock().entry(path.to_owned()).or_default())
    }
}

impl Writes {
    fn acknowledge(&mut self, generation: u64, due_ns: u64) {
        self.acknowledged.insert(generation, due_ns);
        if self.acknowledged.len() > MAX_REMEMBERED {
            self.acknowledged.pop_first();
        }
    }

    /// An event may overtake the answer to its write, which is then taken to be the latest write.
    fn first_due_after(&self, known: u64) -> u64 {
        let first = self.acknowledged.range(known + 1..).next();
        first.map_or(self.latest_due_ns, |(_, &due_ns)| due_ns)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_merged_event_is_timed_from_the_oldest_write_that_the_watcher_had_not_heard_of() {
        let mut writes = Writes { latest_due_ns: 400, ..Writes::default() };
        for (generation, due_ns) in [(5, 100), (12, 300), (9, 200)] {
            writes.acknowledge(generation, due_ns);
        }
        assert_eq!([2, 5, 9, 12].map(|known| writes.first_due_after(known)), [100, 200, 300, 400]);
    }
}
