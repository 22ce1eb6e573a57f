//! The operations of a workload.

use std::time::Duration;

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use rimlock_client::{Create, OpenOptions, Result};

use super::{Member, Plan, holds, kept};
use crate::campaign::{Load, Op};

#[derive(Clone, Copy)]
pub struct Choice {
    pub op: Op,
    file: usize,
    reread: bool,
    lock: usize,
    hold: Duration,
}

impl Choice {
    /// The mix must not be empty.
    pub fn draw(load: &Load, rng: &mut StdRng) -> Self {
        let chosen = load.mix.choose_weighted(rng, |&(_, weight)| weight);
        Self {
            op: chosen.expect("the mix has a weight above zero").0,
            file: rng.random_range(0..load.files),
            reread: rng.random_bool(load.rereads),
            lock: rng.random_range(0..load.locks),
            hold: load.hold.mul_f64(rng.random_range(0.0..2.0)),
        }
    }

    /// Returns whether it worked. Time spent holding a lock or a file is not part of the latency.
    pub async fn perform(self, member: &Member, due_ns: u64) -> bool {
        let Plan { layout, load, .. } = &member.generator.plan;
        let (caller, client, file) = (&member.caller, member.client(), layout.file(self.file));
        let result = match self.op {
            Op::Read if self.reread => {
                member.read(client, &layout.file(member.number % load.files)).await
            }
            Op::Read => member.read(client, &file).await,
            Op::UncachedRead => member.read(client.uncached(), &file).await,
            Op::Stat => caller.stat(&client, &file).await,
            Op::UncachedStat => caller.stat(&client.uncached(), &file).await,
            Op::List => caller.get_by_listing(&client, &file).await,
            Op::Write => caller.put(&client, &file, load.bytes_of(self.file)).await,
            Op::Delete => caller.delete(&client, &file).await,
            Op::Leader => member.read(client, &layout.election(self.lock)).await,
            // Boxed, so that the common operations stay small.
            Op::Lock | Op::SharedLock | Op::Elect => {
                let path = match self.op {
                    Op::Elect => layout.election(self.lock),
                    _ => layout.lock(self.lock),
                };
                return Box::pin(holds::contend(member, self.op, &path, self.hold, due_ns)).await;
            }
            Op::CachedLock => {
                let lock = if self.reread { member.number % load.locks } else { self.lock };
                return Box::pin(kept::use_lock(member, lock, self.hold, due_ns)).await;
            }
            Op::Ephemeral => return Box::pin(self.announce(member, due_ns)).await.is_ok(),
        };
        member.measure(self.op.name(), due_ns, &result);
        result.is_ok()
    }

    async fn announce(self, member: &Member, due_ns: u64) -> Result<()> {
        let path =
            format!("{}/{}", member.generator.plan.layout.members(), member.caller.new_value());
        let options = OpenOptions::new().create(Create::Must).ephemeral(true).contents(&path);
        let handle = member.client().open(&path, options).await;
        member.measure(self.op.name(), due_ns, &handle);
        let handle = handle?;
        member.generator.rest(self.hold).await;
        handle.close().await
    }
}
