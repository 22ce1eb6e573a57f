//! Draws an operation from the workload's mix, and performs it.

use std::time::Duration;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use rimlock_client::{Create, OpenOptions, Result, recipes::Registry};

use super::{cached_locks, client::LoadClient, locks, sharing};
use crate::{
    campaign::{Load, Op},
    history::ACCOUNTS,
    protocol::GeneratorJob,
};

/// One operation with all its random choices made, including those that `op` does not use.
#[derive(Clone, Copy)]
pub struct Choice {
    pub op: Op,
    file: usize,
    /// Whether a read or a cached lock goes to the client's own node, in place of `file` or `lock`.
    reread: bool,
    lock: usize,
    hold: Duration,
    /// The account that a transfer takes from. It gives to the next one.
    account: usize,
}

impl Choice {
    /// `load` must have a mix that is not empty.
    pub fn draw(load: &Load, rng: &mut StdRng) -> Self {
        let chosen = load.mix.choose_weighted(rng, |&(_, weight)| weight);
        Self {
            op: chosen.expect("the mix has a weight above zero").0,
            file: rng.random_range(load.file_numbers()),
            reread: rng.random_bool(load.rereads),
            lock: rng.random_range(0..load.locks),
            hold: load.hold.mul_f64(rng.random_range(0.0..2.0)),
            account: rng.random_range(0..ACCOUNTS),
        }
    }

    /// Performs and measures the operation, and returns whether it succeeded. The time for which a
    /// lock or an ephemeral file is held is not part of the latency.
    pub async fn perform(self, client: &LoadClient, due_ns: u64) -> bool {
        let GeneratorJob { layout, load, .. } = &client.generator.job;
        let caller = &client.caller;
        let session = client.session();
        let file = layout.file(self.file);
        let result = match self.op {
            Op::Read if self.reread => {
                client.read(session, &layout.file(load.file(client.number))).await
            }
            Op::Read => client.read(session, &file).await,
            Op::UncachedRead => client.read(session.uncached(), &file).await,
            Op::Stat => caller.stat(&session, &file).await,
            Op::UncachedStat => caller.stat(&session.uncached(), &file).await,
            Op::List => caller.get_by_listing(&session, &file).await,
            Op::Write => {
                let bytes = load.bytes_of(self.file);
                match client.generator.event_writer.get() {
                    Some(writer) => writer.put(caller, &file, bytes, due_ns).await,
                    None => caller.put(&session, &file, bytes).await,
                }
            }
            Op::Delete => caller.delete(&session, &file).await,
            Op::Leader => client.read(session, &layout.election(self.lock)).await,
            // The futures below are boxed, so that the future of a read or a write stays small.
            Op::Lock | Op::SharedLock | Op::Elect => {
                let path = match self.op {
                    Op::Elect => layout.election(self.lock),
                    _ => layout.lock(self.lock),
                };
                return Box::pin(locks::contend(client, self.op, &path, self.hold, due_ns)).await;
            }
            Op::CachedLock => {
                let lock = if self.reread { client.number % load.locks } else { self.lock };
                return Box::pin(cached_locks::use_lock(client, lock, self.hold, due_ns)).await;
            }
            Op::Transfer => {
                let (from, to) = (self.account, (self.account + 1) % ACCOUNTS);
                Box::pin(caller.transfer(&session, &layout.bank(self.lock), from, to)).await
            }
            Op::Sequential => Box::pin(caller.enqueue(&session, &layout.queue(self.lock))).await,
            Op::Semaphore => {
                return Box::pin(sharing::use_slot(client, self.lock, self.hold, due_ns)).await;
            }
            Op::Ephemeral => return Box::pin(self.hold_ephemeral(client, due_ns)).await.is_ok(),
            Op::Register => return Box::pin(self.register(client, due_ns)).await.is_ok(),
            Op::Session => return Box::pin(self.use_new_session(client, &file, due_ns)).await,
        };
        client.measure(self.op.name(), due_ns, &result);
        result.is_ok()
    }

    async fn use_new_session(self, client: &LoadClient, file: &str, due_ns: u64) -> bool {
        let session = client.session().reconnect();
        // Unlike a read, a watch cannot succeed until the session has a lease.
        let result = session.watch(file).await;
        client.measure(self.op.name(), due_ns, &result);
        session.close().await;
        result.is_ok()
    }

    async fn register(self, client: &LoadClient, due_ns: u64) -> Result<()> {
        let directory = client.generator.job.layout.directory_of(self.file);
        let name = client.caller.new_value();
        let registration = Registry::new(&client.session(), directory).register(&name, &name).await;
        client.measure(self.op.name(), due_ns, &registration);
        let registration = registration?;
        client.generator.sleep(self.hold).await;
        registration.withdraw().await
    }

    async fn hold_ephemeral(self, client: &LoadClient, due_ns: u64) -> Result<()> {
        let directory = client.generator.job.layout.ephemerals_directory();
        let path = format!("{directory}/{}", client.caller.new_value());
        let options = OpenOptions::new().create(Create::Must).ephemeral(true).contents(&path);
        let handle = client.session().open(&path, options).await;
        client.measure(self.op.name(), due_ns, &handle);
        let handle = handle?;
        client.generator.sleep(self.hold).await;
        handle.close().await
    }
}
