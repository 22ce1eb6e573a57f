//! When the processes that a command leaves behind get TERM and KILL. It does no I/O.

use std::time::Duration;

use rimlock_proto::time::Time;

/// How long leftovers have between TERM and KILL.
const TERM_PATIENCE: Duration = Duration::from_secs(2);

/// Which of a command's descendants must end with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Those that are still in its process group, and not under `nohup`. The others are daemons,
    /// and live on.
    Group,
    Tree,
}

impl Scope {
    /// How long leftovers have before TERM. A daemon needs time to leave the group.
    fn patience(self) -> Duration {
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
        Self { scope, next_step_at: now + scope.patience(), had_term: false }
    }

    /// What to do about the processes that are still there.
    pub fn step(&mut self, now: Time) -> Step {
        if now < self.next_step_at {
            return Step::Wait;
        }
        if self.had_term {
            return Step::Kill;
        }
        self.had_term = true;
        self.next_step_at = now + TERM_PATIENCE;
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
