//! Saving a cell's namespace, and forming a cell from it.

mod file;
mod tree;

use std::{
    collections::BTreeMap,
    io,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use prost::Message;
use rimlock_admin::{self as admin, Export, Seeds};
use rimlock_consensus::{Damaged, Survivors};
use rimlock_grantor::PartitionTime;
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    CellId, Code, Endpoint, Failure, PartitionId,
    v1::{self, Acl},
};
use rimlock_transport::net::Dialer;
use rimlock_types::{CellStatus, InitOptions};
use tokio::time::{Instant, sleep};
use tree::Gathering;

use crate::{
    log::{Entry, LeaseLimit},
    state::State,
};

/// A restored cell starts below this, which leaves it 2^48 generations below 2^53.
const MAX_STAMP: u64 = (1 << 53) - (1 << 48);
/// How long a partition may be without a master before a backup fails.
const MASTER_PATIENCE: Duration = Duration::from_secs(8);
const POLL: Duration = Duration::from_millis(100);

/// Why a backup could not be read or written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// The file does not begin as a backup does.
    #[error("it is not a Rimlock backup")]
    Foreign,
    /// A later release wrote the file.
    #[error("it has format {0}, and this release reads only formats up to {format}", format = file::FORMAT)]
    NewerFormat(u32),
    /// The file has changed since it was written.
    #[error("it is damaged: {0}")]
    Damaged(String),
    /// The operating system refused, or a data directory could not be read.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A cell's permanent nodes with their ACL names. Each partition's are as they were at one moment.
#[derive(Clone, PartialEq)]
pub struct Backup {
    cell: CellId,
    name: String,
    generation: u64,
    /// Unknown in a backup of format 1.
    longest_lease: Option<Duration>,
    /// It has `/`, and the directory above each other node.
    nodes: BTreeMap<Path, Saved>,
}

#[derive(Clone, Debug, PartialEq)]
struct Saved {
    directory: bool,
    contents: Bytes,
    acl: Option<Acl>,
    elected: bool,
}

impl Backup {
    /// Saves the running cell that `endpoints` lead to.
    pub async fn take(dialer: &Dialer, endpoints: &[Endpoint]) -> Result<Self, Failure> {
        let admin::Survey { mut status, map } = admin::survey(dialer, endpoints).await?;
        let map = PartitionMap::from_wire(map).map_err(invalid)?;
        let mut gathering = Gathering::default();
        for partition in map.partitions() {
            let mut failing_since = None;
            let state = loop {
                match export(dialer, &status, &map, partition).await {
                    Ok(state) => break state,
                    Err(failure) if !failure.is_transient() => return Err(failure),
                    Err(failure)
                        if failing_since.get_or_insert_with(Instant::now).elapsed()
                            > MASTER_PATIENCE =>
                    {
                        return Err(Failure::unavailable(failure.message));
                    }
                    Err(_) => sleep(POLL).await,
                }
                let same_cell = admin::status(dialer, endpoints)
                    .await
                    .ok()
                    .filter(|now| now.cell == map.cell());
                status = same_cell.unwrap_or(status);
            };
            gathering.add(&state);
        }
        Ok(gathering.finish(&map))
    }

    /// Saves what the data directories of stopped servers have. It also gives the partitions whose
    /// latest changes may have been only on other servers. It reads copies, which it makes in the
    /// folder `scratch`, and it blocks.
    pub fn salvage(
        directories: &[PathBuf],
        scratch: &std::path::Path,
    ) -> Result<(Self, Vec<PartitionId>), BackupError> {
        let survivors = Survivors::open(directories, scratch)?;
        let (map, mut gathering) = (survivors.map(), Gathering::default());
        let apply = |state: &mut State, entry: Bytes| {
            state.apply(&Entry::decode(entry).map_err(|error| Damaged(error.to_string()))?)?;
            state.take_effects();
            Ok(())
        };
        for partition in map.partitions() {
            let mut state = blank(map, partition);
            survivors.replay(
                partition,
                &mut state,
                |state, record| state.load(&mut [record].into_iter()),
                apply,
            )?;
            gathering.add(&state);
        }
        Ok((
            gathering.finish(map),
            map.partitions().filter(|&p| !survivors.are_enough(p)).collect(),
        ))
    }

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
        let stamp = stamp(self.generation, SystemTime::now())?;
        admin::restore(
            dialer,
            endpoints,
            options,
            &Restoring { backup: self, id: self.checksum().max(1), stamp },
        )
        .await
    }

    /// The cell that was saved.
    pub fn cell(&self) -> CellId {
        self.cell
    }

    /// That cell's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// How long a lock's holder may go on after the saved cell has stopped. A backup of format 1
    /// does not say.
    pub fn longest_lease(&self) -> Option<Duration> {
        self.longest_lease
    }

    /// How many files and directories it has, `/` included.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// The size of all files' contents.
    pub fn bytes(&self) -> usize {
        self.nodes.values().map(|node| node.contents.len()).sum()
    }
}

