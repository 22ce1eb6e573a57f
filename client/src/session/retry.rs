//! Retries a call until it is answered, and works out what the caller may assume if it never is.

use std::{
    pin::{Pin, pin},
    time::Duration,
};

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, PartitionId, lease::LONGEST_BACKOFF, limits::CALL_HOLD, time::Time,
};
use rimlock_transport::Backoff;

use super::Session;
use crate::{Error, Result};

/// How much longer than its hold a grantor may take over the first attempt at a call.
const FIRST_SLACK: Duration = Duration::from_millis(2500);
/// Each slow failure doubles the slack, up to this much, so that calls succeed on a slow network.
const MAX_SLACK: Duration = Duration::from_secs(10);
/// How often the wait for a late answer is reported.
const REPORT_EVERY: Duration = Duration::from_secs(4);

/// When a call gives up. Every call also gives up when its session ends.
#[derive(Clone, Copy, Debug)]
pub(crate) enum RetryLimit {
    /// The call gives up at this time, or when it has been failing for the grace period.
    Until(Time),
    /// The call goes on for as long as the session, as clean-ups and the reads of watches do.
    UntilSessionEnds,
}

impl RetryLimit {
    pub fn deadline(self) -> Time {
        match self {
            Self::Until(deadline) => deadline,
            Self::UntilSessionEnds => Time::NEVER,
        }
    }
}

/// How a call has failed in the end. A failure is ambiguous if some attempt may have taken effect.
#[derive(Debug)]
pub(crate) enum CallFailure {
    /// The cell has answered with this refusal.
    Refused(Failure),
    /// The partition no longer knows the join number that the call named.
    JoinLost { is_ambiguous: bool },
    /// No answer came within the call's limit. `last` is the last attempt that failed.
    GaveUp { is_ambiguous: bool, last: Option<Failure> },
    /// The session ended before an answer came.
    SessionEnded { is_ambiguous: bool, error: Error },
}

impl CallFailure {
    /// The error for the application, whose call was about `path`.
    pub fn into_error(self, path: &Path) -> Error {
        let (is_ambiguous, why) = match self {
            Self::Refused(failure) => return Error::from_failure(failure),
            Self::SessionEnded { is_ambiguous: false, error } => return error,
            Self::SessionEnded { is_ambiguous, error } => (is_ambiguous, error.to_string()),
            Self::JoinLost { is_ambiguous } => {
                (is_ambiguous, "the session lapsed in its partition".to_owned())
            }
            Self::GaveUp { is_ambiguous, last: Some(last) } => (is_ambiguous, last.message),
            Self::GaveUp { is_ambiguous, last: None } => {
                (is_ambiguous, "no answer came in time".to_owned())
            }
        };
        if is_ambiguous {
            Error::OutcomeUnknown(format!(
                "the change to {path} may or may not have happened: {why}"
            ))
        } else {
            Error::Unavailable(format!("gave up on {path}: {why}"))
        }
    }

    /// Removes the ambiguity, for a call that has no lasting effect even if it was carried out.
    pub fn without_effect(mut self) -> Self {
        match &mut self {
            Self::Refused(_) => {}
            Self::JoinLost { is_ambiguous }
            | Self::GaveUp { is_ambiguous, .. }
            | Self::SessionEnded { is_ambiguous, .. } => *is_ambiguous = false,
        }
        self
    }
}

/// What is known of a call's attempts so far. It outlives the attempts when they are cut short.
#[derive(Default)]
struct History {
    /// Whether an attempt that has failed may still take effect.
    has_ambiguous_failure: bool,
    is_in_flight: bool,
    last_failure: Option<Failure>,
}

impl History {
    fn is_ambiguous(&self) -> bool {
        self.has_ambiguous_failure || self.is_in_flight
    }
}

