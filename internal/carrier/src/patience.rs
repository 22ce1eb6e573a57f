//! Telling a proxy that is busy from one that has stopped.
//!
//! A move costs far more than a renewal. If clients left a proxy for being late, their check-ins
//! would make all the others late too, and the cell would never catch up.

use std::time::Duration;

use rimlock_proto::Endpoint;
use rimlock_transport::Env;

/// Waits for `patience`, and for `overtime` more if others were answered that recently.
pub(super) async fn await_answer<F: Future + Unpin>(
    env: &Env,
    to: &Endpoint,
    mut answer: F,
    patience: Duration,
    overtime: Duration,
) -> Option<F::Output> {
    for span in [patience, overtime] {
        if let Some(answer) = env.clock.within(span, &mut answer).await {
            return Some(answer);
        }
        env.network.last_heard(to).filter(|&quiet| quiet < overtime)?;
    }
    None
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
    use rimlock_transport::{Broken, Clock, Network, TimeSource};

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
        ) -> BoxFuture<'static, Result<Outcome, Broken>> {
            std::future::pending().boxed()
        }

        fn redial(&self, _: &Endpoint) {}

        fn last_heard(&self, _: &Endpoint) -> Option<Duration> {
            Some(self.now() - self.busy_until)
        }
    }

    /// Whether an answer that comes just after second `answered` is taken, and when the wait of 10 s ends.
    fn wait(overtime: u64, busy_until: u64, answered: u64) -> (bool, u64) {
        let (secs, at) = (Duration::from_secs, |second| Time::ZERO + Duration::from_secs(second));
        let world = Arc::new(World { now: Arc::default(), busy_until: at(busy_until) });
        let mut env = Env::real(Default::default());
        (env.clock, env.network) = (Clock::new(world.clone()), world.clone());
        let answer =
            poll_fn(|_| if world.now() >= at(answered) { Poll::Ready(()) } else { Poll::Pending });
        let to = "proxy:1".parse().unwrap();
        let taken =
            await_answer(&env, &to, answer, secs(10), secs(overtime)).now_or_never().unwrap();
        (taken.is_some(), (world.now() - Time::ZERO).as_secs())
    }

    #[test]
    fn a_proxy_that_stopped_before_the_answer_was_due_gets_no_more_time() {
        assert_eq!(wait(2, 8, 10), (false, 10));
    }

    #[test]
    fn a_proxy_that_answers_others_is_waited_for() {
        assert_eq!(wait(2, 9, 10), (true, 10));
    }

    #[test]
    fn the_wait_is_bounded_and_only_a_call_with_overtime_gets_any() {
        assert_eq!(wait(2, 99, 99), (false, 12));
        assert_eq!(wait(0, 99, 99), (false, 10));
    }
}
