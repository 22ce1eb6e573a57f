//! A generator: a child process that runs some of a campaign's clients on the real client library.
//!
//! This file follows the coordinator's orders through the stages in [`crate::protocol`]. Below it,
//! [`startup`] starts each client, [`pace`] decides when operations begin, and [`ops`] performs
//! them.

mod cached_locks;
mod client;
mod event_writer;
mod locks;
mod observer;
mod ops;
mod pace;
mod shared;
mod sharing;
mod startup;
mod watcher;

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use anyhow::Result;
use client::Clients;
use futures_util::{StreamExt, stream};
use shared::Generator;
use startup::Pool;
use tokio::sync::{SetOnce, mpsc};

use crate::{
    campaign::{Preset, Settings},
    clock::nanos,
    protocol::{GeneratorJob, Order, Stage},
};

/// How many clients start or close at once, unless they start under load.
const AT_ONCE: usize = 256;
/// How often the measurements are sent to the coordinator.
const FLUSH_PERIOD: Duration = Duration::from_millis(200);

/// Returns only on an error. Otherwise the coordinator ends the process.
pub async fn run(job: GeneratorJob, orders: mpsc::Receiver<Order>) -> Result<()> {
    let clients: Clients = job.clients.clone().map(|_| SetOnce::new()).collect();
    let generator = Arc::new(Generator::new(job)?);
    tokio::select! {
        failed = follow_orders(&generator, orders) => failed,
        failed = go_through_stages(&generator, &clients) => failed,
    }
}

/// Passes each order on to the generator's tasks, and sends the measurements in between.
async fn follow_orders(generator: &Generator, mut orders: mpsc::Receiver<Order>) -> Result<()> {
    loop {
        tokio::select! {
            Some(order) = orders.recv() => generator.on_order(order),
            () = tokio::time::sleep(FLUSH_PERIOD) => generator.flush()?,
        }
    }
}

async fn go_through_stages(generator: &Arc<Generator>, clients: &Clients) -> Result<()> {
    let job = &generator.job;
    if job.settings.workload.kind == Preset::Events {
        startup::start_event_writer(generator).await?;
    }
    let is_start_timed = job.settings.workload.kind == Preset::Startup;
    let start_at = job.settings.clients.start_at.map(|at| at.0);
    let start_at = start_at.or(is_start_timed.then_some(Duration::ZERO));
    // A generator that was restarted after a fault finds the load under way, and must not delay it.
    let starts_under_load = start_at.is_some() || job.incarnation > 0;
    if !starts_under_load {
        start_clients(generator, clients, AT_ONCE)?;
        generator.load_tasks.close();
        generator.load_tasks.wait().await;
    }
    generator.announce(Stage::Ready)?;

    generator.go.cancelled().await;
    if let Some(start_at) = start_at {
        let due = job.clock.sleep_until(generator.window().start_ns + nanos(start_at));
        generator.stop.run_until_cancelled(due).await;
    }
    if starts_under_load {
        start_clients(generator, clients, clients.len())?;
    }
    pace::start_open_loop(generator, clients);

    generator.stop.cancelled().await;
    generator.load_tasks.close();
    generator.load_tasks.wait().await;
    let started = || clients.iter().filter_map(SetOnce::get);
    started().for_each(|client| client.count_unread_events());
    generator.announce(Stage::Stopped)?;

    generator.finish.cancelled().await;
    generator.lasting_tasks.close();
    generator.lasting_tasks.wait().await;
    // Closing a great many sessions takes long, and matters only if something could see them later.
    let Settings { cell, clients: given, workload, .. } = &job.settings;
    if given.recorded || workload.held_ephemerals > 0 || cell.is_existing() {
        let started = stream::iter(started());
        started.for_each_concurrent(AT_ONCE, async |client| client.session().close().await).await;
    }
    generator.announce(Stage::Finished)?;
    std::future::pending().await
}

/// Spawns `at_once` tasks, each of which starts one client after another until none is left.
fn start_clients(generator: &Arc<Generator>, clients: &Clients, at_once: usize) -> Result<()> {
    let per_connection = generator.job.settings.clients.per_connection;
    let pools = (0..clients.len().div_ceil(per_connection)).map(|_| Pool::new(&generator.job));
    let pools: Arc<[Pool]> = pools.collect::<Result<_>>()?;
    let next_index = Arc::new(AtomicUsize::new(0));
    let tasks = &generator.load_tasks;
    for _ in 0..at_once.min(clients.len()) {
        let generator = generator.clone();
        let clients = clients.clone();
        let pools = pools.clone();
        let next_index = next_index.clone();
        tasks.spawn(async move {
            loop {
                let index = next_index.fetch_add(1, Ordering::Relaxed);
                let Some(slot) = clients.get(index) else { return };
                let number = generator.job.clients.start + index;
                let pool = &pools[index / per_connection];
                let Some(client) = startup::start_client(&generator, number, pool).await else {
                    return;
                };
                pace::start_own_loops(&client);
                assert!(slot.set(client).is_ok(), "each client is started once");
            }
        });
    }
    Ok(())
}