impl Session {
    /// Runs `attempt` until it is answered. The grantor may `hold` each attempt for so long, and
    /// each is given the slack to allow beyond that.
    pub async fn retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        partition: PartitionId,
        limit: RetryLimit,
        hold: Duration,
        attempt: impl FnMut(Duration) -> F,
    ) -> Result<T, CallFailure> {
        let mut history = History::default();
        let attempts = self.run_attempts(partition, limit, hold, attempt, &mut history);
        let session_error = tokio::select! {
            biased;
            error = self.ended() => Some(error),
            result = self.carrier.clock().before(limit.deadline(), attempts) => {
                match result.flatten() {
                    Some(result) => return result,
                    None => None,
                }
            }
        };
        let is_ambiguous = history.is_ambiguous();
        Err(match session_error {
            Some(error) => CallFailure::SessionEnded { is_ambiguous, error },
            None => CallFailure::GaveUp { is_ambiguous, last: history.last_failure },
        })
    }

    /// Returns the call's result, or `None` once its attempts have failed for the grace period.
    async fn run_attempts<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        partition: PartitionId,
        limit: RetryLimit,
        hold: Duration,
        mut attempt: impl FnMut(Duration) -> F,
        history: &mut History,
    ) -> Option<Result<T, CallFailure>> {
        let router = self.carrier.router();
        let clock = self.carrier.clock();
        let mut backoff = Backoff::default();
        let mut slack = FIRST_SLACK;
        let mut failing_since = clock.now();
        let mut last_report = failing_since;
        loop {
            let tried = router.current(partition);
            let began = clock.now();
            history.is_in_flight = true;
            let give_up = match limit {
                RetryLimit::Until(_) => failing_since + self.longest_outage(),
                RetryLimit::UntilSessionEnds => Time::NEVER,
            };
            let late = began + hold + slack;
            let attempt = pin!(attempt(slack));
            let result = self.await_attempt(partition, attempt, began, late, give_up).await;
            history.is_in_flight = false;
            let failure = match result {
                Ok(value) => return Some(Ok(value)),
                Err(lost) if lost.code() == Code::SessionLost => {
                    let is_ambiguous = history.is_ambiguous();
                    return Some(Err(CallFailure::JoinLost { is_ambiguous }));
                }
                Err(failure) if failure.is_transient() => history.last_failure.insert(failure),
                Err(refusal) => return Some(Err(CallFailure::Refused(refusal))),
            };
            history.has_ambiguous_failure |= failure.is_ambiguous();
            let now = clock.now();
            if now - last_report >= CALL_HOLD {
                last_report = now;
                self.report_wait(&failure.message);
            }
            if failure.code() == Code::Waiting {
                // The cell is working on the call, as it does while a lock is awaited.
                failing_since = now;
            } else if now >= give_up {
                return None;
            } else if now - began >= slack {
                slack = (slack * 2).min(MAX_SLACK);
            }
            // An attempt that took long has been pause enough, unless the grantor asks for more.
            if now - began < CALL_HOLD || failure.retry_after().is_some() {
                backoff.heed(failure);
                backoff.wait_at_least(router.env().budgets.take_retry(now));
                router.pause(partition, tried.as_ref(), &mut backoff).await;
            }
        }
    }

    /// Waits for an attempt that `began` at that time. Once the attempt is `late`, the wait is
    /// reported, and goes on only until `give_up`.
    async fn await_attempt<T>(
        &self,
        partition: PartitionId,
        mut attempt: Pin<&mut impl Future<Output = Result<T, Failure>>>,
        began: Time,
        late: Time,
        give_up: Time,
    ) -> Result<T, Failure> {
        let clock = self.carrier.clock();
        // The router first gets a moment in which to find a better way.
        let mut until = late + LONGEST_BACKOFF;
        loop {
            if let Some(result) = clock.before(until, &mut attempt).await {
                return result;
            }
            let now = clock.now();
            let grantor = match self.carrier.router().current(partition) {
                Some(route) => route.endpoint().to_string(),
                None => format!("partition {partition}"),
            };
            let why = format!("{grantor} did not answer within {:.1?}", now - began);
            if now >= give_up {
                return Err(Failure::interrupted(why));
            }
            self.report_wait(&why);
            until = give_up.min(now + REPORT_EVERY);
        }
    }

    /// Waits for `awaited`, which needs a reply on the link to `partition`. Fails if the grantor
    /// refuses the session, or stays out of reach. `path` is for the error.
    pub async fn await_link<T>(
        &self,
        path: &Path,
        partition: PartitionId,
        limit: RetryLimit,
        awaited: impl Future<Output = T>,
    ) -> Result<T> {
        let clock = self.carrier.clock();
        let mut awaited = pin!(awaited);
        let deadline = limit.deadline().min(clock.now() + self.longest_outage());
        loop {
            let next_report = deadline.min(clock.now() + CALL_HOLD);
            if let Some(value) = clock.before(next_report, &mut awaited).await {
                return Ok(value);
            }
            let last_failure = self.carrier.lock().links.last_failure(partition).cloned();
            let is_overloaded = last_failure.as_ref().is_some_and(|it| it.retry_after().is_some());
            let cause = match last_failure {
                Some(refusal) if matches!(refusal.code(), Code::Denied | Code::Invalid) => {
                    return Err(Error::from_failure(refusal));
                }
                Some(failure) => format!(" ({failure})"),
                None => String::new(),
            };
            let why = if is_overloaded {
                format!("the session is waiting for its turn to start{cause}")
            } else {
                format!("partition {partition} has no master that can be reached{cause}")
            };
            if clock.now() >= deadline {
                return Err(Error::Unavailable(format!("gave up on {path}: {why}")));
            }
            self.report_wait(&why);
        }
    }

    /// How long a call waits for a partition that is out of reach. Even with no grace period, a
    /// working grantor must have time to answer.
    fn longest_outage(&self) -> Duration {
        self.settings.grace.max(CALL_HOLD)
    }

    fn report_wait(&self, why: &str) {
        if let Some(report) = &self.settings.on_wait {
            report(why);
        }
    }
}
