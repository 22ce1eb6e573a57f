//! True time, the trace, and the one thread that everything runs on.
//!
//! Tasks run until none can. The scheduler then moves time to the earliest timer and fires only
//! that one. Timers with the same deadline fire in the order of their first polls, so a run is
//! deterministic.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt, panic,
    pin::Pin,
    sync::{
        Arc, Once,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_transport::Signal;
use tokio::sync::Notify;

use crate::rng::SeededRng;

/// A script that has not ended by this time is taken to be stuck.
const TIME_LIMIT: Duration = Duration::from_secs(1800);

/// An odd multiplier that spreads each time over all the bits of the fingerprint.
const FINGERPRINT_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

/// The clock, the timers and the trace that all processes of one simulation share.
pub struct Scheduler {
    /// The true time since the start, in nanoseconds.
    now: AtomicU64,
    /// The sleeping tasks, by deadline and then by the number of the timer.
    timers: Mutex<BTreeMap<(u64, u64), Waker>>,
    timers_made: AtomicU64,
    fingerprint: AtomicU64,
    /// Whether the trace is printed, which `RIMLOCK_TRACE` in the environment turns on.
    verbose: bool,
    pub(crate) rng: SeededRng,
    /// Raised when a process, a cut, an interceptor or a master changes.
    pub(crate) changed: Signal,
}

thread_local! {
/// The last panic on this thread. Tokio would swallow the panic of a task that nobody joins.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

impl Scheduler {
    pub(crate) fn new(seed: u64) -> Arc<Self> {
        Arc::new(Self {
            now: AtomicU64::new(0),
            timers: Mutex::default(),
            timers_made: AtomicU64::new(0),
            fingerprint: AtomicU64::new(0),
            verbose: std::env::var_os("RIMLOCK_TRACE").is_some(),
            rng: SeededRng::new(seed),

            changed: Signal::default(),
        })
    }

    /// Runs `script` to its end, or to the first panic of any task, and then drops every task.
    pub(crate) fn run<F>(&self, script: F) -> Result<F::Output, String>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let print = panic::take_hook();
            panic::set_hook(Box::new(move |info| {
                PANIC.set(Some(info.to_string()));
                print(info);
            }));
        });
        let idle = Arc::new(Notify::new());
        let parking = idle.clone();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .on_thread_park(move || parking.notify_one())
            .build()
            .map_err(|error| error.to_string())?;
        PANIC.take();
        runtime.block_on(async {
            let script = tokio::spawn(script);
            loop {
                idle.notified().await;
                if let Some(panic) = PANIC.take() {
                    return Err(format!("at {:.3?}: {panic}", self.now()));
                } else if script.is_finished() {
                    return script.await.map_err(|error| error.to_string());
                }
                self.fire_next_timer()?;
            }
        })
    }

    fn fire_next_timer(&self) -> Result<(), String> {
        let next = self.timers.lock().pop_first();
        let ((time, _), waker) = next
            .filter(|((time, _), _)| Duration::from_nanos(*time) < TIME_LIMIT)
            .ok_or_else(|| format!("the script is still waiting at {:.3?}", self.now()))?;
        self.now.store(time, Relaxed);
        waker.wake();
        Ok(())
    }

    /// The true time since the start. The code under test sees only its process's clock.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now.load(Relaxed))
    }

    /// Ends at `time`.
    pub fn sleep_until(&self, time: Duration) -> impl Future<Output = ()> + Unpin + '_ {
        Sleep {
            scheduler: self,
            until: time.as_nanos().try_into().unwrap_or(u64::MAX),
            timer: None,
        }
    }

    /// Ends after `span`.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + Unpin + '_ {
        self.sleep_until(self.now() + span)
    }

    /// The output of `future`, or `None` if `span` passes first.
    pub async fn within<F: Future>(&self, span: Duration, future: F) -> Option<F::Output> {
        tokio::select! {
            biased;
            output = future => Some(output),
            () = self.sleep(span) => None,
        }
    }

    /// Waits for a condition on processes, cuts, interceptors and masters.
    pub(crate) async fn until(&self, mut condition: impl FnMut() -> bool) {
        if !condition() {
            self.changed.wait_for(|| condition().then_some(())).await;
        }
    }

    /// Adds a line to the trace, and the time to the fingerprint.
    pub(crate) fn trace(&self, what: fmt::Arguments<'_>) {
        let mixed = self.fingerprint.load(Relaxed).rotate_left(23) ^ self.now.load(Relaxed);
        self.fingerprint.store(mixed.wrapping_mul(FINGERPRINT_MULTIPLIER), Relaxed);
        if self.verbose {
            println!("{:11.6} {what}", self.now().as_secs_f64());
        }
    }

    /// A hash of the times of all messages, entries and faults, to the nanosecond.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint.load(Relaxed)
    }
}

struct Sleep<'a> {
    scheduler: &'a Scheduler,
    until: u64,
    timer: Option<u64>,
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let scheduler = self.scheduler;
        if scheduler.now.load(Relaxed) >= self.until {
            return Poll::Ready(());
        }
        let timer = *self.timer.get_or_insert_with(|| scheduler.timers_made.fetch_add(1, Relaxed));
        let mut timers = scheduler.timers.lock();
        timers.entry((self.until, timer)).or_insert(Waker::noop().clone()).clone_from(cx.waker());
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        if let Some(timer) = self.timer {
            self.scheduler.timers.lock().remove(&(self.until, timer));
        }
    }
}
