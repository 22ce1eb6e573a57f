//! Files that an answer leaves out, and telling people so.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rimlock_partition_map::Path;
use xxhash_rust::xxh3::xxh3_64;

/// A report names so many files, and counts the rest.
const MAX_NAMED: usize = 3;
/// One report is logged once in this time, however often it is made.
const PERIOD: Duration = Duration::from_secs(600);
const MAX_LINES_PER_PERIOD: usize = 1000;

/// Why a file is left out. None repeats its contents, which may be secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub(super) enum Reason {
    #[error("holds no address that the gateway can read")]
    NoAddress,
    #[error("holds more than one address")]
    SeveralAddresses,
    #[error("has a port that is not from 1 to 65535")]
    BadPort,
    #[error("has no port, which SRV needs")]
    NoPort,
    #[error("holds a host name that the gateway cannot resolve")]
    Unresolved,
    #[error("is an alias for a host name, so its SRV and TXT records are at _NAME._tcp")]
    Alias,
    #[error("would get too long a name in DNS")]
    LongName,
    #[error("is too long for a TXT record")]
    LongText,
    #[error("may not be read by the gateway")]
    Denied,
    #[error("was written by a leader that has gone")]
    LeaderGone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Omission<'a> {
    /// The file's name in the directory, or None for the node itself.
    pub file: Option<&'a str>,
    pub reason: Reason,
}

/// One line about what the answer for the node at `path` leaves out, if anything.
pub(super) fn report(path: &Path, mut omissions: Vec<Omission<'_>>) -> Option<String> {
    if omissions.is_empty() {
        return None;
    }
    omissions.sort_unstable();
    let describe = |&Omission { file, reason }: &Omission| match file {
        Some(file) => format!("{}/{file} {reason}", path.as_str().trim_end_matches('/')),
        None => format!("{path} {reason}"),
    };
    let mut parts = Vec::from_iter(omissions.iter().take(MAX_NAMED).map(describe));
    if omissions.len() > MAX_NAMED {
        parts.push(format!("and {} more", omissions.len() - MAX_NAMED));
    }
    Some(parts.join("; "))
}

/// Keeps reports from flooding the log. It is handed the time.
#[derive(Default)]
pub(super) struct Logged(Mutex<Period>);

#[derive(Default)]
struct Period {
    began: Option<Instant>,
    reports: HashSet<u64>,
}

impl Logged {
    /// Whether `report` should be logged now.
    pub fn admit(&self, now: Instant, report: &str) -> bool {
        let mut period = self.0.lock();
        if period.began.is_none_or(|began| now.saturating_duration_since(began) >= PERIOD) {
            *period = Period { began: Some(now), reports: HashSet::new() };
        }
        period.reports.len() < MAX_LINES_PER_PERIOD
            && period.reports.insert(xxh3_64(report.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_logged_once_in_a_period_and_a_period_has_a_limit() {
        let logged = Logged::default();
        let now = Instant::now();
        assert!(logged.admit(now, "a") && !logged.admit(now + PERIOD / 2, "a"));
        let others = (0..5000).filter(|number| logged.admit(now, &number.to_string()));
        assert_eq!(others.count(), MAX_LINES_PER_PERIOD - 1);
        assert!(logged.admit(now + PERIOD, "a"));
    }
}
