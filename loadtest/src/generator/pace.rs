//! Decides when operations start.
//!
//! In an **open loop**, one thread starts operations on a random schedule, whether or not earlier
//! ones have been answered. In a **closed loop**, each client starts an operation once its previous
//! one has ended. The **probe** is a further closed loop for each partition, which only writes.

use std::{sync::Arc, time::Duration};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::{
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, SetOnce},
};

use super::{
    client::{Clients, LoadClient},
    ops::Choice,
    shared::{Generator, RETRY_PAUSE},
};
use crate::{campaign::Pace, clock::SECOND_NS, history::Outcome, measure::Incident};

/// How often the open loop looks for room while too many operations are under way.
const ROOM_POLL: Duration = Duration::from_millis(1);
/// The open loop sleeps no longer than this at a time, so that it soon notices an order to stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
/// An open loop that is behind its schedule may catch up for this long after the window has ended.
const CATCH_UP_NS: u64 = SECOND_NS;

/// Starts this generator's share of the open loop, if the workload has one.
pub fn start_open_loop(generator: &Arc<Generator>, clients: &Clients) {
    let job = &generator.job;
    let Some(rate) = job.load.rate() else { return };
    let open_loop = OpenLoop {
        generator: generator.clone(),
        clients: clients.clone(),
        rate,
        share: job.clients.len() as f64 / job.settings.clients.count as f64,
        end_ns: generator.window().end_ns(),
        room: Arc::new(Semaphore::new(job.load.max_under_way)),
        runtime: Handle::current(),
    };
    // The loop sleeps on a thread of its own. Tokio's timers fire up to a millisecond late, and
    // that would be counted as the cell's latency.
    generator.load_tasks.spawn_blocking(move || open_loop.run());
}

struct OpenLoop {
    generator: Arc<Generator>,
    clients: Clients,
    /// The operations a second of the whole group, until the coordinator orders another rate.
    rate: f64,
    /// This generator's share of the group's operations.
    share: f64,
    /// No operation is due from this time on.
    end_ns: u64,
    /// Each operation under way holds a permit. The wait for one counts towards latency.
    room: Arc<Semaphore>,
    runtime: Handle,
}

/// What becomes of an operation on the open loop's schedule.
enum Turn {
    Send(OwnedSemaphorePermit),
    /// The operation was due, but the loop is too far behind at the end of the run to send it.
    NeverSent,
    /// The load was stopped before the operation was due.
    Stopped,
}

impl OpenLoop {
    fn run(&self) {
        let generator = &self.generator;
        let clock = generator.job.clock;
        let mut rng = StdRng::seed_from_u64(generator.seed(generator.job.clients.start));
        let mut due_ns = clock.now();
        loop {
            // Exponential intervals give Poisson arrivals, as from many independent clients.
            let rate = generator.ordered_rate(due_ns).unwrap_or(self.rate) * self.share;
            let interval_seconds = -(1.0 - rng.random::<f64>()).ln() / rate;
            due_ns += (interval_seconds * SECOND_NS as f64) as u64;
            if due_ns >= self.end_ns {
                return;
            }
            let choice = Choice::draw(&generator.job.load, &mut rng);
            let index = rng.random_range(0..self.clients.len());
            match self.wait_for_turn(due_ns) {
                Turn::Send(permit) => {
                    let (shared, clients) = (generator.clone(), self.clients.clone());
                    let operation = async move {
                        send(&shared, &clients[index], choice, due_ns).await;
                        drop(permit);
                    };
                    generator.load_tasks.spawn_on(operation, &self.runtime);
                }
                Turn::NeverSent => count_never_sent(generator, choice, due_ns),
                Turn::Stopped => return,
            }
        }
    }

    /// Blocks until an operation is due and there is room for it, or until it is not to be sent.
    fn wait_for_turn(&self, due_ns: u64) -> Turn {
        let clock = self.generator.job.clock;
        loop {
            let until_due = clock.until(due_ns);
            let is_stopped = self.generator.stop.is_cancelled();
            if !until_due.is_zero() {
                if is_stopped {
                    return Turn::Stopped;
                }
                std::thread::sleep(until_due.min(LONGEST_SLEEP));
            } else if is_stopped && clock.now() > self.end_ns + CATCH_UP_NS {
                return Turn::NeverSent;
            } else if let Ok(permit) = self.room.clone().try_acquire_owned() {
                return Turn::Send(permit);
            } else {
                std::thread::sleep(ROOM_POLL);
            }
        }
    }
}

/// Performs an operation of the open loop. If its client is still starting, the operation waits,
/// and that wait counts towards its latency.
async fn send(generator: &Generator, slot: &SetOnce<Arc<LoadClient>>, choice: Choice, due_ns: u64) {
    let client = tokio::select! {
        biased;
        client = slot.wait() => client,
        () = generator.stop.cancelled() => return count_never_sent(generator, choice, due_ns),
    };
    generator.record(|measured| measured.add_sent(generator.job.clock.now() - due_ns));
    choice.perform(client, due_ns).await;
}

fn count_never_sent(generator: &Generator, choice: Choice, due_ns: u64) {
    let latency_ns = generator.job.clock.now().saturating_sub(due_ns);
    generator.record(|measured| {
        measured.add_incident(Incident::NeverSent);
        measured.add_call(choice.op.name(), Outcome::Refused, latency_ns);
    });
}

/// Starts a client's closed loop, if the workload has one. The run's first client also runs the
/// probe.
pub fn start_own_loops(client: &Arc<LoadClient>) {
    let generator = &client.generator;
    if let Pace::ClosedLoop { think } = generator.job.load.pace {
        spawn_at_go(generator, closed_loop(client.clone(), think));
    }
    if let Some(pause) = generator.job.settings.workload.probe
        && client.number == 0
    {
        for path in generator.job.layout.probes() {
            spawn_at_go(generator, probe(client.clone(), path, pause.0));
        }
    }
}

/// Makes `task` one of the load's tasks once the order to go has come. Before that order, the
/// generator waits for all such tasks in order to learn that its clients have started.
fn spawn_at_go(generator: &Arc<Generator>, task: impl Future<Output = ()> + Send + 'static) {
    let generator = generator.clone();
    let task = Box::pin(task);
    tokio::spawn(async move {
        generator.go.cancelled().await;
        generator.load_tasks.spawn(task);
    });
}

async fn closed_loop(client: Arc<LoadClient>, think: Duration) {
    let generator = &client.generator;
    let mut rng = StdRng::seed_from_u64(generator.seed(client.number));
    // The first pause is random, so that the clients do not all call at the same moments.
    let mut pause = think.mul_f64(rng.random());
    while generator.sleep(pause).await {
        let choice = Choice::draw(&generator.job.load, &mut rng);
        let succeeded = choice.perform(&client, client.caller.clock.now()).await;
        pause = if succeeded { think } else { think.max(RETRY_PAUSE) };
    }
}

/// Keeps writing to one partition, so that the history shows for how long the partition was down.
async fn probe(client: Arc<LoadClient>, path: String, pause: Duration) {
    while client.generator.sleep(pause).await {
        let started_ns = client.caller.clock.now();
        client.measure("probe", started_ns, &client.caller.put(&client.session(), &path, 0).await);
    }
}
