//! What an operator does to a cell under load, one step after another.

mod perform;

use std::{path::PathBuf, time::Duration};

pub use perform::perform;
use serde::{Deserialize, Serialize};

use crate::campaign::Span;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    RestartServer,
    /// A restart by SIGKILL.
    KillServer,
    RestartProxy,
    AddServer,
    RemoveServer,
    RotateCa,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Step {
    #[serde(rename = "do")]
    pub action: Action,
    /// The server or proxy. Added servers take the next numbers.
    pub which: Option<usize>,
    /// The `rimlock` binary that the process runs on from now on.
    pub program: Option<PathBuf>,
    /// The pause since the step before.
    #[serde(default = "one_second")]
    pub after: Span,
}

fn one_second() -> Span {
    Span(Duration::from_secs(1))
}

/// A step that was completed. Times are seconds since measuring began.
#[derive(Clone, Debug, Serialize)]
pub struct Completed {
    pub name: String,
    pub from: f64,
    pub until: f64,
    /// From a server's being started again to its having caught up.
    pub catch_up_seconds: Option<f64>,
    pub elections: u64,
    #[serde(skip)]
    pub epochs_before: u64,
}

impl Step {
    pub fn name(&self) -> String {
        let action = crate::report::spelling(self.action);
        let which = self.which.map(|which| format!(" {which}"));
        let program = self.program.as_ref().map(|program| format!(" on {}", program.display()));
        format!("{action}{}{}", which.unwrap_or_default(), program.unwrap_or_default())
    }
}
