//! Reads and writes that leave their trace in the history.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use rimlock_client::{Client, Error, File, Result, Stat};

use crate::{
    clock::Clock,
    history::{ABSENT, Call, Kind},
    journal::Journal,
};

pub struct Caller {
    pub name: String,
    pub clock: Clock,
    pub journal: Arc<Journal>,
    values: AtomicU64,
}

impl Caller {
    pub fn new(name: String, clock: Clock, journal: Arc<Journal>) -> Self {
        Self { name, clock, journal, values: AtomicU64::new(0) }
    }

    pub fn begin(&self, kind: Kind, path: &str) -> Call {
        Call::new(&self.name, kind, path, self.clock.now())
    }

    /// One that no other write has, ending in the time at which it was made.
    pub fn new_value(&self) -> String {
        let number = self.values.fetch_add(1, Ordering::Relaxed);
        format!("{}-{number}@{}", self.name, self.clock.now())
    }

    /// Reads a file, leaving it to the caller to add the call to the journal.
    pub async fn get(&self, client: &Client, path: &str) -> (Call, Result<()>) {
        let mut call = self.begin(Kind::Read, path);
        let found = or_absent(client.get(path).await);
        call.end(self.clock.now(), &found);
        let result = found.map(|file| {
            if let Some(File { contents, stat, .. }) = file {
                saw(&mut call, &contents, &stat);
            }
        });
        (call, result)
    }

    /// Lists a directory's names, likewise.
    pub async fn names(&self, client: &Client, path: &str) -> (Call, Result<()>) {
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
            saw(&mut call, entry.contents.as_deref().unwrap_or_default(), &entry.stat);
        }
        self.journal.add(&call);
        found.map(drop)
    }

    pub async fn put(&self, client: &Client, path: &str, bytes: usize) -> Result<()> {
        let call = Call { value: self.new_value(), ..self.begin(Kind::Write, path) };
        let contents = contents(&call.value, bytes);
        self.change(call, async { client.put(path, contents).await.map(Some) }).await
    }

    pub async fn delete(&self, client: &Client, path: &str) -> Result<()> {
        let call = Call { value: ABSENT.to_owned(), ..self.begin(Kind::Write, path) };
        let deleted = self.change(call, async { client.delete(path).await.map(|()| None) }).await;
        or_absent(deleted).map(drop)
    }

    /// Notes `call` before `change` is first polled, in case this process dies during it.
    pub async fn change(
        &self,
        mut call: Call,
        change: impl Future<Output = Result<Option<Stat>>>,
    ) -> Result<()> {
        let number = self.journal.add(&call);
        let result = change.await;
        call.end(self.clock.now(), &result);
        call.generation = result.iter().flatten().next().map(|stat| stat.content_generation);
        self.journal.amend(number, &call);
        result.map(drop)
    }
}

/// A value, padded to at least `bytes`.
pub fn contents(value: &str, bytes: usize) -> Vec<u8> {
    let mut contents = value.as_bytes().to_vec();
    contents.resize(bytes.max(value.len()), b' ');
    contents
}

fn saw(call: &mut Call, contents: &[u8], stat: &Stat) {
    call.value = match contents.trim_ascii_end() {
        // No write is empty, so this must not pass for a missing file.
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
