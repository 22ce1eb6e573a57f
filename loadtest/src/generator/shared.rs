//! The state that all the tasks of a generator share.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::Result;
use parking_lot::Mutex;
use rimlock_client::Error;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::event_writer::EventWriter;
use crate::{
    clock::{SECOND_NS, Window},
    history::Journal,
    measure::{Incident, Measurements, Recorder},
    protocol::{GeneratorJob, Message, Order, Stage},
};

/// The pause after a failed call, which keeps a client from spinning while the cell is down.
pub const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Multiplying by 2^64 over the golden ratio spreads consecutive seeds over all 64 bits.
const SEED_MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;

pub struct Generator {
    pub job: GeneratorJob,
    pub journal: Arc<Journal>,
    /// This token is cancelled when [`Order::Go`] arrives.
    pub go: CancellationToken,
    /// This token is cancelled when [`Order::Stop`] arrives.
    pub stop: CancellationToken,
    /// This token is cancelled when [`Order::Finish`] arrives.
    pub finish: CancellationToken,
    /// The tasks that start clients or perform operations. They end after `stop`.
    pub load_tasks: TaskTracker,
    /// The tasks that keep a watch or a lock for the whole run. They end after `finish`.
    pub lasting_tasks: TaskTracker,
    /// The writer of the `events` preset. It is set before any client starts.
    pub event_writer: OnceLock<EventWriter>,
    /// The rates that [`Order::Rate`] has given, each with the time from which it holds.
    rates: Mutex<Vec<(u64, f64)>>,
    recorder: Mutex<Recorder>,
    /// When the measured window begins. It is set before `go` is cancelled.
    window_start_ns: OnceLock<u64>,
    /// The first error that trying again cannot cure. The next flush ends the generator with it.
    fatal: OnceLock<String>,
}

impl Generator {
    pub fn new(job: GeneratorJob) -> Result<Self> {
        let journal_name =
            format!("{}-{}.{}", job.origin.group, job.clients.start, job.incarnation);
        Ok(Self {
            journal: Arc::new(Journal::create(job.journals.as_deref(), &journal_name)?),
            job,
            go: CancellationToken::new(),
            stop: CancellationToken::new(),
            finish: CancellationToken::new(),
            load_tasks: TaskTracker::new(),
            lasting_tasks: TaskTracker::new(),
            event_writer: OnceLock::new(),
            rates: Mutex::default(),
            recorder: Mutex::default(),
            window_start_ns: OnceLock::new(),
            fatal: OnceLock::new(),
        })
    }

    /// An order that is repeated has no further effect.
    pub fn on_order(&self, order: Order) {
        match order {
            Order::Go { window_start_ns } => {
                self.window_start_ns.get_or_init(|| window_start_ns);
                self.go.cancel();
            }
            Order::Rate(rate) => self.rates.lock().push((self.job.clock.now(), rate)),
            Order::Stop => self.stop.cancel(),
            Order::Finish => self.finish.cancel(),
            Order::StallDisk | Order::ResumeDisk | Order::SlowDisk(_) => {}
        }
    }

    /// Returns the measured window. It must not be called before `go`.
    pub fn window(&self) -> Window {
        let start_ns = *self.window_start_ns.get().expect("the order to go has set the window");
        Window { start_ns, seconds: self.job.settings.duration.0.as_secs() }
    }

    /// Returns the rate that was last ordered before `time_ns`, if any was.
    pub fn ordered_rate(&self, time_ns: u64) -> Option<f64> {
        self.rates.lock().iter().rfind(|&&(from_ns, _)| from_ns <= time_ns).map(|&(_, rate)| rate)
    }

    /// Lets `record` add to the measurements of the present second.
    pub fn record(&self, record: impl FnOnce(&mut Measurements)) {
        let start_ns = self.window_start_ns.get();
        let elapsed_ns = start_ns.and_then(|&start_ns| self.job.clock.now().checked_sub(start_ns));
        record(self.recorder.lock().at(elapsed_ns.map(|ns| ns / SECOND_NS)));
    }

    pub fn count(&self, incident: Incident) {
        self.record(|measurements| measurements.add_incident(incident));
    }

    /// Sends the measurements so far to the coordinator. Fails if the generator cannot go on.
    pub fn flush(&self) -> Result<()> {
        self.journal.ensure_complete()?;
        if let Some(fatal) = self.fatal.get() {
            anyhow::bail!("{fatal}");
        }
        let unsent = self.recorder.lock().take();
        for measurements in unsent {
            Message::Measured(self.job.origin.clone(), measurements.into()).send()?;
        }
        Ok(())
    }

    /// Tells the coordinator of a stage. The measurements go first, so that the coordinator has all
    /// of them once it sees the stage.
    pub fn announce(&self, stage: Stage) -> Result<()> {
        self.flush()?;
        Message::Reached(stage).send()
    }

    /// Returns the seed for one stream of random choices. It differs for each group, each
    /// client's number and each incarnation.
    pub fn seed(&self, client_number: usize) -> u64 {
        let spread = self.job.settings.seed.wrapping_mul(SEED_MULTIPLIER);
        let mix_in = |sum: u64, byte: u8| (sum ^ u64::from(byte)).wrapping_mul(SEED_MULTIPLIER);
        let spread = self.job.origin.group.bytes().fold(spread, mix_in);
        spread ^ (self.job.incarnation << 32) ^ client_number as u64
    }

    /// Sleeps for `duration`, or until the load stops. Returns whether the load goes on.
    pub async fn sleep(&self, duration: Duration) -> bool {
        if duration.is_zero() {
            // A cache hit never waits, so a loop of hits would starve the KeepAlives unless it
            // yields.
            tokio::task::yield_now().await;
        } else {
            self.stop.run_until_cancelled(tokio::time::sleep(duration)).await;
        }
        !self.stop.is_cancelled()
    }

    /// Repeats `attempt` until it succeeds. Returns `None` if the load stops first.
    ///
    /// A worker that is restarted as the load stops must still take its share of the shards. So
    /// workers go on trying until they are told to finish.
    pub async fn retry<T, F: Future<Output = rimlock_client::Result<T>>>(
        &self,
        attempt: impl Fn() -> F,
    ) -> Option<T> {
        let end = if self.job.settings.workload.shards > 0 { &self.finish } else { &self.stop };
        while !end.is_cancelled() {
            match attempt().await {
                Ok(value) => return Some(value),
                Err(error @ (Error::Invalid(_) | Error::Denied(_) | Error::Limit(_))) => {
                    self.fatal.get_or_init(|| error.to_string());
                }
                Err(error) => tracing::info!(%error, "a client will try again"),
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        None
    }
}
