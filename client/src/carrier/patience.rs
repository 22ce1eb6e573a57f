//! Telling a proxy that is busy from one that has stopped.
//!
//! A move costs far more than a renewal. If clients left a proxy for being late, their check-ins
//! would make all the others late too, and the cell would never catch up.

use std::time::Duration;

use rimlock_proto::Endpoint;

use super::Env;

/// How many slacks a busy proxy gets on top.
const OVERTIME: u32 = 6;

/// Waits for `patience`, and longer until the connection has answered nobody for `slack`.
pub(super) async fn await_answer<F: Future + Unpin>(
    env: &Env,
    to: &Endpoint,
    mut answer: F,
    patience: Duration,
    slack: Duration,
) -> Option<F::Output> {
    let mut until = env.clock.now() + patience;
    let latest = until + slack * OVERTIME;
    loop {
        if let Some(answer) = env.clock.before(until, &mut answer).await {
            return Some(answer);
        } else if until >= latest {
            return None;
        }
        let quiet = env.network.last_heard(to).filter(|&quiet| quiet < slack)?;
        until = (env.clock.now() + (slack - quiet)).min(latest);
    }
}

#[cfg(test)]
mod tests {
    use std::{pin::Pin, sync::Arc, task::Poll};

    use futures_util::{
        FutureExt,
        future::{BoxFuture, poll_fn},
    };
    use parking_lot::Mutex;
    use rimlock_proto::{
        CellId, Outcome, Request,
        time::{Clock, Time, TimeSource},
    };

    use super::*;
    use crate::carrier::{Broken, Network};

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

    /// Whether an answer that comes at second `answered` is taken, and when the wait of 10 s ends.
    fn wait(slack: u64, busy_until: u64, answered: u64) -> (bool, u64) {
        let (secs, at) = (Duration::from_secs, |second| Time::ZERO + Duration::from_secs(second));
        let world = Arc::new(World { now: Arc::default(), busy_until: at(busy_until) });
        let mut env = Env::real(Default::default());
        (env.clock, env.network) = (Clock::new(world.clone()), world.clone());
        let answer =
            poll_fn(|_| if world.now() >= at(answered) { Poll::Ready(()) } else { Poll::Pending });
        let to = "proxy:1".parse().unwrap();
        let taken = await_answer(&env, &to, answer, secs(10), secs(slack)).now_or_never().unwrap();
        (taken.is_some(), (world.now() - Time::ZERO).as_secs())
    }

    #[test]
    fn a_proxy_that_stopped_before_the_answer_was_due_gets_no_more_time() {
        assert_eq!(wait(2, 8, 99), (false, 10));
    }

    #[test]
    fn a_proxy_that_answers_others_is_waited_for_until_it_stops() {
        assert_eq!(wait(2, 99, 14), (true, 14));
        assert_eq!(wait(2, 13, 99), (false, 15));
    }

    #[test]
    fn the_wait_is_bounded_and_a_call_without_slack_gets_none() {
        assert_eq!(wait(2, 99, 99), (false, 22));
        assert_eq!(wait(0, 99, 99), (false, 10));
    }
}
