//! This server's part in one partition's Raft group.
//!
//! A [`Replica`] joins an instance of openraft to its storage and its network. openraft's own
//! timers are off, so the replica's [`driver`] ticks, and asks the plain counters in [`election`]
//! and [`timers`] what is due. [`requests`] guards openraft against the messages of other replicas.
//!
//! While the replica is master, its machine appends through a [`LeaderLog`], [`reconfigure`] brings
//! the voters in line with the map, and [`transfer`] passes the mastership on.

mod driver;
mod election;
mod leader_log;
mod reconfigure;
mod replica;
mod requests;
mod stickiness;
#[cfg(test)]
mod tests;
mod timers;
mod transfer;

use std::{io, sync::Arc};

use driver::Driver;
pub(crate) use leader_log::LeaderLog;
pub(crate) use replica::{Replica, ReplicaContext};
use rimlock_proto::PartitionId;
pub(crate) use stickiness::StreamToken;

/// Opens this server's replica of `partition`, and starts the replica's tasks.
pub(crate) async fn start_replica(
    context: &Arc<ReplicaContext>,
    partition: PartitionId,
) -> io::Result<Arc<Replica>> {
    let replica = Arc::new(Replica::open(context, partition).await?);
    let driver = Driver::new(replica.clone(), context.clone());
    context.lifecycle.tasks.spawn(replica.writers.track_future(driver.run()));
    context.lifecycle.spawn({
        let replica = replica.clone();
        async move { _ = replica.stop.run_until_cancelled(replica.reconfigure()).await }
    });
    Ok(replica)
}
