//! A simulated application, as the faults and the checks see it.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;

use crate::process::Process;

pub(super) struct User {
    pub process: Arc<Process>,
    /// The longest lease that the user can be granted.
    pub longest_lease: Duration,
    pub state: Mutex<UserState>,
}

#[derive(Default)]
pub(super) struct UserState {
    /// The id of the user's session, unless the user is connecting or closing the session.
    pub session: Option<String>,
    /// What the user is busy with, for a report that it is stuck. Absent once the user has
    /// recovered.
    pub doing: Option<&'static str>,
    /// Whether the user has written since the faults ended.
    pub has_written_again: bool,
    /// When the user was killed.
    pub died: Option<Duration>,
}

impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.process.name())
    }
}
