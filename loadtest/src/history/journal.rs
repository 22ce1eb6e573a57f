//! One process's part of the history, in a file that outlives a `kill -9`.
//!
//! A change is recorded before it is sent, with an unknown outcome, and again when it ends. So a
//! process that is killed in between still leaves a record of a change that may take effect. Each
//! line holds a call's id and its record, and the last line with a given id is the one that counts.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufRead, BufReader, Write},
    path::Path,
    sync::atomic::{AtomicU64, Ordering},
};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;

use super::Call;

/// The most calls that one process may record, since the checker keeps the whole history in memory.
const MAX_CALLS: u64 = 5_000_000;

#[derive(Default)]
pub struct Journal {
    /// A run that is not checked has no file, and its journals discard every call.
    file: Option<Mutex<File>>,
    next_id: AtomicU64,
    /// The first error that kept a call from being recorded.
    failure: Mutex<Option<String>>,
}

/// Names a call within one journal, so that the call's record can be amended.
#[derive(Clone, Copy)]
pub struct CallId(u64);

impl Journal {
    /// Starts a new file in `folder`. Without a folder, the journal records nothing.
    pub fn create(folder: Option<&Path>, name: &str) -> Result<Self> {
        let create = |folder: &Path| File::create_new(folder.join(name)).map(Mutex::new);
        let file = folder.map(create).transpose().context("cannot record the history")?;
        Ok(Self { file, ..Self::default() })
    }

    pub fn add(&self, call: &Call) -> CallId {
        let id = CallId(self.next_id.fetch_add(1, Ordering::Relaxed));
        self.amend(id, call);
        id
    }

    /// Replaces the record of a call. A failure is kept for [`Self::ensure_complete`] to report.
    pub fn amend(&self, id: CallId, call: &Call) {
        let Some(file) = &self.file else { return };
        let write = || {
            ensure!(id.0 < MAX_CALLS, "it has {MAX_CALLS} calls: lower the rate or duration");
            let mut line = serde_json::to_vec(&(id.0, call))?;
            line.push(b'\n');
            Ok(file.lock().write_all(&line)?)
        };
        if let Err(error) = write() {
            self.failure.lock().get_or_insert_with(|| error.to_string());
        }
    }

    /// Fails once a record has been lost, after which the history proves nothing.
    pub fn ensure_complete(&self) -> Result<()> {
        match &*self.failure.lock() {
            Some(cause) => anyhow::bail!("cannot record the history: {cause}"),
            None => Ok(()),
        }
    }
}

/// Returns the calls of every journal in `folder`, in the order of their starts.
pub fn merge_journals(folder: &Path) -> Result<Vec<Call>> {
    let mut history = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let mut reader = BufReader::new(File::open(entry?.path())?);
        let mut calls = BTreeMap::new();
        let mut line = Vec::new();
        // A kill may leave the last line unfinished. That line can be ignored, since the process
        // had not yet acted on what it was recording.
        while reader.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
            let (id, call): (u64, Call) = serde_json::from_slice(&line)?;
            calls.insert(id, call);
            line.clear();
        }
        history.extend(calls.into_values());
    }
    history.sort_by_key(|call| call.start_ns);
    Ok(history)
}
