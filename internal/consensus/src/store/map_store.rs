//! The newest map of the cell that this server knows of.
//!
//! Only the log of partition 0 makes maps, so their versions form one sequence, and any server may
//! pass a map on to any other. A map is on the disk before anything acts on it.

use std::{io, sync::Arc};

use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Failure, Level};
use tokio::sync::{Mutex, watch};

use crate::{
    disk::{Disk, SyncedData, keys},
    error::malformed,
    wire::Wire,
};

/// Returns the map on the disk, or `None` if the server is blank.
pub(crate) fn stored_map(data: &SyncedData) -> io::Result<Option<PartitionMap>> {
    data.get(keys::MAP)?.map(|bytes| PartitionMap::from_bytes(&bytes)).transpose()
}

pub(crate) struct MapStore {
    disk: Arc<Disk>,
    newest: watch::Sender<PartitionMap>,
    /// This lock is held while a map is saved, so that an older map never overwrites a newer one.
    saving: Mutex<()>,
}

impl MapStore {
    /// Starts from `map`, which must be the map that is on the disk.
    pub fn new(disk: Arc<Disk>, map: PartitionMap) -> Arc<Self> {
        Arc::new(Self { disk, newest: watch::Sender::new(map), saving: Mutex::default() })
    }

    pub fn newest(&self) -> PartitionMap {
        self.newest.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<PartitionMap> {
        self.newest.subscribe()
    }

    /// Saves `map` and then makes it the newest, unless this server already has one as new.
    pub async fn learn(&self, map: PartitionMap) -> io::Result<()> {
        let cell_and_partitions = |map: &PartitionMap| (map.cell(), map.partitions().len());
        if cell_and_partitions(&map) != cell_and_partitions(&self.newest()) {
            return Err(malformed("the map is another cell's"));
        }
        if map.level() > Level::CURRENT {
            return Err(malformed(format!(
                "the cell has feature level {}, and this program only level {}: upgrade it",
                map.level(),
                Level::CURRENT
            )));
        }
        if map.version() > self.newest().version() {
            let _saving = self.saving.lock().await;
            if map.version() > self.newest().version() {
                self.disk.write(vec![(keys::MAP.to_vec(), Some(map.to_bytes()))]).await?;
                self.newest.send_replace(map);
            }
        }
        Ok(())
    }

    /// Learns the encoded `map` in another server's message. The field is empty if no map came.
    pub async fn learn_from_peer(&self, map: &[u8]) -> Result<(), Failure> {
        if map.is_empty() {
            return Ok(());
        }
        let learn = async { self.learn(PartitionMap::from_bytes(map)?).await };
        learn.await.map_err(|error| Failure::unavailable(format!("a map was not taken: {error}")))
    }
}
