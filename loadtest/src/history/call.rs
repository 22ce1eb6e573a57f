//! The record of one call, which is one line of `history.jsonl`.
//!
//! Users may write such lines themselves, so the names of the fields and variants are a stable
//! format.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::clock::SECOND_NS;

/// A violation shows no more than this many characters of a value.
const MAX_SHOWN_CHARS: usize = 200;

/// The value of a file that does not exist. A deletion is recorded as a write of this value.
pub const ABSENT: &str = "";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Read,
    Write,
    /// A read of a file's content generation, without its contents.
    Stat,
    /// A read of a directory. The value is the children's names, separated by spaces.
    List,
    Acquire,
    /// The time for which a client had reason to believe that it held a lock.
    Hold,
    /// What a watcher had last been told when the run ended.
    Watch,
    /// The ephemeral files that were still there well after every session had ended.
    Leftovers,
    /// A listing of a bank. The value is the balances, separated by spaces.
    Audit,
    /// The creation of a sequential file in the directory. The number is the one in its name.
    Enqueue,
    /// One file in the final listing of such a directory, with its contents and its number.
    Queued,
    /// As `Hold`, for a slot of the semaphore in the directory. The number is its count of slots.
    Slot,
    /// As `Hold`, for the shard in the directory that has the number.
    Shard,
    /// Ends when the shards in the directory have stopped moving. The number is their count, and
    /// the value is the count of workers.
    Settled,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Done,
    /// The call had no effect, and never will have one.
    Refused,
    /// The call may take effect at any time after its start, or never.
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
    /// The value that was read or written, without its padding.
    #[serde(default, deserialize_with = "or_default")]
    pub value: String,
    pub start_ns: u64,
    #[serde(default, deserialize_with = "or_default")]
    pub end_ns: u64,
    pub outcome: Outcome,
    /// The content generation that was seen or made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub generation: Option<u64>,
    /// The lock generation that was granted or held, or under which a value was written. On a read,
    /// it is set only if the cell said that the lock's present holder wrote the value.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock_generation: Option<u64>,
    /// A number whose meaning depends on the [`Kind`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub number: Option<u64>,
    /// Whether the lock was asked for, or held, in shared mode.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shared: bool,
    /// Whether the call was made after the last fault had ended and the last writer had stopped.
    #[serde(default, rename = "final", skip_serializing_if = "std::ops::Not::not")]
    pub is_final: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

impl Call {
    /// Makes the record of a call that has just started, whose outcome is therefore unknown.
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
            number: None,
            shared: false,
            is_final: false,
            error: None,
        }
    }

    pub fn end<T>(&mut self, end_ns: u64, result: &rimlock_client::Result<T>) {
        self.end_ns = end_ns;
        self.outcome = Outcome::of(result);
        self.error = result.as_ref().err().map(ToString::to_string);
    }

    pub fn is_done(&self, kind: Kind) -> bool {
        self.call == kind && self.outcome == Outcome::Done
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = self.start_ns as f64 / SECOND_NS as f64;
        let end = self.end_ns as f64 / SECOND_NS as f64;
        let what = format!("{:?} {:?}", self.call, self.outcome).to_lowercase();
        write!(f, "{start:.6}s to {end:.6}s  {}  {what}", self.client.escape_debug())?;
        if matches!(self.call, Kind::Read | Kind::Write) || !self.value.is_empty() {
            match self.value.as_str() {
                ABSENT => write!(f, " (no file)")?,
                value => {
                    let shown: String = value.chars().take(MAX_SHOWN_CHARS).collect();
                    write!(f, " {shown:?}")?;
                }
            }
        }
        if let Some(number) = self.generation {
            write!(f, ", generation {number}")?;
        }
        if let Some(number) = self.lock_generation {
            write!(f, ", lock generation {number}")?;
        }
        if let Some(number) = self.number {
            write!(f, ", number {number}")?;
        }
        if self.shared {
            write!(f, ", shared")?;
        }
        if self.is_final {
            write!(f, ", final")?;
        }
        if let Some(error) = &self.error {
            write!(f, ", {}", error.escape_debug())?;
        }
        Ok(())
    }
}

/// Lets a user's history name its clients by numbers as well as by strings.
fn text_or_number<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    Ok(match serde_json::Value::deserialize(from)? {
        serde_json::Value::String(text) => text,
        other => other.to_string(),
    })
}

/// Reads `null` as the default value.
fn or_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    from: D,
) -> Result<T, D::Error> {
    Ok(Option::deserialize(from)?.unwrap_or_default())
}
