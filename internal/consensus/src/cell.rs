//! A server's part in its cell: the replicas that the map gives it, as the map changes.

use std::{collections::BTreeMap, io, sync::Arc};

use futures_util::future::join_all;
use parking_lot::RwLock;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{PartitionId, ServerId};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    Config, Host,
    atlas::Atlas,
    disk::{Disk, keys},
    group::Group,
    life::Life,
    members, pb,
    peer::Links,
    server::Core,
    store::{Extent, erase},
    wire::{Wire, malformed},
};

pub(crate) struct Cell {
    pub context: Arc<Context>,
    /// Held from reading the map until its successor has committed.
    pub amending: Mutex<()>,
    groups: RwLock<BTreeMap<PartitionId, Arc<Group>>>,
}

/// What a server's groups share.
pub(crate) struct Context {
    pub config: Config,
    pub atlas: Arc<Atlas>,
    pub host: Arc<dyn Host>,
    pub disk: Arc<Disk>,
    pub links: Arc<Links>,
    pub life: Arc<Life>,
    /// When the first tick was.
    pub origin: Instant,
}

impl Cell {
    /// The map of the cell that this disk belongs to.
    pub async fn stored_map(disk: &Arc<Disk>) -> io::Result<Option<PartitionMap>> {
        let bytes = disk.read(|tables| tables.get(keys::CELL)).await?;
        bytes.map(|bytes| PartitionMap::from_bytes(&bytes)).transpose()
    }

    pub async fn start(core: &Core, map: PartitionMap) -> io::Result<Arc<Self>> {
        // A crash may have come between learning a map and erasing what it takes away.
        for partition in map.partitions() {
            let extent = core.disk.read(move |tables| Extent::read(tables, partition)).await?;
            if extent.erasing || extent.end().is_some() && !holds(&map, core.disk.server, partition)
            {
                erase(&core.disk, partition).await?;
            }
        }
        let atlas = Atlas::new(core.disk.clone(), map.clone());
        let context = Arc::new(Context {
            config: core.config.clone(),
            links: Arc::new(Links::new(
                atlas.clone(),
                core.life.clone(),
                core.config.dialer.clone(),
            )),
            atlas,
            host: core.host.clone(),
            disk: core.disk.clone(),
            life: core.life.clone(),
            origin: Instant::now(),
        });
        let cell =
            Arc::new(Self { context, amending: Mutex::default(), groups: RwLock::default() });
        cell.open(&map).await?;
        core.life.tasks.spawn(cell.clone().follow(map));
        core.life.spawn(members::keep_watch(cell.clone()));
        Ok(cell)
    }

    pub fn map(&self) -> PartitionMap {
        self.context.atlas.map()
    }

    pub fn server(&self) -> ServerId {
        self.context.disk.server
    }

    pub fn group(&self, partition: PartitionId) -> Option<Arc<Group>> {
        self.groups.read().get(&partition).cloned()
    }

    pub fn groups(&self) -> Vec<Arc<Group>> {
        self.groups.read().values().cloned().collect()
    }

    /// Whether this server is a member, and each replica that it should have keeps up.
    pub fn is_caught_up(&self) -> bool {
        let map = self.map();
        let keeps_up = |partition| self.group(partition).is_some_and(|group| group.is_caught_up());
        map.address(self.server()).is_some() && held(&map, self.server()).all(keeps_up)
    }

    /// This server's answer to a ping.
    pub fn pong(&self) -> pb::PingReply {
        let led = self.groups().into_iter().filter(|group| group.reign().is_some());
        pb::PingReply {
            led: led.map(|group| (group.partition.0, group.moved())).collect(),
            level: self.context.config.level().number(),
        }
    }

    /// Only the wait is cut short by a stop, so that no replica is left half open.
    async fn follow(self: Arc<Self>, mut known: PartitionMap) {
        let (life, mut maps) = (&self.context.life, self.context.atlas.watch());
        loop {
            let newer =
                async { maps.wait_for(|map| map.version() > known.version()).await.is_ok() };
            if life.stop.run_until_cancelled(newer).await != Some(true) {
                return;
            }
            match self.align(&known).await {
                Ok(map) => known = map,
                Err(error) => return life.fail(format!("cannot follow the cell's map: {error}")),
            }
        }
    }

    /// Opens and erases replicas as the newest map says, and gives that map.
    async fn align(&self, known: &PartitionMap) -> io::Result<PartitionMap> {
        let server = self.server();
        let (map, stopped) = {
            // Read under the lock: a replica that has served under a newer map must not be erased.
            let mut groups = self.groups.write();
            let map = self.map();
            // Clients hear of a master's address once in an epoch, so a new address needs a new one.
            let moved = map.address(server) != known.address(server);
            let stopped =
                groups.extract_if(.., |&partition, _| moved || !holds(&map, server, partition));
            let stopped: Vec<_> = stopped.map(|(_, group)| group).collect();
            (map, stopped)
        };
        join_all(stopped.iter().map(|group| group.retire())).await;
        if stopped.iter().any(|group| holds(&map, server, group.partition)) {
            // A replica that starts again must find all that it left in the disk's queue. An empty
            // write comes back after that.
            self.context.disk.write(Vec::new()).await?;
        }
        self.open(&map).await?;
        self.context.links.prune();
        for partition in stopped.iter().map(|group| group.partition) {
            if !holds(&map, server, partition) {
                tracing::info!(%partition, "the replica has moved to another server");
                erase(&self.context.disk, partition).await?;
            }
        }
        Ok(map)
    }

    /// Tells the host of `map`, and starts the replicas that are missing.
    async fn open(&self, map: &PartitionMap) -> io::Result<()> {
        let (context, server) = (&self.context, self.server());
        context.host.adopt(map);
        if map.address(server).is_none() {
            tracing::warn!(
                "this server has been removed from its cell, and may be stopped. To bring it back, \
                 run: rimlock member add {} --endpoints {}",
                context.config.advertise,
                others(map, server)
            );
        }
        let start = |partition| async move {
            let started = Group::start(context, partition).await;
            match started.inspect_err(|_| context.host.close(partition)) {
                Ok(group) => {
                    self.groups.write().insert(partition, group);
                    Ok(())
                }
                Err(error) if error.raw_os_error().is_some() => Err(error),
                Err(error) => Err(malformed(format!("partition {partition}: {error}"))),
            }
        };
        let missing: Vec<_> = held(map, server).filter(|&p| self.group(p).is_none()).collect();
        join_all(missing.into_iter().map(start)).await.into_iter().collect()
    }
}

fn holds(map: &PartitionMap, server: ServerId, partition: PartitionId) -> bool {
    map.replicas(partition).any(|(id, _)| id == server)
}

pub(crate) fn held(map: &PartitionMap, server: ServerId) -> impl Iterator<Item = PartitionId> {
    map.partitions().filter(move |&partition| holds(map, server, partition))
}

/// A value for `--endpoints` in a command about `server`.
pub(crate) fn others(map: &PartitionMap, server: ServerId) -> String {
    let others = map.servers().filter(|&(id, _)| id != server).map(|(_, at)| at.to_string());
    let mut others: Vec<_> = others.collect();
    others.sort();
    if others.is_empty() { "ADDR".into() } else { others.join(",") }
}
