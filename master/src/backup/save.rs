//! Takes a backup, from a running cell or from the data directories of stopped servers.

use std::{io, path::PathBuf, time::Duration};

use bytes::Bytes;
use prost::Message;
use rimlock_admin::{self as admin, Export};
use rimlock_consensus::{Damaged, Record, Survivors};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{Code, Endpoint, Failure, PartitionId};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;
use tokio::time::{Instant, sleep};

use super::{contents::Backup, file::BackupError, tree::TreeBuilder};
use crate::{log::Entry, state::State};

/// How long a partition may be without a master before a backup fails.
const MASTER_TIMEOUT: Duration = Duration::from_secs(8);
/// The pause before a partition's master is looked for again.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

impl Backup {
    /// Saves the running cell that `endpoints` lead to.
    pub async fn take(dialer: &Dialer, endpoints: &[Endpoint]) -> Result<Self, Failure> {
        let admin::Survey { mut status, map } = admin::survey(dialer, endpoints).await?;
        let map =
            PartitionMap::from_wire(map).map_err(|error| Failure::invalid(error.to_string()))?;
        let mut tree = TreeBuilder::default();
        for partition in map.partitions() {
            let mut failing_since = None;
            let state = loop {
                let failure = match export(dialer, &status, &map, partition).await {
                    Ok(state) => break state,
                    Err(failure) if failure.is_transient() => failure,
                    Err(failure) => return Err(failure),
                };
                if failing_since.get_or_insert_with(Instant::now).elapsed() > MASTER_TIMEOUT {
                    return Err(Failure::unavailable(failure.message));
                }
                sleep(RETRY_PAUSE).await;
                // The partition may have a new master by now.
                if let Ok(newer) = admin::status(dialer, endpoints).await
                    && newer.cell == map.cell()
                {
                    status = newer;
                }
            };
            tree.add(&state);
        }
        Ok(tree.finish(&map))
    }

    /// Saves what the data directories of stopped servers have. Returns the backup, and the
    /// partitions whose latest changes may have been only on other servers.
    ///
    /// This blocks. It reads copies of the directories, which it makes in the folder `scratch`.
    pub fn salvage(
        directories: &[PathBuf],
        scratch: &std::path::Path,
    ) -> Result<(Self, Vec<PartitionId>), BackupError> {
        let survivors = Survivors::open(directories, scratch)?;
        let map = survivors.map();
        let mut tree = TreeBuilder::default();
        for partition in map.partitions() {
            tree.add(&replay(&survivors, partition)?);
        }
        let uncertain = map.partitions().filter(|&partition| !survivors.are_enough(partition));
        Ok((tree.finish(map), uncertain.collect()))
    }
}

/// Loads the checkpoint that the partition's master sends.
async fn export(
    dialer: &Dialer,
    status: &CellStatus,
    map: &PartitionMap,
    partition: PartitionId,
) -> Result<State, Failure> {
    let mut export = Export::begin(dialer, status, partition).await?;
    let mut state = State::blank(map, partition);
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

/// Rebuilds the partition's state from the checkpoint and the log of a stopped server.
fn replay(survivors: &Survivors, partition: PartitionId) -> io::Result<State> {
    let load = |state: &mut State, record: Record| state.load(&mut [record].into_iter());
    let apply = |state: &mut State, entry: Bytes| {
        state.apply(&Entry::decode(entry).map_err(|error| Damaged(error.to_string()))?)?;
        // No master acts on the effects, so they would only pile up.
        state.take_effects();
        Ok(())
    };
    let mut state = State::blank(survivors.map(), partition);
    survivors.replay(partition, &mut state, load, apply)?;
    Ok(state)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backup::restore::tests::restored_states;

    fn format_1(name: &str) -> PathBuf {
        PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../cli/tests/format-1").join(name)
    }

    #[test]
    fn the_invariants_hold_for_the_data_and_the_backup_of_format_1() {
        let backup = Backup::read(&format_1("cell.backup")).unwrap();
        for name in ["data", "data-with-ledger"] {
            let scratch = tempfile::tempdir().unwrap();
            let survivors = Survivors::open(&[format_1(name)], scratch.path()).unwrap();
            let map = survivors.map();
            let replayed = map.partitions().map(|partition| replay(&survivors, partition).unwrap());
            for states in [replayed.collect(), restored_states(&backup, map)] {
                assert!(states.iter().map(|state| state.totals().nodes).sum::<usize>() > 1);
                for state in states {
                    assert_eq!(state.check_invariants(), Ok(()), "{name}");
                }
            }
        }
    }
}
