//! What a router knows of its cell as a whole. The router's background tasks share it.

use std::sync::Arc;

use parking_lot::Mutex;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Code, Failure};
use rimlock_transport::Env;

use super::survey::{Addresses, Survey};

pub(super) struct KnownCell {
    pub env: Env,
    /// The newest map that has been seen. Its cell and its number of partitions never change.
    map: Mutex<PartitionMap>,
    survey: Arc<Survey>,
}

impl KnownCell {
    pub fn new(env: Env, map: PartitionMap, survey: Survey) -> Self {
        Self { env, map: Mutex::new(map), survey: Arc::new(survey) }
    }

    pub fn map(&self) -> PartitionMap {
        self.map.lock().clone()
    }

    /// Replaces the map with `offered`, if that is a newer map of the same cell.
    pub fn adopt(&self, offered: PartitionMap) {
        let mut map = self.map.lock();
        let is_same_cell =
            offered.cell() == map.cell() && offered.partitions().len() == map.partitions().len();
        if is_same_cell && offered.version() > map.version() {
            *map = offered;
        }
    }

    /// Starts a survey of `addresses` if `refusal` came from another cell, since that cell may have
    /// replaced this one.
    pub fn note_refusal(
        &self,
        refusal: &Failure,
        addresses: impl FnOnce(&PartitionMap) -> Addresses,
    ) {
        if refusal.code() == Code::WrongCell {
            let map = self.map();
            self.survey.start(&self.env, &map, addresses(&map));
        }
    }
}