/// Contents may be secret, so they are never shown.
impl std::fmt::Debug for Backup {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Backup")
            .field("cell", &self.cell)
            .field("nodes", &self.nodes())
            .finish_non_exhaustive()
    }
}

fn invalid(error: impl ToString) -> Failure {
    Failure::invalid(error.to_string())
}

fn blank(map: &PartitionMap, partition: PartitionId) -> State {
    State::new(partition, map.of_node(&Path::root()) == partition)
}

async fn export(
    dialer: &Dialer,
    status: &CellStatus,
    map: &PartitionMap,
    partition: PartitionId,
) -> Result<State, Failure> {
    let (mut export, mut state) =
        (Export::begin(dialer, status, partition).await?, blank(map, partition));
    while let Some(records) = export.next().await? {
        let mut records = records.into_iter().map(|record| (record.key.to_vec(), record.value));
        state.load(&mut records).map_err(|Damaged(why)| {
            Failure::new(
                Code::Unspecified,
                format!("partition {partition}: {why}; is this program older than the servers?"),
            )
        })?;
    }
    Ok(state)
}

/// A cell gives fewer than one generation in a microsecond, so the clock is above all that it gave
/// after the backup, and all that an earlier restore of the same backup gave.
fn stamp(saved: u64, now: SystemTime) -> Result<u64, Failure> {
    let micros = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros();
    let stamp = u64::try_from(micros.max(saved.into()) + 1).ok().filter(|&stamp| stamp < MAX_STAMP);
    stamp.ok_or_else(|| {
        invalid("generations would come too near 2^53: is this machine's clock right?")
    })
}

struct Restoring<'a> {
    backup: &'a Backup,
    id: u64,
    stamp: u64,
}

impl Seeds for Restoring<'_> {
    fn id(&self) -> u64 {
        self.id
    }

    fn records(&self, map: &v1::CellMap) -> Result<Vec<Vec<v1::Record>>, Failure> {
        let map = PartitionMap::from_wire(map.clone()).map_err(invalid)?;
        let mut states: Vec<_> = map.partitions().map(|partition| blank(&map, partition)).collect();
        let locks_from = PartitionTime(0) + self.backup.longest_lease.unwrap_or_default();
        for state in &mut states {
            state.restamp(self.stamp);
            state.raise_lease_limit(&LeaseLimit { longest_lease_ms: 0, locks_from: locks_from.0 });
        }
        for (path, Saved { directory, contents, acl, elected }) in &self.backup.nodes {
            if *directory {
                states[map.of_directory(path.as_str()).index()].restore_body(path, acl.as_ref());
            }
            states[map.of_node(path).index()].restore_node(
                path,
                *directory,
                contents,
                acl.as_ref(),
                *elected,
            );
        }
        let record =
            |(key, value): (Vec<u8>, _)| Some(v1::Record { key: key.into(), value: value? });
        let records =
            |mut state: State| state.take_changes().into_iter().filter_map(record).collect();
        Ok(states.into_iter().map(records).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stamp_is_above_the_backup_and_the_clock_and_far_below_2_to_the_53() {
        let at = |micros| SystemTime::UNIX_EPOCH + Duration::from_micros(micros);
        assert_eq!(stamp(7, at(1000)), Ok(1001));
        assert_eq!(stamp(5000, at(1000)), Ok(5001));
        assert_eq!(stamp(7, SystemTime::UNIX_EPOCH - Duration::from_secs(1)), Ok(8));
        assert!(stamp(7, at(1 << 53)).is_err() && stamp(u64::MAX, at(1)).is_err());
    }
}
