//! The limit on open files.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// macOS has no hard limit, and takes no more than this.
const WITHOUT_A_HARD_LIMIT: u64 = 10_240;

/// Raises this process's limit as far as it may, and returns it. The usual 1,024 is too few for a
/// server, and a wrapper must not call this, since its command would inherit the new limit.
pub fn raise_file_limit() -> u64 {
    let old = getrlimit(Resource::Nofile);
    let most = old.maximum.unwrap_or(WITHOUT_A_HARD_LIMIT);
    if old.current.is_some_and(|current| current < most) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(most), ..old });
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
