//! One client, which starts a new session whenever it loses one.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::{
    Client, Connections, Create, Error, Handle, OpenOptions, Result, SessionEvent,
};

use super::{Caller, Generator, Plan, RETRY_PAUSE, holds, kept::Kept, watcher};
use crate::{campaign::Op, history::Outcome, measure::Count};

/// One client in so many also watches the directory of ephemeral files.
const DIRECTORY_WATCHERS: usize = 5;

pub struct Member {
    pub generator: Arc<Generator>,
    pub number: usize,
    pub caller: Caller,
    /// The present session's cached locks, by number.
    pub kept: Mutex<BTreeMap<usize, Arc<Kept>>>,
    client: Mutex<Client>,
    /// Ephemeral files that are held to the end.
    ephemerals: Mutex<Vec<Handle>>,
}

impl Member {
    /// Connects, warms the cache, and takes up its watches and standing locks. Returns `None` if
    /// the load stops before it has connected.
    pub async fn start(
        generator: &Arc<Generator>,
        number: usize,
        connections: Connections,
    ) -> Option<Arc<Self>> {
        let Plan { load, layout, settings, clock, life, .. } = &generator.plan;
        let started = clock.now();
        let builder = builder(&generator.plan, number).connections(connections);
        let client = persist(generator, || builder.clone().connect()).await?;
        let caller = Caller::new(format!("c{number}.{life}"), *clock, generator.journal.clone());
        let (generator, client) = (generator.clone(), Mutex::new(client));
        let member = Arc::new(Self {
            generator,
            number,
            caller,
            kept: Mutex::default(),
            client,
            ephemerals: Mutex::default(),
        });
        tokio::spawn(member.clone().renew());

        let share = |each: usize| number * each..(number + 1) * each;
        let file = |place| layout.file(place % load.files);
        for path in share(load.warm_files).map(file) {
            persist(&member.generator, || member.read(member.client(), &path)).await;
        }
        for path in share(load.watches).map(file) {
            watcher::start(&member, path, false).await;
        }
        if load.watches > 0 && load.does(Op::Ephemeral) && number.is_multiple_of(DIRECTORY_WATCHERS)
        {
            watcher::start(&member, layout.members(), true).await;
        }
        for place in share(settings.workload.held_locks) {
            holds::stand(&member, layout.held_lock(place)).await;
        }
        for place in share(settings.workload.held_ephemerals) {
            let path = layout.held_ephemeral(place, *life);
            let options = OpenOptions::new().create(Create::IfMissing).ephemeral(true);
            let open = || async { member.client().open(&path, options.clone()).await };
            let handle = persist(&member.generator, open).await;
            member.ephemerals.lock().extend(handle);
        }
        member.measure("start", started, &Ok(()));
        Some(member)
    }

    pub fn client(&self) -> Client {
        self.client.lock().clone()
    }

    pub async fn read(&self, client: Client, path: &str) -> Result<()> {
        let (call, result) = self.caller.get(&client, path).await;
        self.caller.journal.add(&call);
        result
    }

    /// Counts a call that has just ended. Its latency runs from when it was due, not when it left.
    pub fn measure<T>(&self, name: &'static str, due_ns: u64, result: &Result<T>) {
        let latency_ns = self.caller.clock.now().saturating_sub(due_ns);
        self.generator.record(|tick| {
            tick.call(name, Outcome::of(result), latency_ns);
            if let Err(error) = result {
                tick.error(name, error);
            }
        });
    }

    async fn renew(self: Arc<Self>) {
        let mut events = self.client().session_events();
        while let Some(event) = events.next().await {
            match event {
                SessionEvent::Jeopardy => self.generator.record(|t| t.count(Count::Jeopardies)),
                SessionEvent::Expired => {
                    self.generator.record(|tick| tick.count(Count::SessionsExpired));
                    let fresh = self.client().reconnect();
                    events = fresh.session_events();
                    *self.client.lock() = fresh;
                    self.kept.lock().clear();
                }
                _ => {}
            }
        }
    }
}

/// Tries until it works, or until the load stops.
pub async fn persist<T, F: Future<Output = Result<T>>>(
    generator: &Generator,
    attempt: impl Fn() -> F,
) -> Option<T> {
    while !generator.stop.is_cancelled() {
        match attempt().await {
            Ok(value) => return Some(value),
            Err(error @ (Error::Invalid(_) | Error::Denied(_) | Error::Limit(_))) => {
                generator.fatal.get_or_init(|| error.to_string());
            }
            Err(error) => tracing::info!(%error, "a client will try again"),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
    None
}

fn builder(plan: &Plan, number: usize) -> rimlock_client::Builder {
    let clients = &plan.settings.clients;
    // Direct and proxied clients alternate, and each kind goes evenly round its endpoints.
    let direct_before = |number: usize| (number as f64 * clients.direct) as usize;
    let (mut endpoints, rank) = match direct_before(number + 1) > direct_before(number) {
        _ if plan.proxies.is_empty() => (plan.endpoints.clone(), number),
        true => (plan.endpoints.clone(), direct_before(number)),
        false => (plan.proxies.clone(), number - direct_before(number)),
    };
    let first = rank % endpoints.len();
    endpoints.rotate_left(first);
    let mut builder = Client::builder(endpoints.join(","))
        .timeout(clients.timeout.0)
        .idle_timeout(Duration::from_secs(7 * 24 * 3600));
    if let Some(lease) = clients.lease {
        builder = builder.lease(lease.0);
    }
    if let Some(grace) = clients.grace {
        builder = builder.grace(grace.0);
    }
    if clients.cache { builder } else { builder.cache_bytes(0) }
}
