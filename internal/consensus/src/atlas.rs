//! The newest map that this server knows of.
//!
//! Only the log of partition 0 makes maps, so they form one line and any server may pass one on. A
//! map is on the disk before anything acts on it.

use std::{io, sync::Arc};

use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Failure, Level};
use tokio::sync::{Mutex, watch};

use crate::{
    disk::{Disk, keys},
    wire::{Wire, malformed},
};

pub(crate) struct Atlas {
    disk: Arc<Disk>,
    newest: watch::Sender<PartitionMap>,
    saving: Mutex<()>,
}

impl Atlas {
    /// `map` is the one on the disk.
    pub fn new(disk: Arc<Disk>, map: PartitionMap) -> Arc<Self> {
        Arc::new(Self { disk, newest: watch::Sender::new(map), saving: Mutex::default() })
    }

    pub fn map(&self) -> PartitionMap {
        self.newest.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<PartitionMap> {
        self.newest.subscribe()
    }

    /// Takes `map` if it is newer.
    pub async fn learn(&self, map: PartitionMap) -> io::Result<()> {
        let shape = |map: &PartitionMap| (map.cell(), map.partitions().len());
        if shape(&map) != shape(&self.map()) {
            return Err(malformed("the map is another cell's"));
        }
        if map.level() > Level::CURRENT {
            return Err(malformed(format!(
                "the cell has feature level {}, and this program only level {}: upgrade it",
                map.level(),
                Level::CURRENT
            )));
        }
        if map.version() > self.map().version() {
            let _turn = self.saving.lock().await;
            if map.version() > self.map().version() {
                self.disk.write(vec![(keys::CELL.to_vec(), Some(map.to_bytes()))]).await?;
                self.newest.send_replace(map);
            }
        }
        Ok(())
    }

    /// Takes the map that came with another server's message, if one did.
    pub async fn hear(&self, map: &[u8]) -> Result<(), Failure> {
        if map.is_empty() {
            return Ok(());
        }
        let learn = async { self.learn(PartitionMap::from_bytes(map)?).await };
        learn.await.map_err(|error| Failure::unavailable(format!("a map was not taken: {error}")))
    }
}
