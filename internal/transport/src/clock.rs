//! The clock that leases run on.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use rimlock_proto::time::Time;

/// Where a [`Clock`] gets its time. Simulations supply one that drifts and pauses.
pub trait TimeSource: Send + Sync + 'static {
    /// The time now. It never falls.
    fn now(&self) -> Time;
    /// Ends once [`now`](Self::now) has reached `time`.
    fn sleep_until(&self, time: Time) -> Pin<Box<dyn Future<Output = ()> + Send>>;
}

/// A monotonic clock that keeps running while the machine is suspended.
#[derive(Clone, Default)]
pub struct Clock(Option<Arc<dyn TimeSource>>);

impl Clock {
    /// A clock other than the machine's.
    pub fn new(source: Arc<dyn TimeSource>) -> Self {
        Self(Some(source))
    }

    /// The time now.
    pub fn now(&self) -> Time {
        self.0.as_ref().map_or_else(system_time, |source| source.now())
    }

    /// Ends once the clock has reached `time`.
    pub async fn sleep_until(&self, time: Time) {
        // tokio's timers stand still during suspend. Short naps bound how late that makes us.
        const LONGEST_NAP: Duration = Duration::from_secs(10);
        if let Some(source) = &self.0 {
            return source.sleep_until(time).await;
        }
        if time == Time::NEVER {
            return std::future::pending().await;
        }
        while let left = time - system_time()
            && !left.is_zero()
        {
            tokio::time::sleep(left.min(LONGEST_NAP)).await;
        }
    }

    /// Ends after `span`.
    pub async fn sleep(&self, span: Duration) {
        self.sleep_until(self.now() + span).await;
    }

    /// The output of `future`, or `None` if the clock reaches `time` first.
    pub fn before<F: Future>(
        &self,
        time: Time,
        future: F,
    ) -> impl Future<Output = Option<F::Output>> {
        Race { future, timer: self.sleep_until(time) }
    }

    /// The output of `future`, or `None` if `span` passes first.
    pub fn within<F: Future>(
        &self,
        span: Duration,
        future: F,
    ) -> impl Future<Output = Option<F::Output>> {
        self.before(self.now() + span, future)
    }
}

pin_project_lite::pin_project! {
    // An `async fn` would hold the future twice over, and calls nest several deadlines.
    struct Race<F, T> {
        #[pin]
        future: F,
        #[pin]
        timer: T,
    }
}

impl<F: Future, T: Future> Future for Race<F, T> {
    type Output = Option<F::Output>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.future.poll(cx) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => this.timer.poll(cx).map(|_| None),
        }
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Clock").field(&self.now()).finish()
    }
}

fn system_time() -> Time {
    // Linux's monotonic clock stops during suspend. That of macOS does not.
    #[cfg(target_os = "linux")]
    const CLOCK: rustix::time::ClockId = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: rustix::time::ClockId = rustix::time::ClockId::Monotonic;
    let reading = rustix::time::clock_gettime(CLOCK);
    Time::ZERO + Duration::new(reading.tv_sec as u64, reading.tv_nsec as u32)
}
