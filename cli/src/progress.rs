//! Tells the user on standard error how far a long job has come.

use std::{
    fmt::Display,
    time::{Duration, Instant},
};

use crate::log::say;

const REPORT_EVERY: Duration = Duration::from_secs(1);

/// Prints the first report that it is given, and then at most one a second.
#[derive(Default)]
pub struct Progress {
    last_report: Option<Instant>,
}

impl Progress {
    pub fn report(&mut self, line: impl Display) {
        if self.last_report.is_none_or(|last| last.elapsed() >= REPORT_EVERY) {
            self.last_report = Some(Instant::now());
            say(line);
        }
    }
}
