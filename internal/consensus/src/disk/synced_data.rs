//! Reading what has been synced, from the database with the ledger laid over it.

use std::io;

use fjall::{Database, Keyspace, Slice};
use rimlock_proto::PartitionId;

use super::{error::to_io, keys, ledger::Index};

/// The contents of an open data directory. Reading them may block.
#[derive(Clone)]
pub(crate) struct SyncedData {
    /// The database's one keyspace, which has everything but the log entries in the ledger.
    pub keyspace: Keyspace,
    pub database: Database,
    pub(super) index: Index,
}

impl SyncedData {
    /// Reads `key` from the database alone, which is right for every key but a log entry's.
    pub fn get(&self, key: &[u8]) -> io::Result<Option<Slice>> {
        self.keyspace.get(key).map_err(to_io)
    }

    /// Returns the encoded log entry at `index`.
    pub fn entry(&self, partition: PartitionId, index: u64) -> io::Result<Option<Vec<u8>>> {
        let key = keys::entry(partition, index);
        // The index stays locked during the read, which keeps the segment from being reused. A live
        // key leaves the index only once the database has absorbed it.
        if let Some(change) = self.index.read().get(&key) {
            return change.read();
        }
        Ok(self.get(&key)?.map(|entry| entry.to_vec()))
    }

    /// Returns the partition's last encoded log entry, unless that entry's index is below `from`.
    pub fn last_entry(&self, partition: PartitionId, from: u64) -> io::Result<Option<Vec<u8>>> {
        let mut range = keys::entries(partition, from..u64::MAX);
        let index = self.index.read();
        let mut in_ledger = index.range(range.clone()).rev();
        let last_in_ledger =
            in_ledger.find_map(|(key, change)| Some((key, change.value.as_ref()?)));
        if let Some((key, _)) = last_in_ledger {
            range.start.clone_from(key);
        }
        // A later entry in the database counts only if the ledger has not changed its key.
        for item in self.keyspace.range(range).rev() {
            let (key, entry) = item.into_inner().map_err(to_io)?;
            if !index.contains_key(&*key) {
                return Ok(Some(entry.to_vec()));
            }
        }
        last_in_ledger.map(|(_, location)| location.read()).transpose()
    }
}
