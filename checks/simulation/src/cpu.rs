//! A process's CPU: one queue of work, served first come, first served.
//!
//! Work is counted in **steps**, and [`Cpu::set_step`] says how long one takes. By default a step
//! takes no time, and then nothing is ever queued.

use std::{collections::VecDeque, mem::take, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rimlock_proto::{CellId, Outcome, PartitionId, Request, SessionId};
use rimlock_server::{Backend, Caller};
use tokio::sync::oneshot;

use crate::scheduler::Scheduler;

/// The steps of reading or writing one message. A call that is refused costs two of these.
pub(crate) const MESSAGE_STEPS: u32 = 1;
/// The steps of serving a call, beside those of its messages.
const SERVE_STEPS: u32 = 4;
/// The steps of serving a check-in, which sets up a session and its tenure.
const CHECK_IN_STEPS: u32 = 16;
/// All the steps of an ordinary call that is read, served and answered.
pub(crate) const CALL_STEPS: u32 = SERVE_STEPS + 2 * MESSAGE_STEPS;
/// The most steps that are taken at one speed, so that a new speed soon takes effect.
const STEPS_AT_ONCE: u32 = 64;

/// The CPU of one process.
pub(crate) struct Cpu {
    scheduler: Arc<Scheduler>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    step: Duration,
    /// Whether a task is working through `queue` and `owed`.
    is_working: bool,
    queue: VecDeque<Job>,
    /// The steps of work that has begun. They are taken before the next job ends.
    owed: u32,
    longest_wait: Duration,
}

struct Job {
    steps: u32,
    queued: Duration,
    done: oneshot::Sender<()>,
}

impl Cpu {
    pub fn new(scheduler: Arc<Scheduler>) -> Arc<Self> {
        Arc::new(Self { scheduler, state: Mutex::default() })
    }

    /// Sets how long a step takes from now on, for the work that is already queued too.
    pub fn set_step(&self, step: Duration) {
        self.state.lock().step = step;
    }

    /// The longest that a message or a timer has waited for this CPU.
    pub fn longest_wait(&self) -> Duration {
        self.state.lock().longest_wait
    }

    /// Waits for all the work that came earlier, and then takes `steps`.
    pub async fn work(self: &Arc<Self>, steps: u32) {
        if let Some(done) = self.enqueue(steps) {
            // The job is dropped unfinished only with the whole simulation.
            let _ = done.await;
        }
    }

    /// Returns `None` if the work is done at once.
    fn enqueue(self: &Arc<Self>, steps: u32) -> Option<oneshot::Receiver<()>> {
        let state = &mut *self.state.lock();
        if !state.is_working && (steps == 0 || state.step.is_zero()) {
            return None;
        }
        let (done, receiver) = oneshot::channel();
        state.queue.push_back(Job { steps, queued: self.scheduler.now(), done });
        self.start_working(state);
        Some(receiver)
    }

    /// Takes `steps` for work that is running now, and so is ahead of all that is queued.
    fn charge(self: &Arc<Self>, steps: u32) {
        let state = &mut *self.state.lock();
        if !state.step.is_zero() {
            state.owed += steps;
            self.start_working(state);
        }
    }

    fn start_working(self: &Arc<Self>, state: &mut State) {
        if !state.is_working {
            state.is_working = true;
            let cpu = self.clone();
            tokio::spawn(async move {
                while let Some(span) = cpu.advance() {
                    cpu.scheduler.sleep(span).await;
                }
            });
        }
    }

    /// Ends the jobs whose steps have been taken, and begins the next steps. Returns how long those
    /// take, or `None` if the CPU is now idle.
    fn advance(&self) -> Option<Duration> {
        let state = &mut *self.state.lock();
        while state.owed == 0 {
            let Some(job) = state.queue.front_mut() else {
                state.is_working = false;
                return None;
            };
            state.owed = take(&mut job.steps);
            if let Some(job) = state.queue.pop_front_if(|_| state.owed == 0) {
                state.longest_wait = state.longest_wait.max(self.scheduler.now() - job.queued);
                let _ = job.done.send(());
            }
        }
        let steps = state.owed.min(STEPS_AT_ONCE);
        state.owed -= steps;
        Some(state.step * steps)
    }

    /// Returns a backend that charges this CPU for each call that it passes on to `backend`.
    pub fn charging(self: &Arc<Self>, backend: Arc<dyn Backend>) -> Arc<dyn Backend> {
        Arc::new(Charging { cpu: self.clone(), backend })
    }
}

struct Charging {
    cpu: Arc<Cpu>,
    backend: Arc<dyn Backend>,
}

impl Backend for Charging {
    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        let is_check_in = matches!(&request, Request::KeepAlive(call) if call.is_check_in());
        self.cpu.charge(if is_check_in { CHECK_IN_STEPS } else { SERVE_STEPS });
        self.backend.clone().call_as(caller, cell, request)
    }

    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes> {
        self.backend.secret_of(partition, session)
    }
}
