//! Describes the files that an answer leaves out, for the log and for the answer itself.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rimlock_partition_map::Path;
use xxhash_rust::xxh3::xxh3_64;

/// A report names at most this many files, and counts the rest.
const MAX_NAMED: usize = 3;
/// The same report is logged only once in this time, however often it is made.
const PERIOD: Duration = Duration::from_secs(600);
const MAX_LINES_PER_PERIOD: usize = 1000;

/// Why a file is left out of an answer. No message quotes the file's contents, which may be secret.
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

/// One file that an answer leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Omission<'a> {
    /// The file's name in the directory, or `None` for the node itself.
    pub file: Option<&'a str>,
    pub reason: Reason,
}

/// Describes in one line what the answer for the node at `path` leaves out, if anything.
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

/// Keeps reports from flooding the log. The caller passes in the time.
#[derive(Default)]
pub(super) struct ReportLimiter(Mutex<Period>);

#[derive(Default)]
struct Period {
    /// `None` until the first report.
    began: Option<Instant>,
    /// The hashes of the reports that have been logged in this period.
    reports: HashSet<u64>,
}

impl ReportLimiter {
    /// Returns whether `report` should be logged now, and if so counts it as logged.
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
        let limiter = ReportLimiter::default();
        let now = Instant::now();
        assert!(limiter.admit(now, "a") && !limiter.admit(now + PERIOD / 2, "a"));
        let others = (0..5000).filter(|number| limiter.admit(now, &number.to_string()));
        assert_eq!(others.count(), MAX_LINES_PER_PERIOD - 1);
        assert!(limiter.admit(now + PERIOD, "a"));
    }
}
