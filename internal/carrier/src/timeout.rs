//! Times a call out, and tells a grantor that is busy from one that has stopped.
//!
//! A move, a check-in or a retry costs more than the call that was late. If callers did those for
//! lateness alone, they would make the cell later still, and it would never catch up. So a caller
//! gives up on a late call only when a probe has shown that another way works better. It does not
//! even probe while the call's stream, which many sessions may share, brings answers. And it first
//! reads what has reached it, since it may be the one that is late.

use std::{future::pending, time::Duration};

use futures_util::future::BoxFuture;
use rimlock_proto::{lease::DEFAULT_GRACE, time::Time};
use rimlock_transport::{Answer, Env, PendingAnswer};

use crate::{Route, pacing::AnnouncedDelay};

/// The usual overtime is as long as a session waits for the cell. To send a call again any sooner
/// would only put it at the end of the grantor's queue.
pub(crate) const OVERTIME: Duration = DEFAULT_GRACE;

/// How long a call waits for its answer.
pub(crate) struct Timeout {
    /// How long a working grantor may hold the call.
    pub hold: Duration,
    /// How late the answer may be. A stream that has brought no answer for this long is silent.
    pub slack: Duration,
    /// How much longer the call waits, while no other way works better. It is zero if another way
    /// is known to work.
    pub overtime: Duration,
}

impl Timeout {
    /// How long the call waits in any case.
    pub fn span(&self) -> Duration {
        self.hold + self.slack
    }
}

/// A probe that has been answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Probed {
    /// The route on which the probe went over TCP. It is `None` for a datagram.
    pub route: Option<Route>,
    pub sent: Time,
}

/// Why a call has been given up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TimedOut {
    /// Another way works better: this route on a new connection, or else UDP.
    Overtaken(Option<Route>),
    /// The overtime has run out, and there is no reason to leave the grantor.
    Late,
}

/// Waits for `answer`, until the call times out. `announced` gives what the grantor has last said
/// about being behind. `probe` looks for another way, and ends if it finds one.
pub(crate) async fn await_answer<'a>(
    env: &Env,
    mut answer: Box<dyn PendingAnswer>,
    timeout: &Timeout,
    announced: impl Fn() -> AnnouncedDelay,
    probe: impl Fn() -> BoxFuture<'a, Probed>,
) -> Result<Answer, TimedOut> {
    let due = env.clock.now() + timeout.span();
    match env.clock.before(due, &mut answer).await {
        Some(answer) => Ok(answer),
        // This rare step is boxed, so that it does not make every call's future larger.
        None => Box::pin(await_late_answer(env, answer, timeout, due, announced, probe)).await,
    }
}

