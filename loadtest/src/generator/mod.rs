//! A generator: a child process that runs some of a campaign's clients on the real client library.
//!
//! This file follows the coordinator's orders through the stages in [`crate::protocol`]. Below it,
//! [`startup`] starts each client, [`pace`] decides when operations begin, and [`ops`] performs
//! them.

mod cached_locks;
mod client;
mod locks;
mod ops;
mod pace;
mod shared;
mod startup;
mod watcher;

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::Result;
use client::Clients;
use futures_util::{StreamExt, stream};
use shared::Generator;
use tokio::sync::{Semaphore, mpsc};

use crate::{
    campaign::Preset,
    protocol::{GeneratorJob, Order, Stage},
};

/// How many clients start or close at once, unless they start under load.
const AT_ONCE: usize = 256;
/// How often the measurements are sent to the coordinator.
const FLUSH_PERIOD: Duration = Duration::from_millis(200);

/// Returns only on an error. Otherwise the coordinator ends the process.
pub async fn run(job: GeneratorJob, orders: mpsc::Receiver<Order>) -> Result<()> {
    let clients: Clients = job.clients.clone().map(|_| OnceLock::new()).collect();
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
    let is_start_timed = job.settings.workload.kind == Preset::Startup;
    // A generator that was restarted after a fault finds the load under way, and must not delay it.
    let starts_under_load = is_start_timed || job.incarnation > 0;
    if !starts_under_load {
        start_clients(generator, clients, AT_ONCE)?;
        generator.load_tasks.close();
        generator.load_tasks.wait().await;
    }
    generator.announce(Stage::Ready)?;

    generator.go.cancelled().await;
    if is_start_timed {
        job.clock.sleep_until(generator.window().start_ns).await;
    }
    if starts_under_load {
        start_clients(generator, clients, clients.len())?;
    }
    pace::start_open_loop(generator, clients);

    generator.stop.cancelled().await;
    generator.load_tasks.close();
    generator.load_tasks.wait().await;
    generator.announce(Stage::Stopped)?;

    generator.finish.cancelled().await;
    generator.lasting_tasks.close();
    generator.lasting_tasks.wait().await;
    let started = stream::iter(clients.iter().filter_map(OnceLock::get));
    started.for_each_concurrent(AT_ONCE, async |client| client.session().close().await).await;
    generator.announce(Stage::Finished)?;
    std::future::pending().await
}

/// Spawns a task that starts each client. No more than `at_once` of these tasks work at a time.
fn start_clients(generator: &Arc<Generator>, clients: &Clients, at_once: usize) -> Result<()> {
    let job = &generator.job;
    let tasks = &generator.load_tasks;
    let permits = Arc::new(Semaphore::new(at_once));
    let mut connections = job.identity.connections()?;
    for (index, number) in job.clients.clone().enumerate() {
        if index > 0 && index % job.settings.clients.per_connection == 0 {
            connections = job.identity.connections()?;
        }
        let generator = generator.clone();
        let clients = clients.clone();
        let connections = connections.clone();
        let permits = permits.clone();
        tasks.spawn(async move {
            let _permit = permits.acquire().await;
            if let Some(client) = startup::start_client(&generator, number, connections).await {
                clients[index].get_or_init(|| client.clone());
                pace::start_own_loops(&client);
            }
        });
    }
    Ok(())
}
