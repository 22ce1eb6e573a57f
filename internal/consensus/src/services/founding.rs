//! How a blank server enters a cell.
//!
//! `init` first *reserves* every server, so that two `init`s cannot each take some of them. It then
//! *enlists* each server by giving it the map, and one write makes the server a member. A server
//! that is added later is enlisted by the first member that calls it.
//!
//! A restore *seeds* each server with the backup's records before it enlists any. So there is no
//! cell to serve anything until all the records are in place.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use openraft::{EntryPayload, StoredMembership};
use prost::Message;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, Code, Failure, PartitionId, ServerId, v1};
use tokio::time::{Instant, timeout};
use tonic::Streaming;

use crate::{
    disk::{Changes, Disk, keys},
    pb,
    placement::held_partitions,
    raft::{Entry, LogId, Membership, Position},
    server_state::{MembershipReservation, ServerState},
    store::record_changes,
    wire::Wire,
};

/// A reservation lasts long enough for an `init` to reserve all its servers and enlist them.
const RESERVATION_TIME: Duration = Duration::from_secs(10);
/// The longest wait for the next part of a restore's records.
const PART_TIMEOUT: Duration = Duration::from_secs(15);
/// The version of the map with which a cell is formed.
const FIRST_MAP_VERSION: u64 = 1;
/// The generation under which restored records are stored.
const SEED_GENERATION: u64 = 0;

fn used_by_another_init() -> Failure {
    Failure::new(Code::Busy, "another `rimlock init` is using this server")
}

fn not_stored(error: io::Error) -> Failure {
    Failure::unavailable(format!("the records were not stored: {error}"))
}

/// Reserves this server for the cell of `map`, or makes the server a member, as `request` says. A
/// server that is already in that cell does nothing.
pub(super) async fn enlist(
    state: &ServerState,
    map: PartitionMap,
    request: &v1::EnlistRequest,
) -> Result<(), Failure> {
    let mut reservations = state.reservations.lock().await;
    state.check_running()?;
    state.check_target(map.cell(), ServerId(request.server))?;
    if state.cell().is_some() {
        return Ok(());
    }
    let servers: Vec<_> = map.servers().map(|(server, _)| server).collect();
    if let Some(reserved) = &reservations.membership
        && reserved.servers != servers
        && Instant::now() < reserved.until
    {
        return Err(used_by_another_init());
    }
    if request.reserve {
        let until = Instant::now() + RESERVATION_TIME;
        reservations.membership = Some(MembershipReservation { servers, until });
        return Ok(());
    }
    state.require_level(map.level()).await?;
    let seeded_for = state.disk.read(|data| data.get(keys::SEEDED)).await.map_err(not_stored)?;
    let has_own_seeds = seeded_for.as_deref() == Some(&map.cell().0.to_be_bytes())
        && map.version() == FIRST_MAP_VERSION;
    if request.seeded && !has_own_seeds {
        return Err(used_by_another_init());
    }
    let enter = async {
        if seeded_for.is_some() && !has_own_seeds {
            drop_seeds(&state.disk).await?;
        }
        state.disk.write(first_write(&map, state.disk.server, has_own_seeds)).await?;
        state.start_cell(map.clone()).await
    };
    enter.await.map_err(|error| {
        let why = format!("cannot join cell {}: {error}", map.cell());
        state.lifecycle.fail(why.clone());
        Failure::interrupted(why)
    })
}

/// Returns the one write that makes `server` a member of the cell of `map`.
///
/// In a new cell, all the replicas of a partition write the same first entry, which lists the
/// voters. So none has to win an election just to tell the others who they are. Any other replica
/// starts empty and is filled by its master: one that is added later, or one of a restored cell
/// that lacks the seeds.
fn first_write(map: &PartitionMap, server: ServerId, has_seeds: bool) -> Changes {
    let mut changes =
        vec![(keys::MAP.to_vec(), Some(map.to_bytes())), (keys::SEEDED.to_vec(), None)];
    if map.version() != FIRST_MAP_VERSION {
        return changes;
    }
    let is_restored = map.wire().backup != 0;
    let log_id = LogId::new(0.into(), 0);
    for partition in held_partitions(map, server) {
        let voters = map.replicas(partition).map(|(id, _)| id.0).collect();
        let members = Membership::new_with_defaults(vec![voters], []);
        if has_seeds {
            // The seeds become the first checkpoint. The first entry counts as trimmed, so that a
            // replica which comes later is sent that checkpoint too.
            let last_membership = StoredMembership::new(Some(log_id), members);
            let position = Some(Position { last_log_id: Some(log_id), last_membership }.to_wire());
            let checkpoint = pb::Checkpoint { position, generation: SEED_GENERATION };
            changes.push((keys::checkpoint(partition), Some(checkpoint.encode_to_vec().into())));
            changes.push((keys::trimmed(partition), Some(log_id.to_bytes())));
        } else if !is_restored {
            let entry = Entry { log_id, payload: EntryPayload::Membership(members) };
            changes.push((keys::entry(partition, 0), Some(entry.to_bytes())));
        }
    }
    changes
}

/// Deletes all restored records. They are first marked as incomplete, in case of a crash meanwhile.
async fn drop_seeds(disk: &Arc<Disk>) -> io::Result<()> {
    disk.write(vec![(keys::SEEDED.to_vec(), Some(Bytes::new()))]).await?;
    disk.sweep(keys::all_records()).await?;
    disk.wait_for_sweeps().await
}

/// Stores the restored records of a cell that is about to be formed, in place of any others.
pub(super) async fn seed(
    state: &ServerState,
    mut parts: Streaming<v1::SeedPart>,
) -> Result<(), Failure> {
    let mut reservations = state.reservations.try_lock().map_err(|_| used_by_another_init())?;
    if state.cell().is_some()
        || reservations.seeded_until.is_some_and(|until| Instant::now() < until)
    {
        return Err(used_by_another_init());
    }
    drop_seeds(&state.disk).await.map_err(not_stored)?;
    loop {
        let cut_short = || Failure::unavailable("the records were cut short");
        let part = timeout(PART_TIMEOUT, parts.message()).await.map_err(|_| cut_short())??;
        let v1::SeedPart { cell, server, partition, records, last } = part.ok_or_else(cut_short)?;
        state.check_target(CellId(cell), ServerId(server))?;
        let records = records.into_iter().map(|record| (record.key.to_vec(), Some(record.value)));
        let mut changes =
            record_changes(PartitionId(partition), SEED_GENERATION, records).map_err(not_stored)?;
        if last {
            changes.push((keys::SEEDED.to_vec(), Some(cell.to_be_bytes().to_vec().into())));
        }
        state.disk.write(changes).await.map_err(not_stored)?;
        if last {
            tracing::info!("this server has its part of the backup for cell {}", CellId(cell));
            reservations.seeded_until = Some(Instant::now() + RESERVATION_TIME);
            return Ok(());
        }
    }
}
