//! Checks that a partition's bindings agree with their timers.

use super::table::Bindings;

/// The check visits every binding, so it skips a partition that has more than this.
const MAX_CHECKED_BINDINGS: usize = 200;

impl Bindings {
    /// Panics if the bindings are inconsistent. It checks nothing in a release build.
    pub fn debug_check(&self) {
        if !cfg!(debug_assertions) || self.sessions.len() > MAX_CHECKED_BINDINGS {
            return;
        }
        let mut timers = 0;
        for (&session, binding) in &self.sessions {
            match binding.timer {
                Some(due) => {
                    assert!(self.timers.contains(&(due, session)), "each binding's timer is set");
                    assert!(due <= binding.ends, "no timer is later than its session's end");
                    timers += 1;
                }
                None => assert!(
                    !binding.stage.is_timed(),
                    "a binding waits for a timer or for the master, or it would never end"
                ),
            }
        }
        assert_eq!(self.timers.len(), timers, "a timer goes with its binding");
    }
}
