//! The record of every call, as kept in `history.jsonl`.

use std::{
    fmt,
    fs::File,
    io::{BufRead, BufReader},
    path::Path,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Deserializer, Serialize};

/// The value of a file that does not exist. A deletion is recorded as a write of it.
pub const ABSENT: &str = "";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Read,
    Write,
    /// A read of the generation alone.
    Stat,
    /// A read of a directory. The value is its children's names.
    List,
    Acquire,
    /// The time for which a client had reason to believe that it held a lock.
    Hold,
    /// What a watcher had last been told when the run ended.
    Watch,
    /// The ephemeral files that were still there well after every session had ended.
    Leftovers,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    /// It had no effect, and never will.
    Refused,
    /// It may take effect at any time after its start, or never.
    Unknown,
}

impl Outcome {
    pub fn of<T>(result: &rimlock_client::Result<T>) -> Self {
        match result {
            Ok(_) => Self::Done,
            Err(rimlock_client::Error::OutcomeUnknown(_)) => Self::Unknown,
            Err(_) => Self::Refused,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    #[serde(deserialize_with = "text_or_number")]
    pub client: String,
    pub call: Kind,
    pub path: String,
    #[serde(default, deserialize_with = "or_default")]
    pub value: String,
    pub start_ns: u64,
    #[serde(default, deserialize_with = "or_default")]
    pub end_ns: u64,
    pub outcome: Outcome,
    /// The content generation that was seen or made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    /// That of a grant or hold, or of the holder that is said to have written the value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock_generation: Option<u64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// Made after the last fault had ended and the last writer had stopped.
    #[serde(default, rename = "final", skip_serializing_if = "std::ops::Not::not")]
    pub is_final: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Call {
    /// A call that has just started.
    pub fn new(client: &str, call: Kind, path: &str, start_ns: u64) -> Self {
        Self {
            client: client.to_owned(),
            call,
            path: path.to_owned(),
            value: String::new(),
            start_ns,
            end_ns: start_ns,
            outcome: Outcome::Unknown,
            generation: None,
            lock_generation: None,
            shared: false,
            is_final: false,
            error: None,
        }
    }

    pub fn end<T>(&mut self, end_ns: u64, result: &rimlock_client::Result<T>) {
        (self.end_ns, self.outcome) = (end_ns, Outcome::of(result));
        self.error = result.as_ref().err().map(ToString::to_string);
    }

    pub fn is_done(&self, kind: Kind) -> bool {
        self.call == kind && self.outcome == Outcome::Done
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, end) = (self.start_ns as f64 / 1e9, self.end_ns as f64 / 1e9);
        let what = format!("{:?} {:?}", self.call, self.outcome).to_lowercase();
        write!(f, "{start:.6}s to {end:.6}s  {}  {what}", self.client.escape_debug())?;
        if matches!(self.call, Kind::Read | Kind::Write) || !self.value.is_empty() {
            match self.value.as_str() {
                ABSENT => write!(f, " (no file)")?,
                value => write!(f, " {:?}", value.chars().take(200).collect::<String>())?,
            }
        }
        let notes = [
            self.generation.map(|number| format!("generation {number}")),
            self.lock_generation.map(|number| format!("lock generation {number}")),
            self.shared.then(|| "shared".to_owned()),
            self.is_final.then(|| "final".to_owned()),
            self.error.as_ref().map(|error| error.escape_debug().to_string()),
        ];
        notes.iter().flatten().try_for_each(|note| write!(f, ", {note}"))
    }
}

fn text_or_number<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    Ok(match serde_json::Value::deserialize(from)? {
        serde_json::Value::String(text) => text,
        other => other.to_string(),
    })
}

fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}

pub fn read(path: &Path) -> Result<Vec<Call>> {
    let file = File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut calls = Vec::new();
    for (index, line) in BufReader::new(file).lines().enumerate() {
        let call = line.map_err(Into::into).and_then(|line| parse_line(&line));
        calls.extend(call.with_context(|| format!("{}, line {}", path.display(), index + 1))?);
    }
    ensure!(!calls.is_empty(), "{} holds no calls", path.display());
    Ok(calls)
}

fn parse_line(line: &str) -> Result<Option<Call>> {
    let line = line.trim_start_matches('\u{feff}').trim();
    if line.is_empty() {
        return Ok(None);
    }
    let call: Call = serde_json::from_str(line).map_err(|error| {
        anyhow::anyhow!(error.to_string().replace(" at line 1 column ", " at column "))
    })?;
    ensure!(
        call.outcome != Outcome::Done || call.end_ns >= call.start_ns,
        "a call that is done needs an end_ns that is not before its start_ns"
    );
    Ok(Some(call))
}
