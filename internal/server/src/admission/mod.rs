//! Admission: how a process that is short of CPU still keeps its sessions.
//!
//! Renewals, acknowledgements and whatever else keeps or ends a hold are served as they are read.
//! All other work has a [`Rank`], and starts only out of a budget. The budget is refilled after each
//! sweep of the process's [`Backlog`], so between two batches of ranked work every connection gets
//! read. A sweep is over at once when there is nothing to read, so no CPU is left idle,
//! whatever the machine's speed.
//!
//! Work that finds the budget spent waits in `queues`. If it waits too long it is refused, and its
//! caller is told when to come back.

mod meters;
mod queues;
mod rank;

use std::{
    sync::{
        Arc,
        atomic::{AtomicI64, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::{BoxFuture, join};
use meters::Meters;
use metrics::Recorder;
use parking_lot::Mutex;
use queues::{BASE_COST, Queues, Waiter, cost};
pub use rank::Rank;
use rimlock_proto::{CellId, Failure, Outcome, PartitionId, Request, SessionId};
use rimlock_transport::{Backlog, Clock, Env};
use tokio::sync::{Notify, oneshot};

use crate::{Backend, Caller, read_turns::ReadTurns};

/// How many small calls each worker thread may start between two sweeps. Fewer would spend more of
/// the CPU on sweeps, and more would keep renewals waiting longer.
pub const CALLS_PER_SWEEP: u64 = 256;
/// A check-in counts as so many small calls.
const CALLS_PER_CHECK_IN: u64 = 4;
/// The most replies that bring events in one turn.
const EVENTS_PER_TURN: usize = 64;

/// Tells waiting work that it may start, or why it is refused.
type TurnSender = oneshot::Sender<Result<(), Failure>>;
type Turn = oneshot::Receiver<Result<(), Failure>>;

/// One process's admission. Nothing that waits here has its turn unless [`run`](Self::run) runs.
pub struct Admission {
    clock: Clock,
    backlog: Backlog,
    /// What may be spent between two sweeps.
    budget: u64,
    /// What is left of the budget. Work waits in `queues` only while nothing is left.
    left: AtomicI64,
    queues: Mutex<Queues<TurnSender>>,
    sweep_wanted: Notify,
    /// How many sweeps have ended, each followed by a pass of `read_turns`.
    sweeps: AtomicU64,
    pub(crate) read_turns: ReadTurns,
    meters: Meters,
}

/// What one observer last saw of the sweeps. See [`Admission::has_swept`].
#[derive(Default)]
pub struct SeenSweeps(u64);

impl Admission {
    /// Creates the admission of the process that has `env`, and the present runtime's threads.
    pub fn new(env: &Env, recorder: &dyn Recorder) -> Arc<Self> {
        let workers = tokio::runtime::Handle::current().metrics().num_workers() as u64;
        Self::with_calls_per_sweep(env, recorder, workers * CALLS_PER_SWEEP)
    }

    /// As [`new`](Self::new), for a simulated CPU that is far slower than any real one.
    pub fn with_calls_per_sweep(env: &Env, recorder: &dyn Recorder, calls: u64) -> Arc<Self> {
        let budget = calls * BASE_COST;
        Arc::new(Self {
            clock: env.clock.clone(),
            backlog: env.backlog.clone(),
            budget,
            left: AtomicI64::new(budget as i64),
            queues: Mutex::default(),
            sweep_wanted: Notify::new(),
            sweeps: AtomicU64::new(0),
            read_turns: ReadTurns::default(),
            meters: Meters::new(recorder),
        })
    }

    /// What has reached the process, and has yet to be read.
    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// Returns a backend that passes each call on to `backend` when the call's turn comes.
    pub fn guard(self: &Arc<Self>, backend: Arc<dyn Backend>) -> Arc<dyn Backend> {
        Arc::new(Guarded { admission: self.clone(), backend })
    }

    /// Sweeps the backlog and hands out turns, until the future is dropped.
    pub async fn run(self: Arc<Self>) {
        let swept = Notify::new();
        let keep_sweeping = async {
            loop {
                self.sweep_wanted.notified().await;
                let began = self.clock.now();
                self.backlog.sweep().await;
                self.meters.swept(self.clock.now() - began);
                swept.notify_one();
                self.refill();
            }
        };
        let another_sweep = || {
            self.sweep_wanted.notify_one();
            swept.notified()
        };
        // A KeepAlive may lie behind other calls. Expiry must wait for those, and ranked work need not.
        let keep_counting = async {
            loop {
                swept.notified().await;
                self.read_turns.pass(another_sweep).await;
                self.sweeps.fetch_add(1, Relaxed);
            }
        };
        join(keep_sweeping, keep_counting).await;
    }

    /// Whether a sweep has ended since the last call with `seen`. This also asks for another.
    pub fn has_swept(&self, seen: &mut SeenSweeps) -> bool {
        self.sweep_wanted.notify_one();
        let sweeps = self.sweeps.load(Relaxed);
        std::mem::replace(&mut seen.0, sweeps) != sweeps
    }

    /// Waits for a turn at sending events, and returns how many replies may go in it.
    pub async fn turn_for_events(&self) -> usize {
        let turn = self.turn(Rank::Events, 0, EVENTS_PER_TURN as u64).await;
        turn.expect("events are never refused, and the queues outlive this borrow");
        EVENTS_PER_TURN
    }

    /// Waits for the turn of work that costs as much as `count` small calls.
    pub async fn turn(&self, rank: Rank, connection: u64, count: u64) -> Result<(), Failure> {
        match self.ask(rank, connection, count, 0) {
            Some(turn) => await_turn(turn).await,
            None => Ok(()),
        }
    }

    /// Returns the turn that the work must wait for, or `None` if it may start now.
    fn ask(&self, rank: Rank, connection: u64, count: u64, bytes: u64) -> Option<Turn> {
        let cost = cost(count, bytes) as i64;
        let before = self.left.fetch_sub(cost, Relaxed);
        if before > 0 {
            // The refill is asked for early, so that steady work never finds the budget spent.
            let half = self.budget as i64 / 2;
            if before > half && before - cost <= half {
                self.sweep_wanted.notify_one();
            }
            return None;
        }
        let (owner, turn) = oneshot::channel();
        let waiter = Waiter { rank, arrived: self.clock.now(), count, bytes, owner };
        let pushed = self.queues.lock().push(connection, waiter);
        self.sweep_wanted.notify_one();
        let Err(retry_after) = pushed else { return Some(turn) };
        let (owner, refused) = oneshot::channel();
        self.refuse(rank, owner, retry_after);
        Some(refused)
    }

    fn refill(&self) {
        let mut queues = self.queues.lock();
        let now = self.clock.now();
        let left = queues.release(self.budget, |waiter| {
            self.meters.waited(waiter.rank, now - waiter.arrived);
            waiter.owner.send(Ok(())).is_ok()
        });
        self.left.store(left as i64, Relaxed);
        for (waiter, retry_after) in queues.shed(now) {
            self.meters.waited(waiter.rank, now - waiter.arrived);
            self.refuse(waiter.rank, waiter.owner, retry_after);
        }
        if left <= self.budget / 2 {
            self.sweep_wanted.notify_one();
        }
    }

    fn refuse(&self, rank: Rank, owner: TurnSender, retry_after: Duration) {
        let refusal = Failure::overloaded("the proxy or server is overloaded", retry_after);
        if owner.send(Err(Failure { slow_down: true, ..refusal })).is_ok() {
            self.meters.refused(rank);
        }
    }
}

async fn await_turn(turn: Turn) -> Result<(), Failure> {
    turn.await.unwrap_or_else(|_| Err(Failure::unavailable("the process is stopping")))
}

/// A backend behind an [`Admission`].
struct Guarded {
    admission: Arc<Admission>,
    backend: Arc<dyn Backend>,
}

impl Backend for Guarded {
    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        let backend = self.backend.clone();
        let count = if matches!(request, Request::KeepAlive(_)) { CALLS_PER_CHECK_IN } else { 1 };
        let ask = |rank| {
            self.admission.ask(rank, caller.connection(), count, request.encoded_len() as u64)
        };
        let Some(turn) = Rank::of(&request).and_then(ask) else {
            return backend.call_as(caller, cell, request);
        };
        let caller = caller.clone();
        Box::pin(async move {
            await_turn(turn).await?;
            backend.call_as(&caller, cell, request).await
        })
    }

    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes> {
        self.backend.secret_of(partition, session)
    }
}
