//! Reading what has been synced.

use std::io;

use fjall::{Database, Keyspace, Slice};
use rimlock_proto::PartitionId;

use super::{keys, ledger::Index, segment::Place, to_io};

#[derive(Clone)]
pub(crate) struct Tables {
    /// Has everything but the log entries that are in the ledger.
    pub keyspace: Keyspace,
    pub database: Database,
    pub(super) index: Index,
}

impl Tables {
    pub fn get(&self, key: &[u8]) -> io::Result<Option<Slice>> {
        self.keyspace.get(key).map_err(to_io)
    }

    pub fn entry(&self, partition: PartitionId, index: u64) -> io::Result<Option<Vec<u8>>> {
        let key = keys::entry(partition, index);
        // The lock keeps the segment from being reused. A key leaves it only once it is absorbed.
        if let Some((_, place)) = self.index.read().get(&key) {
            return place.as_ref().map(Place::read).transpose();
        }
        Ok(self.get(&key)?.map(|entry| entry.to_vec()))
    }

    /// The last entry, unless its index is below `from`.
    pub fn last_entry(&self, partition: PartitionId, from: u64) -> io::Result<Option<Vec<u8>>> {
        let (mut range, index) = (keys::entries(partition, from..u64::MAX), self.index.read());
        let mut recent = index.range(range.clone()).rev();
        let recent = recent.find_map(|(key, (_, place))| Some((key, place.as_ref()?)));
        if let Some((key, _)) = recent {
            range.start.clone_from(key);
        }
        for item in self.keyspace.range(range).rev() {
            let (key, entry) = item.into_inner().map_err(to_io)?;
            if !index.contains_key(&*key) {
                return Ok(Some(entry.to_vec()));
            }
        }
        recent.map(|(_, place)| place.read()).transpose()
    }
}
