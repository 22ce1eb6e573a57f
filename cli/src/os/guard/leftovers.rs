//! The schedule on which *leftovers*, the processes that a command leaves behind, get TERM and then
//! KILL. This module does no I/O.

use std::time::Duration;

use rimlock_proto::time::Time;

/// How long leftovers have between TERM and KILL.
const TERM_TIMEOUT: Duration = Duration::from_secs(2);

/// Which of a command's descendants must end with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The descendants that are still in the command's process group, and not under `nohup`. The
    /// others are daemons, and live on.
    Group,
    /// Every descendant.
    Tree,
}

impl Scope {
    /// How long leftovers have before TERM. The time is longer where daemons survive, because a
    /// daemon needs time to leave the group.
    fn time_before_term(self) -> Duration {
        match self {
            Self::Group => Duration::from_secs(1),
            Self::Tree => Duration::from_millis(200),
        }
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    Wait,
    Term,
    Kill,
}

pub struct Leftovers {
    pub scope: Scope,
    next_step_at: Time,
    had_term: bool,
}

impl Leftovers {
    pub fn new(scope: Scope, now: Time) -> Self {
        Self { scope, next_step_at: now + scope.time_before_term(), had_term: false }
    }

    /// Returns what to do at `now` about the leftovers that have not ended.
    pub fn step(&mut self, now: Time) -> Step {
        if now < self.next_step_at {
            return Step::Wait;
        }
        if self.had_term {
            return Step::Kill;
        }
        self.had_term = true;
        self.next_step_at = now + TERM_TIMEOUT;
        Step::Term
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leftovers_get_term_once_and_their_full_time_after_it() {
        let at = |ms| Time::ZERO + Duration::from_millis(ms);
        let mut leftovers = Leftovers::new(Scope::Tree, at(0));
        let steps = [199, 5000, 6999, 7000].map(|ms| leftovers.step(at(ms)));
        assert_eq!(steps, [Step::Wait, Step::Term, Step::Wait, Step::Kill]);
    }
}
