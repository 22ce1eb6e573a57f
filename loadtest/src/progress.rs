//! The progress bar and the lines that the user sees while a campaign runs.

use std::{convert::Infallible, io::Write, time::Duration};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

use crate::{campaign::Settings, check::Violation, measure::Tally};

/// The most violations that are printed. `results.json` has all of them.
const MAX_PRINTED: usize = 10;

/// The progress bar of one run. It is drawn only if standard error is a terminal.
pub struct Progress(ProgressBar);

impl Progress {
    pub fn new(title: &str, settings: &Settings) -> Self {
        let seconds = (settings.warm_up.0 + settings.duration.0).as_secs();
        let style = ProgressStyle::with_template("{prefix} {bar:20} {pos}/{len} s  {wide_msg}");
        let bar = ProgressBar::new(seconds)
            .with_style(style.expect("the template is valid"))
            .with_prefix(title.to_owned())
            .with_finish(ProgressFinish::AndClear);
        Self(bar)
    }

    pub fn show(&self, activity: &'static str) {
        self.0.set_message(activity);
    }

    /// Advances the bar and shows the count of operations once a second, until it is dropped.
    pub async fn follow(&self, tally: &Mutex<Tally>) -> Infallible {
        loop {
            self.0.set_message(format!("{} operations", tally.lock().operations()));
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.0.inc(1);
        }
    }
}

/// Prints a line. Errors are ignored, since a closed pipe must not stop the campaign.
pub fn say(line: &str) {
    let _ = writeln!(std::io::stdout(), "{line}");
}

pub fn say_violations(violations: &[Violation]) {
    for violation in violations.iter().take(MAX_PRINTED) {
        say(&violation.to_string());
    }
    if violations.len() > MAX_PRINTED {
        say(&format!("and {} more", violations.len() - MAX_PRINTED));
    }
}
