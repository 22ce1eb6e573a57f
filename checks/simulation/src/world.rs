//! True time, chance, and the one thread that everything runs on.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt,
    ops::Range,
    panic,
    pin::Pin,
    sync::{
        Arc, Once,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, Waker},
    time::Duration,
};

use parking_lot::Mutex;
use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use rimlock_transport::Signal;
use tokio::sync::Notify;

use crate::network::Net;

/// A script that has not ended by then never will.
const END_OF_TIME: Duration = Duration::from_secs(1800);

/// A stream of chances.
pub(crate) struct Dice(Mutex<Xoshiro256PlusPlus>);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed)))
    }

    pub fn number(&self) -> u64 {
        self.0.lock().next_u64()
    }

    pub fn fork(&self) -> Self {
        Self::new(self.number())
    }

    pub fn below(&self, bound: usize) -> usize {
        self.0.lock().random_range(0..bound)
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.0.lock().random_bool(probability)
    }

    pub fn pick<'a, T>(&self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len())]
    }

    pub fn span(&self, range: Range<Duration>) -> Duration {
        range.start + (range.end - range.start).mul_f64(self.0.lock().random())
    }

    /// Up to `longest`, and as likely to be of one order of magnitude as of the next three.
    pub fn any_span(&self, longest: Duration) -> Duration {
        self.span(Duration::ZERO..longest / 10_u32.pow(self.below(4) as u32))
    }
}

/// What all processes of one simulation share.
pub struct World {
    now: AtomicU64,
    timers: Mutex<BTreeMap<(u64, u64), Waker>>,
    timers_made: AtomicU64,
    fingerprint: AtomicU64,
    verbose: bool,
    pub(crate) dice: Dice,
    pub(crate) net: Mutex<Net>,
    /// Raised when a process, a link, a trap or a master changes.
    pub(crate) changed: Signal,
}

thread_local! {
    /// tokio would swallow the panic of a task that nobody joins.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

impl World {
    /// Runs `script` to its end, or to the first panic of any task. Time moves on only when no task
    /// can run. `RIMLOCK_TRACE` in the environment prints every message and fault.
    pub(crate) fn run<F>(
        seed: u64,
        script: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<F::Output, String>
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
        let world = Arc::new(Self {
            now: AtomicU64::new(0),
            timers: Mutex::default(),
            timers_made: AtomicU64::new(0),
            fingerprint: AtomicU64::new(0),
            verbose: std::env::var_os("RIMLOCK_TRACE").is_some(),
            dice: Dice::new(seed),
            net: Mutex::default(),
            changed: Signal::default(),
        });
        let idle = Arc::new(Notify::new());
        let parking = idle.clone();
        let runtime = tokio::runtime::Builder::new_current_thread()
            .on_thread_park(move || parking.notify_one())
            .build()
            .map_err(|error| error.to_string())?;
        PANIC.take();
        let result = runtime.block_on(async {
            let script = tokio::spawn(script(world.clone()));
            loop {
                idle.notified().await;
                if let Some(panic) = PANIC.take() {
                    return Err(format!("at {:.3?}: {panic}", world.now()));
                } else if script.is_finished() {
                    return script.await.map_err(|error| error.to_string());
                }
                world.fire_next_timer()?;
            }
        });
        drop(runtime);
        world.dismantle();
        result
    }

    fn fire_next_timer(&self) -> Result<(), String> {
        let next = self.timers.lock().pop_first();
        let ((time, _), waker) = next
            .filter(|((time, _), _)| Duration::from_nanos(*time) < END_OF_TIME)
            .ok_or_else(|| format!("the script is still waiting at {:.3?}", self.now()))?;
        self.now.store(time, Relaxed);
        waker.wake();
        Ok(())
    }

    /// The true time since the start. No process can read it.
    pub fn now(&self) -> Duration {
        Duration::from_nanos(self.now.load(Relaxed))
    }

    /// Ends at `time`.
    pub fn sleep_until(&self, time: Duration) -> impl Future<Output = ()> + Unpin + '_ {
        Sleep { world: self, until: time.as_nanos().try_into().unwrap_or(u64::MAX), timer: None }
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

    /// Waits for a condition on processes, links, traps and masters.
    pub(crate) async fn until(&self, mut condition: impl FnMut() -> bool) {
        if !condition() {
            self.changed.wait_for(|| condition().then_some(())).await;
        }
    }

    /// Adds a line to the trace, and the time to the fingerprint.
    pub(crate) fn note(&self, what: fmt::Arguments<'_>) {
        let mixed = self.fingerprint.load(Relaxed).rotate_left(23) ^ self.now.load(Relaxed);
        self.fingerprint.store(mixed.wrapping_mul(0x9e37_79b9_7f4a_7c15), Relaxed);
        if self.verbose {
            println!("{:11.6} {what}", self.now().as_secs_f64());
        }
    }

    /// A hash of when each message, entry and fault came, to the nanosecond.
    pub fn fingerprint(&self) -> u64 {
        self.fingerprint.load(Relaxed)
    }
}

struct Sleep<'a> {
    world: &'a World,
    until: u64,
    timer: Option<u64>,
}

impl Future for Sleep<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let world = self.world;
        if world.now.load(Relaxed) >= self.until {
            return Poll::Ready(());
        }
        let timer = *self.timer.get_or_insert_with(|| world.timers_made.fetch_add(1, Relaxed));
        let mut timers = world.timers.lock();
        timers.entry((self.until, timer)).or_insert(Waker::noop().clone()).clone_from(cx.waker());
        Poll::Pending
    }
}

impl Drop for Sleep<'_> {
    fn drop(&mut self) {
        if let Some(timer) = self.timer {
            self.world.timers.lock().remove(&(self.until, timer));
        }
    }
}
