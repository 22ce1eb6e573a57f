//! The limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The limit to ask for on macOS, which reports no hard limit and refuses a higher soft one.
const WITHOUT_A_HARD_LIMIT: u64 = 10_240;

/// Raises this process's limit on open files as far as is allowed, and returns the new limit. The
/// usual 1,024 is too few for a server. A wrapper must not call this, because its command would
/// inherit the new limit.
pub fn raise_file_limit() -> u64 {
    let old = getrlimit(Resource::Nofile);
    let most = old.maximum.unwrap_or(WITHOUT_A_HARD_LIMIT);
    if old.current.is_some_and(|current| current < most) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(most), ..old });
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
