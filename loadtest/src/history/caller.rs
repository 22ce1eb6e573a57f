//! Makes reads and writes through the client library, and records them in a journal.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use rimlock_client::{Client, Error, File, Result, Stat};

use super::{ABSENT, Call, Journal, Kind};
use crate::clock::Clock;

/// One client as the history names it. The caller outlives that client's sessions.
pub struct Caller {
    name: String,
    pub clock: Clock,
    pub journal: Arc<Journal>,
    /// How many values the caller has made.
    values: AtomicU64,
}

impl Caller {
    pub fn new(name: String, clock: Clock, journal: Arc<Journal>) -> Self {
        Self { name, clock, journal, values: AtomicU64::new(0) }
    }

    /// Makes the record of a call that starts now. The record is not yet in the journal.
    pub fn begin(&self, kind: Kind, path: &str) -> Call {
        Call::new(&self.name, kind, path, self.clock.now())
    }

    /// Makes a value that no other write has, so that the checker can tell which write a read saw.
    /// The value ends in the present time: see [`creation_time`].
    pub fn new_value(&self) -> String {
        let number = self.values.fetch_add(1, Ordering::Relaxed);
        format!("{}-{number}@{}", self.name, self.clock.now())
    }

    /// Reads a file. The record is returned, and is not added to the journal.
    pub async fn get(&self, client: &Client, path: &str) -> (Call, Result<()>) {
        let mut call = self.begin(Kind::Read, path);
        let found = or_absent(client.get(path).await);
        call.end(self.clock.now(), &found);
        let result = found.map(|file| {
            if let Some(File { contents, stat, .. }) = file {
                record_file(&mut call, &contents, &stat);
            }
        });
        (call, result)
    }

    /// Lists the names in a directory. The record is returned, and is not added to the journal.
    pub async fn list(&self, client: &Client, path: &str) -> (Call, Result<()>) {
        let mut call = self.begin(Kind::List, path);
        let found = client.list(path).await;
        call.end(self.clock.now(), &found);
        let result = found.map(|entries| {
            call.value = entries.into_iter().map(|entry| entry.name).collect::<Vec<_>>().join(" ");
        });
        (call, result)
    }

    pub async fn stat(&self, client: &Client, path: &str) -> Result<()> {
        let mut call = self.begin(Kind::Stat, path);
        let found = or_absent(client.stat(path).await);
        call.end(self.clock.now(), &found);
        match &found {
            // A missing file has no generation, but its absence is a value that can be checked.
            Ok(None) => call.call = Kind::Read,
            Ok(Some(stat)) => call.generation = Some(stat.content_generation),
            Err(_) => {}
        }
        self.journal.add(&call);
        found.map(drop)
    }

    /// Reads a file out of its directory's listing.
    pub async fn get_by_listing(&self, client: &Client, path: &str) -> Result<()> {
        let (directory, name) = path.rsplit_once('/').unwrap_or_default();
        let mut call = self.begin(Kind::Read, path);
        let found = client.list_with_contents(directory).await;
        call.end(self.clock.now(), &found);
        if let Some(entry) = found.iter().flatten().find(|entry| entry.name == name) {
            record_file(&mut call, entry.contents.as_deref().unwrap_or_default(), &entry.stat);
        }
        self.journal.add(&call);
        found.map(drop)
    }

    pub async fn put(&self, client: &Client, path: &str, bytes: usize) -> Result<()> {
        self.put_for_stat(client, path, bytes).await.map(drop)
    }

    /// Does as [`Self::put`], and returns the file's new metadata.
    pub async fn put_for_stat(&self, client: &Client, path: &str, bytes: usize) -> Result<Stat> {
        let call = Call { value: self.new_value(), ..self.begin(Kind::Write, path) };
        let contents = padded(&call.value, bytes);
        let stat = self.change(call, async { client.put(path, contents).await.map(Some) }).await?;
        Ok(stat.expect("a write returns the file's metadata"))
    }

    pub async fn delete(&self, client: &Client, path: &str) -> Result<()> {
        let call = Call { value: ABSENT.to_owned(), ..self.begin(Kind::Write, path) };
        let deleted = self.change(call, async { client.delete(path).await.map(|()| None) }).await;
        or_absent(deleted).map(drop)
    }

    /// Runs `change`, which returns the file's new metadata unless it deletes the file. `call` is
    /// recorded before `change` is first polled, in case this process dies during the change.
    pub async fn change(
        &self,
        mut call: Call,
        change: impl Future<Output = Result<Option<Stat>>>,
    ) -> Result<Option<Stat>> {
        let id = self.journal.add(&call);
        let result = change.await;
        call.end(self.clock.now(), &result);
        if let Ok(Some(stat)) = &result {
            call.generation = Some(stat.content_generation);
        }
        self.journal.amend(id, &call);
        result
    }
}

/// Returns the time at which [`Caller::new_value`] made `value`, or `None` for any other value.
pub fn creation_time(value: &str) -> Option<u64> {
    let (_, time_ns) = value.rsplit_once('@')?;
    time_ns.parse().ok()
}

/// Pads `value` with spaces to at least `bytes`.
fn padded(value: &str, bytes: usize) -> Vec<u8> {
    let mut contents = value.as_bytes().to_vec();
    contents.resize(bytes.max(value.len()), b' ');
    contents
}

/// Fills in the record of a read from the file that the read returned.
pub(super) fn record_file(call: &mut Call, contents: &[u8], stat: &Stat) {
    call.value = match contents.trim_ascii_end() {
        // No client writes an empty value, and an empty file must not pass for a missing one.
        [] => "(empty)".to_owned(),
        value => String::from_utf8_lossy(value).into_owned(),
    };
    call.generation = Some(stat.content_generation);
    call.lock_generation = stat.written_by_holder.then_some(stat.lock_generation);
}

fn or_absent<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        result => result.map(Some),
    }
}
