//! A server's part in its cell: the replicas that the map gives it, started and erased as the map
//! changes.

use std::{collections::BTreeMap, io, sync::Arc};

use futures_util::future::join_all;
use parking_lot::RwLock;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{PartitionId, ServerId};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    config::Config,
    disk::Disk,
    error::malformed,
    group::{Replica, ReplicaContext, start_replica},
    lifecycle::Lifecycle,
    machine::Host,
    pb,
    peer::PeerLinks,
    placement::{held_partitions, holds, other_endpoints},
    store::{Extent, MapStore, erase},
};

pub(crate) struct Cell {
    pub context: Arc<ReplicaContext>,
    /// The master of partition 0 holds this lock from reading the map until the next map has
    /// committed.
    pub map_update: Mutex<()>,
    replicas: RwLock<BTreeMap<PartitionId, Arc<Replica>>>,
}

impl Cell {
    /// Starts this server's replicas, and the task that follows later maps. `map` must be the map
    /// that is on the disk.
    pub async fn start(
        config: &Config,
        host: &Arc<dyn Host>,
        disk: &Arc<Disk>,
        lifecycle: &Arc<Lifecycle>,
        map: PartitionMap,
    ) -> io::Result<Arc<Self>> {
        // A crash may have come between saving a map and erasing the replicas that it takes away.
        for partition in map.partitions() {
            let extent = disk.read(move |data| Extent::read(data, partition)).await?;
            let has_moved_away = extent.end().is_some() && !holds(&map, disk.server, partition);
            if extent.erasing || has_moved_away {
                erase(disk, partition).await?;
            }
        }
        let maps = MapStore::new(disk.clone(), map.clone());
        let context = Arc::new(ReplicaContext {
            config: config.clone(),
            links: Arc::new(PeerLinks::new(maps.clone(), lifecycle.clone(), config.dialer.clone())),
            maps,
            host: host.clone(),
            disk: disk.clone(),
            lifecycle: lifecycle.clone(),
            first_tick: Instant::now(),
        });
        let cell =
            Arc::new(Self { context, map_update: Mutex::default(), replicas: RwLock::default() });
        cell.adopt(&map).await?;
        lifecycle.tasks.spawn(cell.clone().follow_maps(map));
        Ok(cell)
    }

    /// Returns the newest map that this server has saved.
    pub fn map(&self) -> PartitionMap {
        self.context.maps.newest()
    }

    /// Returns this server's own id.
    pub fn server(&self) -> ServerId {
        self.context.disk.server
    }

    pub fn replica(&self, partition: PartitionId) -> Option<Arc<Replica>> {
        self.replicas.read().get(&partition).cloned()
    }

    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.replicas.read().values().cloned().collect()
    }

    /// Whether this server is a member, and each replica that it should have keeps up.
    pub fn is_caught_up(&self) -> bool {
        let map = self.map();
        let keeps_up =
            |partition| self.replica(partition).is_some_and(|replica| replica.is_caught_up());
        map.address(self.server()).is_some() && held_partitions(&map, self.server()).all(keeps_up)
    }

    pub fn ping_reply(&self) -> pb::PingReply {
        let masters = self.replicas().into_iter().filter(|replica| replica.leader_log().is_some());
        let led = masters.map(|replica| (replica.partition.0, replica.reconfigured_map_version()));
        pb::PingReply { led: led.collect(), level: self.context.config.level().number() }
    }

    /// Acts on each map that is newer than `applied`. A stop of the server interrupts only the wait
    /// for a map, so that no replica is left half open.
    async fn follow_maps(self: Arc<Self>, mut applied: PartitionMap) {
        let lifecycle = &self.context.lifecycle;
        let mut maps = self.context.maps.watch();
        loop {
            let newer =
                async { maps.wait_for(|map| map.version() > applied.version()).await.is_ok() };
            if lifecycle.stop.run_until_cancelled(newer).await != Some(true) {
                return;
            }
            match self.apply_newest_map(&applied).await {
                Ok(map) => applied = map,
                Err(error) => {
                    lifecycle.fail(format!("cannot follow the cell's map: {error}"));
                    return;
                }
            }
        }
    }

    /// Stops, starts and erases replicas to get from the `previous` map to the newest, and returns
    /// the newest.
    async fn apply_newest_map(&self, previous: &PartitionMap) -> io::Result<PartitionMap> {
        let server = self.server();
        let map;
        let stopped: Vec<_> = {
            // The map is read under the lock, because a replica that has served under a newer map
            // must not be erased.
            let mut replicas = self.replicas.write();
            map = self.map();
            // Clients are told a master's address once in an epoch, so a new address needs a new
            // epoch. Restarting all the replicas brings one about.
            let has_new_address = map.address(server) != previous.address(server);
            let must_stop = |partition| has_new_address || !holds(&map, server, partition);
            let stopped = replicas.extract_if(.., |&partition, _| must_stop(partition));
            stopped.map(|(_, replica)| replica).collect()
        };
        join_all(stopped.iter().map(|replica| replica.shut_down())).await;
        if stopped.iter().any(|replica| holds(&map, server, replica.partition)) {
            // A replica that starts again must find all the writes that it left in the disk's
            // queue. An empty write ends only after those.
            self.context.disk.write(Vec::new()).await?;
        }
        self.adopt(&map).await?;
        self.context.links.prune();
        for partition in stopped.iter().map(|replica| replica.partition) {
            if !holds(&map, server, partition) {
                tracing::info!(%partition, "the replica has moved to another server");
                erase(&self.context.disk, partition).await?;
            }
        }
        Ok(map)
    }

    /// Tells the host of `map`, and starts the replicas that this server should have and lacks.
    async fn adopt(&self, map: &PartitionMap) -> io::Result<()> {
        let server = self.server();
        self.context.host.adopt(map);
        if map.address(server).is_none() {
            tracing::warn!(
                "this server has been removed from its cell, and may be stopped. To bring it back, \
                 run: rimlock member add {} --endpoints {}",
                self.context.config.advertise,
                other_endpoints(map, server)
            );
        }
        let is_missing = |&partition: &PartitionId| self.replica(partition).is_none();
        let missing: Vec<_> = held_partitions(map, server).filter(is_missing).collect();
        let starts = missing.into_iter().map(|partition| self.add_replica(partition));
        join_all(starts).await.into_iter().collect()
    }

    async fn add_replica(&self, partition: PartitionId) -> io::Result<()> {
        match start_replica(&self.context, partition).await {
            Ok(replica) => {
                self.replicas.write().insert(partition, replica);
                Ok(())
            }
            Err(error) => {
                self.context.host.close(partition);
                // An error of the operating system's stays as it is, or it would pass for damage.
                match error.raw_os_error() {
                    Some(_) => Err(error),
                    None => Err(malformed(format!("partition {partition}: {error}"))),
                }
            }
        }
    }
}
