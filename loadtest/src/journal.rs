//! One process's part of the history, in a file that outlives a `kill -9`.
//!
//! A change is noted before it is sent, as of unknown outcome, and again when it ends. The last
//! note under each number stands.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufRead, BufReader, Write},
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use crate::history::Call;

/// The checker keeps the whole history in memory.
const MAX_CALLS: u64 = 5_000_000;

#[derive(Default)]
pub struct Journal {
    /// None in a run that is not checked.
    file: Option<Mutex<File>>,
    next: AtomicU64,
    failure: Mutex<Option<String>>,
}

#[derive(Clone, Copy)]
pub struct Number(u64);

impl Journal {
    /// Starts a new file in `folder`, if there is one.
    pub fn create(folder: Option<&Path>, name: &str) -> Result<Self> {
        let create = |folder: &Path| File::create_new(folder.join(name)).map(Mutex::new);
        let file = folder.map(create).transpose().context("cannot record the history")?;
        Ok(Self { file, ..Self::default() })
    }

    pub fn add(&self, call: &Call) -> Number {
        let number = Number(self.next.fetch_add(1, Ordering::Relaxed));
        self.amend(number, call);
        number
    }

    pub fn amend(&self, number: Number, call: &Call) {
        let Some(file) = &self.file else { return };
        let write = || {
            ensure!(number.0 < MAX_CALLS, "it has {MAX_CALLS} calls: lower the rate or duration");
            let mut line = serde_json::to_vec(&(number.0, call))?;
            line.push(b'\n');
            Ok(file.lock().write_all(&line)?)
        };
        if let Err(error) = write() {
            self.failure.lock().get_or_insert_with(|| error.to_string());
        }
    }

    /// Fails once a note has been lost, after which the history proves nothing.
    pub fn check(&self) -> Result<()> {
        match &*self.failure.lock() {
            Some(cause) => anyhow::bail!("cannot record the history: {cause}"),
            None => Ok(()),
        }
    }
}

/// The calls of every journal in `folder`, in order of their starts.
pub fn merge(folder: &Path) -> Result<Vec<Call>> {
    let mut history = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let mut reader = BufReader::new(File::open(entry?.path())?);
        let (mut calls, mut line) = (BTreeMap::new(), Vec::new());
        // A kill may tear the last line. What it noted had then not been acted on.
        while reader.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
            let (number, call): (u64, Call) = serde_json::from_slice(&line)?;
            calls.insert(number, call);
            line.clear();
        }
        history.extend(calls.into_values());
    }
    history.sort_by_key(|call| call.start_ns);
    Ok(history)
}