async fn await_late_answer<'a>(
    env: &Env,
    mut answer: Box<dyn PendingAnswer>,
    &Timeout { slack, overtime, .. }: &Timeout,
    first_due: Time,
    announced: impl Fn() -> AnnouncedDelay,
    probe: impl Fn() -> BoxFuture<'a, Probed>,
) -> Result<Answer, TimedOut> {
    assert!(!slack.is_zero(), "the slack paces the probes");
    let clock = &env.clock;
    let (expected, limit) = (first_due - slack, first_due + overtime);
    let mut due = first_due;
    // When the call gives way, and to which route.
    let mut gives_way = (if overtime.is_zero() { first_due } else { Time::NEVER }, None);
    let mut probing = None;
    let mut last_probe = None;
    loop {
        tokio::select! {
            biased;
            answer = &mut answer => return Ok(answer),
            _ = clock.within(overtime.max(slack), env.backlog.sweep()) => {}
        }
        // The sweep may only just have sent the request, so our own lateness does not count.
        if let Some(answer) = clock.within((clock.now() - due).min(slack), &mut answer).await {
            return Ok(answer);
        }
        let now = clock.now();
        let until_silent =
            answer.last_heard().map_or(Duration::ZERO, |it| slack.saturating_sub(it));
        if !until_silent.is_zero() {
            gives_way = (Time::NEVER, None);
        }
        if now >= gives_way.0 {
            return Err(TimedOut::Overtaken(gives_way.1));
        }
        if now >= limit {
            return Err(TimedOut::Late);
        }
        let until_probe = match probing {
            Some(_) => until_silent,
            None => until_silent.max(announced().next_probe(first_due, last_probe) - now),
        };
        let probed = async {
            if !until_probe.is_zero() {
                probing = None;
                return pending().await;
            }
            last_probe = Some(now);
            probing.get_or_insert_with(&probe).await
        };
        let step = if until_probe.is_zero() { slack } else { until_probe.min(slack) };
        due = limit.min(gives_way.0).min(now + step);
        let probed = tokio::select! {
            biased;
            answer = &mut answer => return Ok(answer),
            probed = clock.before(due, probed) => probed,
        };
        if let Some(Probed { route, sent }) = probed {
            probing = None;
            due = clock.now();
            // A way that is about as slow as this one is no better. And a probe that another call
            // had sent earlier has not overtaken this one.
            let twice_as_late = expected + (due - sent) * 2;
            if sent >= expected && twice_as_late < gives_way.0 {
                gives_way = (twice_as_late, route);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        pin::{Pin, pin},
        sync::Arc,
        task::{Context, Poll},
    };

    use futures_util::{FutureExt, future::poll_fn};
    use parking_lot::Mutex;
    use rimlock_proto::{
        Reply,
        v1::{Done, KeepAliveReply},
    };
    use rimlock_transport::{Clock, TimeSource, net::Dialer};

    use super::*;

    /// A clock that the test sets.
    #[derive(Clone, Default)]
    struct SetClock(Arc<Mutex<Time>>);

    impl TimeSource for SetClock {
        fn now(&self) -> Time {
            *self.0.lock()
        }

        fn sleep_until(&self, time: Time) -> Pin<Box<dyn Future<Output = ()> + Send>> {
            let clock = self.clone();
            poll_fn(move |_| if clock.now() >= time { Poll::Ready(()) } else { Poll::Pending })
                .boxed()
        }
    }

    /// The seconds until which a grantor answers others, at which it answers the call, and until
    /// which the caller's own process is behind.
    #[derive(Clone, Copy)]
    struct Story {
        busy_until: u64,
        answered: u64,
        behind_until: u64,
        /// The seconds that a probe takes.
        round_trip: u64,
        /// The seconds of delay that the grantor has announced.
        announced: u32,
    }

    const STALLED: Story =
        Story { busy_until: 0, answered: 99, behind_until: 0, round_trip: 0, announced: 0 };
    const OVERTAKEN: Result<(), TimedOut> = Err(TimedOut::Overtaken(None));

    struct Call(SetClock, Story);

    impl Future for Call {
        type Output = Answer;

        fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Answer> {
            if self.0.now() < at(self.1.answered) {
                return Poll::Pending;
            }
            Poll::Ready(Ok(Ok(Reply::Done(Done {}))))
        }
    }

    impl PendingAnswer for Call {
        fn last_heard(&self) -> Option<Duration> {
            Some(self.0.now() - at(self.1.busy_until))
        }
    }

    fn at(second: u64) -> Time {
        Time::ZERO + Duration::from_secs(second)
    }

    /// How and at which second a wait ends, with a hold of 8 s, a slack of 2 s and `overtime`.
    fn wait(overtime: u64, story: Story) -> (Result<(), TimedOut>, u64) {
        let clock = SetClock::default();
        let mut env = Env::real(Dialer::default());
        env.clock = Clock::new(Arc::new(clock.clone()));
        let [hold, slack, overtime] = [8, 2, overtime].map(Duration::from_secs);
        let timeout = Timeout { hold, slack, overtime };
        let delay_ms = story.announced * 1000;
        let renewal = KeepAliveReply { lease_ms: 60_000, delay_ms, ..KeepAliveReply::default() };
        let announced =
            || AnnouncedDelay::of(&Reply::KeepAlive(renewal.clone()), || at(0)).unwrap();
        let probe = || {
            let answered = clock.sleep_until(clock.now() + Duration::from_secs(story.round_trip));
            let sent = clock.now();
            answered.map(move |()| Probed { route: None, sent }).boxed()
        };
        let mut unread = Some(env.backlog.enter());
        let call = Box::new(Call(clock.clone(), story));
        let mut waiting = pin!(await_answer(&env, call, &timeout, announced, probe));
        for second in 0..100 {
            *clock.0.lock() = at(second);
            unread.take_if(|_| second >= story.behind_until);
            // A sweep yields once, so it takes more than one poll.
            if let Some(result) = (0..4).find_map(|_| waiting.as_mut().now_or_never()) {
                return (result.map(drop), second);
            }
        }
        panic!("the wait never ends");
    }

    #[test]
    fn a_grantor_that_stopped_before_the_answer_was_due_gets_no_more_time() {
        assert_eq!(wait(12, Story { busy_until: 8, ..STALLED }), (OVERTAKEN, 10));
    }

    #[test]
    fn a_grantor_is_waited_for_while_it_answers_others() {
        assert_eq!(wait(12, Story { busy_until: 99, answered: 19, ..STALLED }), (Ok(()), 19));
        assert_eq!(wait(12, Story { busy_until: 14, ..STALLED }), (OVERTAKEN, 16));
    }

    #[test]
    fn the_wait_for_a_busy_grantor_is_bounded() {
        assert_eq!(wait(12, Story { busy_until: 99, ..STALLED }), (Err(TimedOut::Late), 22));
        assert_eq!(wait(0, Story { busy_until: 99, ..STALLED }), (Err(TimedOut::Late), 10));
    }

    #[test]
    fn a_caller_that_is_behind_catches_up_before_it_blames_the_grantor() {
        assert_eq!(wait(12, Story { behind_until: 15, answered: 16, ..STALLED }), (Ok(()), 16));
        assert_eq!(wait(12, Story { behind_until: 15, ..STALLED }), (OVERTAKEN, 17));
    }

    #[test]
    fn a_call_is_given_up_only_for_a_way_that_is_twice_as_quick() {
        assert_eq!(wait(45, Story { round_trip: 2, ..STALLED }), (OVERTAKEN, 12));
        let slow = Story { round_trip: 5, ..STALLED };
        assert_eq!(wait(45, Story { answered: 17, ..slow }), (Ok(()), 17));
        assert_eq!(wait(45, slow), (OVERTAKEN, 18));
    }

    #[test]
    fn a_call_waits_out_its_overtime_if_no_probe_is_answered() {
        assert_eq!(wait(45, Story { round_trip: 99, ..STALLED }), (Err(TimedOut::Late), 55));
        assert_eq!(wait(0, Story { round_trip: 99, ..STALLED }), (OVERTAKEN, 10));
    }

    #[test]
    fn no_probe_is_sent_within_the_delay_that_the_grantor_has_announced() {
        assert_eq!(wait(45, Story { announced: 7, ..STALLED }), (OVERTAKEN, 17));
    }
}
