//! A blank server's way into a cell.
//!
//! A cell that is restored gets its records first, while its servers are still blank. So there is
//! no cell to serve anything until all of them are there.

use std::{io, sync::Arc, time::Duration};

use bytes::Bytes;
use openraft::{EntryPayload, StoredMembership};
use prost::Message;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, Code, Failure, PartitionId, ServerId, v1};
use tokio::time::{Instant, timeout};
use tonic::Streaming;

use crate::{
    cell::held,
    disk::{Changes, Disk, keys},
    pb,
    raft::{Entry, LogId, Membership, Position},
    server::Core,
    store,
    wire::Wire,
};

/// Long enough for an `init` to reserve all its servers and enlist them.
const RESERVATION: Duration = Duration::from_secs(10);
const PART_TIMEOUT: Duration = Duration::from_secs(15);

/// A blank server's promises to the `init`s that have come.
#[derive(Default)]
pub(crate) struct Lobby {
    /// It joins no cell of other servers until then. Two `init`s with the same servers need no
    /// promise, as both begin at the same server and the loser follows the winner.
    reserved: Option<(Vec<ServerId>, Instant)>,
    /// It keeps its seeds until then.
    seeded_until: Option<Instant>,
}

fn rival() -> Failure {
    Failure::new(Code::Busy, "another `rimlock init` is using this server")
}

fn unwritten(error: io::Error) -> Failure {
    Failure::unavailable(format!("the records were not stored: {error}"))
}

pub(crate) async fn enlist(
    core: &Core,
    map: PartitionMap,
    request: &v1::EnlistRequest,
) -> Result<(), Failure> {
    let mut lobby = core.lobby.lock().await;
    core.running()?.check_target(map.cell().0, request.server)?;
    if core.cell().is_some() {
        return Ok(());
    }
    let servers: Vec<_> = map.servers().map(|(server, _)| server).collect();
    if lobby
        .reserved
        .as_ref()
        .is_some_and(|(held, until)| *held != servers && Instant::now() < *until)
    {
        return Err(rival());
    }
    if request.reserve {
        lobby.reserved = Some((servers, Instant::now() + RESERVATION));
        return Ok(());
    }
    core.require_level(map.level()).await?;
    let seeds = core.disk.read(|tables| tables.get(keys::SEEDED)).await.map_err(unwritten)?;
    let seeded = seeds.as_deref() == Some(&map.cell().0.to_be_bytes()) && map.version() == 1;
    if request.seeded && !seeded {
        return Err(rival());
    }
    let join = async {
        if seeds.is_some() && !seeded {
            drop_seeds(&core.disk).await?;
        }
        core.disk.write(first_write(&map, core.disk.server, seeded)).await?;
        core.start(map.clone()).await
    };
    join.await.map_err(|error| {
        let why = format!("cannot join cell {}: {error}", map.cell());
        core.life.fail(why.clone());
        Failure::interrupted(why)
    })
}

/// Every founder of a partition writes the same first entry, so none has to win an election just
/// to tell the others who they are. Any other replica starts empty, and is filled by its master.
fn first_write(map: &PartitionMap, server: ServerId, seeded: bool) -> Changes {
    let mut changes =
        vec![(keys::CELL.to_vec(), Some(map.to_bytes())), (keys::SEEDED.to_vec(), None)];
    let log_id = LogId::new(0.into(), 0);
    for partition in held(map, server).filter(|_| map.version() == 1) {
        let voters = map.replicas(partition).map(|(id, _)| id.0).collect();
        let members = Membership::new_with_defaults(vec![voters], []);
        if seeded {
            // The entry counts as trimmed, so that a later replica gets the checkpoint too.
            let last_membership = StoredMembership::new(Some(log_id), members);
            let position = Some(Position { last_log_id: Some(log_id), last_membership }.to_wire());
            let checkpoint = pb::Checkpoint { position, generation: 0 }.encode_to_vec();
            changes.push((keys::checkpoint(partition), Some(checkpoint.into())));
            changes.push((keys::trimmed(partition), Some(log_id.to_bytes())));
        } else if map.wire().backup == 0 {
            let entry = Entry { log_id, payload: EntryPayload::Membership(members) };
            changes.push((keys::entry(partition, 0), Some(entry.to_bytes())));
        }
    }
    changes
}

async fn drop_seeds(disk: &Arc<Disk>) -> io::Result<()> {
    disk.write(vec![(keys::SEEDED.to_vec(), Some(Bytes::new()))]).await?;
    disk.sweep(keys::all_records()).await?;
    disk.swept().await
}

/// Stores the records of a cell that is about to be formed, in place of any others.
pub(crate) async fn seed(core: &Core, mut parts: Streaming<v1::SeedPart>) -> Result<(), Failure> {
    let mut lobby = core.lobby.try_lock().map_err(|_| rival())?;
    if core.cell().is_some() || lobby.seeded_until.is_some_and(|until| Instant::now() < until) {
        return Err(rival());
    }
    drop_seeds(&core.disk).await.map_err(unwritten)?;
    loop {
        let cut_short = || Failure::unavailable("the records were cut short");
        let part = timeout(PART_TIMEOUT, parts.message()).await.map_err(|_| cut_short())??;
        let v1::SeedPart { cell, server, partition, records, last } = part.ok_or_else(cut_short)?;
        core.check_target(cell, server)?;
        let records = records.into_iter().map(|record| (record.key.to_vec(), Some(record.value)));
        let mut changes = store::changes(PartitionId(partition), 0, records).map_err(unwritten)?;
        changes.extend(
            last.then(|| (keys::SEEDED.to_vec(), Some(cell.to_be_bytes().to_vec().into()))),
        );
        core.disk.write(changes).await.map_err(unwritten)?;
        if last {
            tracing::info!("this server has its part of the backup for cell {}", CellId(cell));
            lobby.seeded_until = Some(Instant::now() + RESERVATION);
            return Ok(());
        }
    }
}
