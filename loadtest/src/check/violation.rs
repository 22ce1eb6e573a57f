//! The promises that a run can break, and the evidence that one was broken.

use std::fmt;

use serde::Serialize;

use crate::history::Call;

/// The most calls that a violation shows.
const MAX_SHOWN_CALLS: usize = 12;

/// The variants' names appear in `results.json`. `Display` says how the promise was broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Promise {
    NeverStale,
    Durable,
    Once,
    OneHolder,
    NumbersRise,
    AllOrNothing,
    NamesRise,
    Slots,
    EvenShares,
    LastStateAnnounced,
    TheDeadLetGo,
    Recovers,
    NoCrash,
    /// No session, lock or held ephemeral file is lost. Only `forbid_losses` asks for this.
    NothingLost,
    /// The run gets through its steps, or through the number of operations that it asks for.
    Completes,
    /// The checker gave up. No promise need be broken, but an unchecked history must not pass.
    Undecided,
}

impl fmt::Display for Promise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NeverStale => "not linearizable",
            Self::Durable => "acknowledged write lost",
            Self::Once => "write applied twice",
            Self::OneHolder => "two holders",
            Self::NumbersRise => "generation repeated or fell",
            Self::AllOrNothing => "half a transaction",
            Self::NamesRise => "sequential name repeated or fell",
            Self::Slots => "more holders than slots",
            Self::EvenShares => "shards not spread evenly",
            Self::LastStateAnnounced => "watcher missed the last state",
            Self::TheDeadLetGo => "ephemeral file outlived its session",
            Self::Recovers => "no recovery after the faults",
            Self::NoCrash => "process crashed",
            Self::NothingLost => "lost while held",
            Self::Completes => "not completed",
            Self::Undecided => "too many overlapping writes of equal values to decide",
        })
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Violation {
    pub promise: Promise,
    /// What the violation is about, such as a path, a process or a step.
    pub subject: String,
    /// The few calls, or lines of a log, that show the violation.
    pub evidence: Vec<String>,
}

impl Violation {
    /// Makes a violation whose evidence is `calls`, all of which are on one path.
    pub(super) fn shown_by<'a>(
        promise: Promise,
        calls: impl IntoIterator<Item = &'a Call>,
    ) -> Self {
        let mut calls: Vec<_> = calls.into_iter().collect();
        calls.sort_by_key(|call| call.start_ns);
        let subject = calls.first().map(|call| call.path.clone()).unwrap_or_default();
        let skipped = calls.len().saturating_sub(MAX_SHOWN_CALLS);
        let mut evidence = Vec::new();
        if skipped > 0 {
            evidence.push(format!("({skipped} earlier calls left out)"));
        }
        evidence.extend(calls[skipped..].iter().map(ToString::to_string));
        Self { promise, subject, evidence }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.promise, self.subject.escape_debug())?;
        for line in &self.evidence {
            write!(f, "\n    {line}")?;
        }
        Ok(())
    }
}
