//! The clock that leases run on.
//!
//! A lease runs out at its grantor while the carrier's machine is suspended, so the carrier's clock
//! must run through a suspend too. On Linux the standard library's clock and tokio's timers do not.

use std::{
    fmt,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, SystemTime},
};

use rimlock_proto::time::Time;

/// Where a [`Clock`] gets its time. Simulations supply one that drifts and pauses.
pub trait TimeSource: Send + Sync + 'static {
    /// Returns the time now, which is never less than an earlier reading.
    fn now(&self) -> Time;
    /// Ends once [`now`](Self::now) has reached `time`.
    fn sleep_until(&self, time: Time) -> Pin<Box<dyn Future<Output = ()> + Send>>;
}

/// A monotonic clock that keeps running while the machine is suspended. The default is the
/// machine's own.
#[derive(Clone, Default)]
pub struct Clock(Source);

#[derive(Clone, Default)]
enum Source {
    #[default]
    System,
    Custom(Arc<dyn TimeSource>),
}

impl Clock {
    /// Makes a clock that reads `source` in place of the machine's clock.
    pub fn new(source: Arc<dyn TimeSource>) -> Self {
        Self(Source::Custom(source))
    }

    /// The time now.
    pub fn now(&self) -> Time {
        match &self.0 {
            Source::System => system_time(),
            Source::Custom(source) => source.now(),
        }
    }

    /// The wall clock in milliseconds since 1970, which is only for people to read. A simulated
    /// clock starts in 1970.
    pub fn wall_time_ms(&self) -> u64 {
        let since_1970 = match &self.0 {
            Source::System => SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
            Source::Custom(source) => source.now() - Time::ZERO,
        };
        since_1970.as_millis() as u64
    }

    /// Ends once the clock has reached `time`.
    pub async fn sleep_until(&self, time: Time) {
        // tokio's timers stand still during a suspend, so the wait is cut into sleeps of at most
        // this long. That bounds how late the wait ends after the machine has resumed.
        const LONGEST_SLEEP: Duration = Duration::from_secs(10);
        if let Source::Custom(source) = &self.0 {
            return source.sleep_until(time).await;
        }
        if time == Time::NEVER {
            return std::future::pending().await;
        }
        while let left = time - system_time()
            && !left.is_zero()
        {
            tokio::time::sleep(left.min(LONGEST_SLEEP)).await;
        }
    }

    /// Ends after `span`.
    pub async fn sleep(&self, span: Duration) {
        self.sleep_until(self.now() + span).await;
    }

    /// Ends with the output of `future`, or with `None` if the clock reaches `time` first.
    pub fn before<F: Future>(
        &self,
        time: Time,
        future: F,
    ) -> impl Future<Output = Option<F::Output>> {
        WithTimer { future, timer: self.sleep_until(time) }
    }

    /// Ends with the output of `future`, or with `None` if `span` passes first.
    pub fn within<F: Future>(
        &self,
        span: Duration,
        future: F,
    ) -> impl Future<Output = Option<F::Output>> {
        self.before(self.now() + span, future)
    }
}

pin_project_lite::pin_project! {
    // A future that gives up when its timer ends. It is written by hand because an `async fn` would
    // store the inner future twice, which doubles a call's size at each of its nested deadlines.
    struct WithTimer<F, T> {
        #[pin]
        future: F,
        #[pin]
        timer: T,
    }
}

impl<F: Future, T: Future> Future for WithTimer<F, T> {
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
    // Linux's monotonic clock stops during a suspend, so Linux uses its boot clock. The monotonic
    // clock of macOS keeps running.
    #[cfg(target_os = "linux")]
    const CLOCK: rustix::time::ClockId = rustix::time::ClockId::Boottime;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: rustix::time::ClockId = rustix::time::ClockId::Monotonic;
    let reading = rustix::time::clock_gettime(CLOCK);
    Time::ZERO + Duration::new(reading.tv_sec as u64, reading.tv_nsec as u32)
}
