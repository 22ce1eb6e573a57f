//! Decides whether a command may run, given what is left of its lock's lease. This module does no
//! I/O. The margins before the lease's end come from [`rimlock_proto::lease`].

use std::time::Duration;

use clap::ValueEnum;
use rimlock_client::Status;
use rimlock_proto::{
    lease::{kill_margin, stop_margin},
    time::Time,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum OnJeopardy {
    /// Freeze the command, then thaw it if the lock is safe and kill it if the lock is lost
    Freeze,
    /// Send --stop-signal with a sixth of the lease left, and KILL at the lease's end
    Stop,
    /// Kill the command when it would have been frozen. `--on-lost` turns `Freeze` into this.
    #[value(skip)]
    Kill,
}

/// What the client library said about the lock at one moment.
pub struct LockSnapshot {
    pub status: Status,
    /// The time at which the lock is in jeopardy, unless its lease is renewed.
    pub safe_until: Time,
    /// The whole length of the lease, from which the margins are derived.
    pub lease: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Decision {
    /// The command may run until `until`. The policy must be asked again at `recheck_at`.
    Run {
        until: Time,
        recheck_at: Time,
    },
    Freeze,
    /// The command is asked to stop, and is killed at `until`.
    Stop {
        until: Time,
    },
    Kill,
}

impl OnJeopardy {
    pub fn decide(self, now: Time, lock: LockSnapshot) -> Decision {
        let until = lock.safe_until - kill_margin(lock.lease);
        let stop_at = lock.safe_until - stop_margin(lock.lease);
        match (lock.status, self) {
            (Status::Safe, Self::Freeze | Self::Kill) if now < until => {
                Decision::Run { until, recheck_at: until }
            }
            (Status::Safe | Status::Jeopardy, Self::Freeze) => Decision::Freeze,
            (Status::Safe, Self::Stop) if now < stop_at => {
                Decision::Run { until, recheck_at: stop_at }
            }
            (Status::Safe, Self::Stop) if now < until => Decision::Stop { until },
            _ => Decision::Kill,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{OnJeopardy::*, *};

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    fn decide(policy: OnJeopardy, now: u64, status: Status) -> Decision {
        let lease = Duration::from_secs(12);
        policy.decide(at(now), LockSnapshot { status, safe_until: at(12_000), lease })
    }

    #[test]
    fn a_command_is_frozen_before_the_lease_runs_out_and_killed_only_when_the_lock_is_lost() {
        let run = Decision::Run { until: at(11_500), recheck_at: at(11_500) };
        assert_eq!(decide(Freeze, 11_499, Status::Safe), run);
        assert_eq!(decide(Freeze, 11_500, Status::Safe), Decision::Freeze);
        assert_eq!(decide(Freeze, 50_000, Status::Jeopardy), Decision::Freeze);
        assert_eq!(decide(Freeze, 0, Status::Lost), Decision::Kill);
    }

    #[test]
    fn a_command_that_cannot_be_frozen_is_killed_at_the_same_time() {
        assert_eq!(decide(Kill, 11_499, Status::Safe), decide(Freeze, 11_499, Status::Safe));
        assert_eq!(decide(Kill, 11_500, Status::Safe), Decision::Kill);
        assert_eq!(decide(Kill, 0, Status::Jeopardy), Decision::Kill);
    }

    #[test]
    fn a_command_is_asked_to_stop_with_a_sixth_of_the_lease_left() {
        let run = Decision::Run { until: at(11_500), recheck_at: at(10_000) };
        assert_eq!(decide(Stop, 9_999, Status::Safe), run);
        assert_eq!(decide(Stop, 10_000, Status::Safe), Decision::Stop { until: at(11_500) });
        assert_eq!(decide(Stop, 11_500, Status::Safe), Decision::Kill);
        assert_eq!(decide(Stop, 12_000, Status::Jeopardy), Decision::Kill);
    }
}
