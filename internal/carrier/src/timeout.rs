//! Times a call out, and tells a grantor that is busy from one that has stopped.
//!
//! A move costs far more than a call. If clients left a proxy for being late, their check-ins would
//! make the other proxies late too, and the cell would never catch up. So a late answer makes a
//! caller do less. It waits for as long as the call's stream, which many sessions may share, keeps
//! bringing answers. And it first reads what has reached it, since it may be the one that is late.

use std::time::Duration;

use rimlock_proto::{Outcome, time::Time};
use rimlock_transport::{ConnectionError, Env, PendingAnswer};

/// How long a call waits for its answer.
pub(crate) struct Timeout {
    /// How long a working grantor may hold the call.
    pub hold: Duration,
    /// How late the answer may be. A stream that has brought no answer for this long is silent.
    pub slack: Duration,
    /// How much longer the call waits at most, while its stream is not silent.
    pub overtime: Duration,
}

impl Timeout {
    /// How long the call waits in any case.
    pub fn span(&self) -> Duration {
        self.hold + self.slack
    }
}

/// Why a call has been given up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TimedOut {
    /// The grantor or the connection seems to have stopped.
    Silent,
    /// The grantor answers other calls, so there is no reason to leave it.
    Busy,
}

type Answer = Result<Outcome, ConnectionError>;

/// Waits for `answer`, until the call times out.
pub(crate) async fn await_answer(
    env: &Env,
    mut answer: Box<dyn PendingAnswer>,
    timeout: &Timeout,
) -> Result<Answer, TimedOut> {
    let due = env.clock.now() + timeout.span();
    match env.clock.before(due, &mut answer).await {
        Some(answer) => Ok(answer),
        // This rare step is boxed, so that it does not make every call's future larger.
        None => Box::pin(await_late_answer(env, answer, timeout, due)).await,
    }
}

async fn await_late_answer(
    env: &Env,
    mut answer: Box<dyn PendingAnswer>,
    &Timeout { slack, overtime, .. }: &Timeout,
    mut due: Time,
) -> Result<Answer, TimedOut> {
    let clock = &env.clock;
    let limit = due + overtime;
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
        let Some(silence) = answer.last_heard().filter(|&silence| silence < slack) else {
            return Err(TimedOut::Silent);
        };
        let now = clock.now();
        if now >= limit {
            return Err(TimedOut::Busy);
        }
        due = limit.min(now + (slack - silence));
        if let Some(answer) = clock.before(due, &mut answer).await {
            return Ok(answer);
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
    use rimlock_proto::{Reply, v1::Done};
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
    }

    const STALLED: Story = Story { busy_until: 0, answered: 99, behind_until: 0 };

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
        let mut unread = Some(env.backlog.enter());
        let mut waiting = pin!(await_answer(&env, Box::new(Call(clock.clone(), story)), &timeout));
        for second in 0..100 {
            *clock.0.lock() = at(second);
            unread.take_if(|_| second >= story.behind_until);
            // A sweep yields once, so it takes two polls.
            if let Some(result) = (0..2).find_map(|_| waiting.as_mut().now_or_never()) {
                return (result.map(drop), second);
            }
        }
        panic!("the wait never ends");
    }

    #[test]
    fn a_grantor_that_stopped_before_the_answer_was_due_gets_no_more_time() {
        assert_eq!(wait(12, Story { busy_until: 8, ..STALLED }), (Err(TimedOut::Silent), 10));
    }

    #[test]
    fn a_grantor_is_waited_for_while_it_answers_others() {
        assert_eq!(wait(12, Story { busy_until: 99, answered: 19, ..STALLED }), (Ok(()), 19));
        assert_eq!(wait(12, Story { busy_until: 14, ..STALLED }), (Err(TimedOut::Silent), 16));
    }

    #[test]
    fn the_wait_for_a_busy_grantor_is_bounded() {
        assert_eq!(wait(12, Story { busy_until: 99, ..STALLED }), (Err(TimedOut::Busy), 22));
        assert_eq!(wait(0, Story { busy_until: 99, ..STALLED }), (Err(TimedOut::Busy), 10));
    }

    #[test]
    fn a_caller_that_is_behind_catches_up_before_it_blames_the_grantor() {
        assert_eq!(wait(12, Story { behind_until: 15, answered: 16, ..STALLED }), (Ok(()), 16));
        assert_eq!(wait(12, Story { behind_until: 15, ..STALLED }), (Err(TimedOut::Silent), 17));
    }
}
