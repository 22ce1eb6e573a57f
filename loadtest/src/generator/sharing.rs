//! Takes slots of semaphores and owns shards, and records each as `locks.rs` records a hold.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_client::recipes::{Semaphore, Shard, Shards};

use super::{
    client::LoadClient,
    locks::{self, hold_for, record_as},
};
use crate::{
    campaign::Op,
    history::{Call, Kind},
    protocol::GeneratorJob,
};

/// Takes a slot of the semaphore with this `number`, holds it for a while and releases it. Returns
/// whether the slot was both taken and released.
pub async fn use_slot(client: &LoadClient, number: usize, hold: Duration, due_ns: u64) -> bool {
    let GeneratorJob { layout, load, .. } = &client.generator.job;
    let directory = layout.semaphore(load.slots, number);
    let semaphore = Semaphore::new(&client.session(), &directory, load.slots);
    let slot = semaphore.lock_options(locks::options(client)).acquire().await;
    client.measure(Op::Semaphore.name(), due_ns, &slot);
    let Ok(slot) = slot else { return false };
    let number = Some(load.slots.into());
    let record = Call { number, ..client.caller.begin(Kind::Slot, &directory) };
    record_as(record, client, &slot, hold_for(client, &slot, hold)).await;
    slot.release().await.is_ok()
}

/// Joins the workers of its group's shards, and spawns a task that owns a share of them to the end
/// of the run.
pub async fn own_shards(client: &Arc<LoadClient>) {
    let generator = &client.generator;
    let GeneratorJob { layout, settings, origin, .. } = &generator.job;
    let directory = layout.shards(&origin.group);
    let join = || async {
        let shards = Shards::new(&client.session(), &directory, settings.workload.shards);
        match settings.workload.lock_delay {
            Some(delay) => shards.lock_delay(delay.0).join().await,
            None => shards.join().await,
        }
    };
    let Some(mut worker) = generator.retry(join).await else { return };
    let owner = client.clone();
    generator.lasting_tasks.spawn(async move {
        let mut owned = FuturesUnordered::new();
        loop {
            tokio::select! {
                biased;
                () = owner.generator.finish.cancelled() => break,
                Some(()) = owned.next() => {}
                Ok(shard) = worker.next() => owned.push(own(&owner, &directory, shard)),
            }
        }
        // After an expiry the worker has a session of its own, which nothing else would close.
        let session = worker.client();
        drop(worker);
        owned.count().await;
        if session.session_id() != owner.session().session_id() {
            session.close().await;
        }
    });
}

async fn own(client: &LoadClient, directory: &str, shard: Shard) {
    let number = Some(shard.number().into());
    let record = Call { number, ..client.caller.begin(Kind::Shard, directory) };
    record_as(record, client, shard.lock(), shard.revoked()).await;
}
