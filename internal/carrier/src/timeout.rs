//! Times a call out, and tells a proxy that is busy from one that has stopped.
//!
//! A move costs far more than a renewal. If clients left a proxy for being late, their check-ins
//! would make the other proxies late too, and the cell would never catch up. So a KeepAlive gets
//! overtime if its connection, which many sessions may share, is still bringing answers.

use std::time::Duration;

use rimlock_proto::Endpoint;
use rimlock_transport::Env;

/// How long a call waits for its answer.
pub(crate) struct Timeout {
    /// How long the call waits in any case.
    pub span: Duration,
    /// How much longer the call waits if the grantor has answered any KeepAlive within this time.
    pub overtime: Option<Duration>,
}

/// Waits for `answer`, which comes from `to`. Returns `None` if the call times out.
pub(crate) async fn await_answer<F: Future + Unpin>(
    env: &Env,
    to: &Endpoint,
    mut answer: F,
    timeout: &Timeout,
) -> Option<F::Output> {
    if let Some(answer) = env.clock.within(timeout.span, &mut answer).await {
        return Some(answer);
    }
    let overtime = timeout.overtime?;
    let is_busy = env.network.last_heard(to).is_some_and(|silence| silence < overtime);
    if is_busy { env.clock.within(overtime, answer).await } else { None }
}

#[cfg(test)]
mod tests {
    use std::{pin::Pin, sync::Arc, task::Poll};

    use futures_util::{
        FutureExt,
        future::{BoxFuture, poll_fn},
    };
    use parking_lot::Mutex;
    use rimlock_proto::{CellId, Outcome, Request, time::Time};
    use rimlock_transport::{Clock, ConnectionError, Network, TimeSource};

    use super::*;

    /// A proxy that answers others until some time, on a clock that jumps to each deadline.
    struct World {
        now: Arc<Mutex<Time>>,
        busy_until: Time,
    }

    impl TimeSource for World {
        fn now(&self) -> Time {
            *self.now.lock()
        }

        fn sleep_until(&self, time: Time) -> Pin<Box<dyn Future<Output = ()> + Send>> {
            let now = self.now.clone();
            Box::pin(async move { *now.lock() = time })
        }
    }

    impl Network for World {
        fn call(
            &self,
            _: &Endpoint,
            _: CellId,
            _: Request,
        ) -> BoxFuture<'static, Result<Outcome, ConnectionError>> {
            std::future::pending().boxed()
        }

        fn redial(&self, _: &Endpoint) {}

        fn last_heard(&self, _: &Endpoint) -> Option<Duration> {
            Some(self.now() - self.busy_until)
        }
    }

    /// How a wait ended, and at which second.
    #[derive(Debug, PartialEq)]
    enum Ended {
        Answered(u64),
        TimedOut(u64),
    }

    /// Waits with a timeout of 10 s for an answer that comes just after second `answered`.
    fn wait(overtime: Option<u64>, busy_until: u64, answered: u64) -> Ended {
        let at = |second| Time::ZERO + Duration::from_secs(second);
        let world = Arc::new(World { now: Arc::default(), busy_until: at(busy_until) });
        let env = Env::simulated(Clock::new(world.clone()), world.clone(), 0);
        let answer =
            poll_fn(|_| if world.now() >= at(answered) { Poll::Ready(()) } else { Poll::Pending });
        let to = "proxy:1".parse().unwrap();
        let timeout =
            Timeout { span: Duration::from_secs(10), overtime: overtime.map(Duration::from_secs) };
        let taken = await_answer(&env, &to, answer, &timeout).now_or_never().unwrap();
        let second = (world.now() - Time::ZERO).as_secs();
        if taken.is_some() { Ended::Answered(second) } else { Ended::TimedOut(second) }
    }

    #[test]
    fn a_proxy_that_stopped_before_the_answer_was_due_gets_no_more_time() {
        assert_eq!(wait(Some(2), 8, 10), Ended::TimedOut(10));
    }

    #[test]
    fn a_proxy_that_answers_others_is_waited_for() {
        assert_eq!(wait(Some(2), 9, 10), Ended::Answered(10));
    }

    #[test]
    fn the_wait_is_bounded_and_only_a_call_with_overtime_gets_any() {
        assert_eq!(wait(Some(2), 99, 99), Ended::TimedOut(12));
        assert_eq!(wait(None, 99, 99), Ended::TimedOut(10));
    }
}
