//! The `step` tables, each of which names something that an operator does to a cell under load.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{TimeSpan, spelling};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    RestartServer,
    /// Restarts a server, but stops it with SIGKILL in place of SIGTERM.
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
    /// The number of the server or proxy. Added servers take the next numbers.
    pub which: Option<usize>,
    /// The `rimlock` binary that the process runs on, in this step and in later ones.
    pub program: Option<PathBuf>,
    /// The pause between the end of the previous step and the start of this one.
    #[serde(default = "one_second")]
    pub after: TimeSpan,
}

fn one_second() -> TimeSpan {
    TimeSpan::from_secs(1)
}

impl Step {
    /// Describes the step for reports, as in `restart-server 0 on rimlock-new`.
    pub fn name(&self) -> String {
        let mut name = spelling(self.action);
        if let Some(which) = self.which {
            name += &format!(" {which}");
        }
        if let Some(program) = &self.program {
            name += &format!(" on {}", program.display());
        }
        name
    }
}
