//! Forms a new cell from a backup, by making the first checkpoint of each of its partitions.

use std::time::SystemTime;

use rimlock_admin::{self as admin, Seeds};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Endpoint, Failure, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::{CellStatus, InitOptions};

use super::contents::Backup;
use crate::state::{GENERATION_LIMIT, State};

/// A restored cell starts below this generation, which leaves it 2^48 to give.
const MAX_FIRST_GENERATION: u64 = GENERATION_LIMIT - (1 << 48);

impl Backup {
    /// Forms a new cell from the blank servers at `endpoints`, as `init` does, with these nodes.
    /// Every generation is above the backup's, and above the wall clock in microseconds. The new
    /// cell grants no lock for the old one's [longest lease](Self::longest_lease), or for its own.
    pub async fn restore(
        &self,
        dialer: &Dialer,
        endpoints: &[Endpoint],
        mut options: InitOptions,
    ) -> Result<CellStatus, Failure> {
        options.name.get_or_insert_with(|| self.name.clone());
        let restore = Restore {
            backup: self,
            first_generation: first_generation(self.generation, SystemTime::now())?,
            id: self.checksum().max(1),
        };
        admin::restore(dialer, endpoints, options, &restore).await
    }
}

/// The generation that a restored cell starts at, if the backup's highest is `saved`.
///
/// A cell gives fewer than one generation in a microsecond. So the wall clock in microseconds is
/// above every generation that the old cell gave after the backup was taken, and above every one
/// that an earlier restore of the same backup gave.
fn first_generation(saved: u64, now: SystemTime) -> Result<u64, Failure> {
    let micros = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
    match u64::try_from(micros.max(saved.into()) + 1) {
        Ok(first) if first < MAX_FIRST_GENERATION => Ok(first),
        _ => Err(Failure::invalid(
            "generations would come too near 2^53: is this machine's clock right?",
        )),
    }
}

/// One restore of one backup.
struct Restore<'a> {
    backup: &'a Backup,
    /// Names the backup in the new cell's map, where 0 would mean that the cell was not restored.
    id: u64,
    first_generation: u64,
}

impl Seeds for Restore<'_> {
    fn id(&self) -> u64 {
        self.id
    }

    fn records(&self, map: &v1::CellMap) -> Result<Vec<Vec<v1::Record>>, Failure> {
        let map = PartitionMap::from_wire(map.clone())
            .map_err(|error| Failure::invalid(error.to_string()))?;
        let mut states = Vec::from_iter(map.partitions().map(|id| State::blank(&map, id)));
        let old_lease = self.backup.longest_lease.unwrap_or_default();
        for state in &mut states {
            state.begin_restore(self.first_generation, old_lease);
        }
        // A directory sorts before its children, so its body is there by the time that they come.
        for (path, node) in &self.backup.nodes {
            if node.directory {
                let partition = map.of_directory(path.as_str());
                states[partition.index()].restore_body(path, node.acl.as_ref());
            }
            states[map.of_node(path).index()].restore_node(path, node);
        }
        Ok(states.into_iter().map(first_checkpoint).collect())
    }
}

/// All the records of a state that has never had a checkpoint.
fn first_checkpoint(mut state: State) -> Vec<v1::Record> {
    let changes = state.take_changes().into_iter();
    changes.filter_map(|(key, value)| Some(v1::Record { key: key.into(), value: value? })).collect()
}

#[cfg(test)]
pub(super) mod tests {
    use std::{collections::BTreeMap, time::Duration};

    use super::*;

    /// The states that the servers of a cell with `map` load, when `backup` is restored into it.
    pub fn restored_states(backup: &Backup, map: &PartitionMap) -> Vec<State> {
        let restore = Restore { backup, id: 1, first_generation: backup.generation };
        let mut states = Vec::new();
        for (partition, records) in map.partitions().zip(restore.records(map.wire()).unwrap()) {
            let records = records.into_iter().map(|record| (record.key.to_vec(), record.value));
            let mut state = State::blank(map, partition);
            state.load(&mut BTreeMap::from_iter(records).into_iter()).unwrap();
            states.push(state);
        }
        states
    }

    #[test]
    fn the_first_generation_is_above_the_backup_and_the_clock_and_far_below_2_to_the_53() {
        let at = |micros| SystemTime::UNIX_EPOCH + Duration::from_micros(micros);
        assert_eq!(first_generation(7, at(1000)), Ok(1001));
        assert_eq!(first_generation(5000, at(1000)), Ok(5001));
        assert_eq!(first_generation(7, SystemTime::UNIX_EPOCH - Duration::from_secs(1)), Ok(8));
        assert!(
            first_generation(7, at(1 << 53)).is_err() && first_generation(u64::MAX, at(1)).is_err()
        );
    }
}
