//! Whether a command may run, given what is left of the lease. It does no I/O.

use std::time::Duration;

use clap::ValueEnum;
use rimlock_client::Status;
use rimlock_proto::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum OnJeopardy {
    /// Freeze it, then thaw it if the lock is safe and kill it if it is lost
    Freeze,
    /// Send --stop-signal with a sixth of the lease left, and KILL at its end
    Stop,
    /// Kill it when it would have been frozen. `--on-lost` turns `Freeze` into this.
    #[value(skip)]
    Kill,
}

/// The lock, as it was seen.
pub struct Standing {
    pub status: Status,
    pub safe_until: Time,
    pub lease: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// It may run until `until`. Ask again at `review`.
    Run {
        until: Time,
        review: Time,
    },
    Freeze,
    /// Ask it to stop, and kill it at `until`.
    Stop {
        until: Time,
    },
    Kill,
}

impl OnJeopardy {
    pub fn verdict(self, now: Time, Standing { status, safe_until, lease }: Standing) -> Verdict {
        // Time for a timer to fire and a signal to arrive.
        let until = safe_until - (lease / 20).min(Duration::from_millis(500));
        let warning = safe_until - lease / 6;
        match (status, self) {
            (Status::Safe, Self::Freeze | Self::Kill) if now < until => {
                Verdict::Run { until, review: until }
            }
            (Status::Safe | Status::Jeopardy, Self::Freeze) => Verdict::Freeze,
            (Status::Safe, Self::Stop) if now < warning => Verdict::Run { until, review: warning },
            (Status::Safe, Self::Stop) if now < until => Verdict::Stop { until },
            _ => Verdict::Kill,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{OnJeopardy::*, *};

    fn at(ms: u64) -> Time {
        Time::ZERO + Duration::from_millis(ms)
    }

    fn verdict(policy: OnJeopardy, now: u64, status: Status) -> Verdict {
        let lease = Duration::from_secs(12);
        policy.verdict(at(now), Standing { status, safe_until: at(12_000), lease })
    }

    #[test]
    fn a_command_is_frozen_before_the_lease_runs_out_and_killed_only_when_the_lock_is_lost() {
        let run = Verdict::Run { until: at(11_500), review: at(11_500) };
        assert_eq!(verdict(Freeze, 11_499, Status::Safe), run);
        assert_eq!(verdict(Freeze, 11_500, Status::Safe), Verdict::Freeze);
        assert_eq!(verdict(Freeze, 50_000, Status::Jeopardy), Verdict::Freeze);
        assert_eq!(verdict(Freeze, 0, Status::Lost), Verdict::Kill);
    }

    #[test]
    fn a_command_that_cannot_be_frozen_is_killed_at_the_same_time() {
        assert_eq!(verdict(Kill, 11_499, Status::Safe), verdict(Freeze, 11_499, Status::Safe));
        assert_eq!(verdict(Kill, 11_500, Status::Safe), Verdict::Kill);
        assert_eq!(verdict(Kill, 0, Status::Jeopardy), Verdict::Kill);
    }

    #[test]
    fn a_command_is_asked_to_stop_with_a_sixth_of_the_lease_left() {
        let run = Verdict::Run { until: at(11_500), review: at(10_000) };
        assert_eq!(verdict(Stop, 9_999, Status::Safe), run);
        assert_eq!(verdict(Stop, 10_000, Status::Safe), Verdict::Stop { until: at(11_500) });
        assert_eq!(verdict(Stop, 11_500, Status::Safe), Verdict::Kill);
        assert_eq!(verdict(Stop, 12_000, Status::Jeopardy), Verdict::Kill);
    }
}
