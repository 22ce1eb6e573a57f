//! Forms a cell, either empty or from a backup.
//!
//! One attempt asks every server what it is, and then goes through these steps:
//!
//! 1. It has one server draw up the map.
//! 2. It reserves each server, so that no other `init` takes some of them for another cell.
//! 3. It makes each server require the cell's feature level.
//! 4. In a restore, it gives each server its records.
//! 5. It enlists each server. The cell exists once the first server is enlisted.
//!
//! An attempt keeps nothing from an earlier one. If some servers are in a cell already, it takes
//! that cell's map and does only the last step. So a repeat, a resumption and a lost race are all
//! the same case: some servers are in a cell, and the rest of its map's servers must follow.

mod discover;
mod plan;
mod seed;

use std::time::Duration;

use discover::{Discovered, Servers, discover};
use plan::{existing_cell, first_level, plan_request};
use rimlock_proto::{Code, Endpoint, Failure, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::{CellStatus, InitOptions, PartitionId};
pub use seed::Seeds;
use seed::seed_servers;
use tokio::time::{Instant, sleep};

use crate::{
    call::{admin_client, call, require_level},
    describe::describe_all,
    survey::complete_survey,
};

const MAX_CELL_NAME_BYTES: usize = 64;
/// Servers that are started together with `init` get this long to begin listening.
const START_TIMEOUT: Duration = Duration::from_millis(2500);
/// How long another `init` may keep the servers busy before this one gives up.
const CONTENTION_TIMEOUT: Duration = Duration::from_secs(30);
/// How long the partitions of a new cell get to elect their masters.
const ELECTION_TIMEOUT: Duration = Duration::from_secs(30);
/// Once every partition has a master, the other replicas get this long to catch up.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(3);
const POLL_PERIOD: Duration = Duration::from_millis(50);

/// Forms a cell from the blank servers at `endpoints`, and returns when every partition has a
/// master.
///
/// It is safe to repeat, to race and to interrupt: it forms no new cell while an endpoint is
/// unreachable or belongs to a cell. If the servers are in a cell of another shape than `options`
/// asks for, it fails with [`Code::Exists`].
pub async fn init(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    options: InitOptions,
) -> Result<CellStatus, Failure> {
    form(dialer, endpoints, options, None).await
}

/// Works as [`init`] does, but the cell starts with the records of `seeds`. The servers stay blank
/// until all of them have their records. If the servers are in a cell that was not formed from the
/// same backup, it fails with [`Code::Exists`].
pub async fn restore(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    options: InitOptions,
    seeds: &dyn Seeds,
) -> Result<CellStatus, Failure> {
    form(dialer, endpoints, options, Some(seeds)).await
}

async fn form(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    options: InitOptions,
    seeds: Option<&dyn Seeds>,
) -> Result<CellStatus, Failure> {
    if endpoints.is_empty() {
        return Err(Failure::invalid("a cell needs at least one server"));
    }
    if let Some(name) = &options.name {
        check_cell_name(name)?;
    }
    let started = Instant::now();
    loop {
        match attempt(dialer, endpoints, &options, seeds).await {
            Ok(map) => return await_masters(dialer, &map, endpoints).await,
            Err(error) if started.elapsed() < error.retry_for() => sleep(POLL_PERIOD).await,
            Err(error) => return Err(error.into_failure()),
        }
    }
}

fn check_cell_name(name: &str) -> Result<(), Failure> {
    if !(1..=MAX_CELL_NAME_BYTES).contains(&name.len()) || name.contains(char::is_control) {
        return Err(Failure::invalid("a cell's name has 1 to 64 bytes, and no control characters"));
    }
    Ok(())
}

/// Why an attempt formed no cell.
enum AttemptError {
    /// Some endpoint did not answer. Its server may still be starting.
    Unreachable(Failure),
    /// Another `init` got to a server first. The next attempt will see what that one did.
    Contended(Failure),
    /// Anything else, which is not tried again.
    Fatal(Failure),
}

impl AttemptError {
    /// How long after the first attempt this error still leads to another.
    fn retry_for(&self) -> Duration {
        match self {
            Self::Unreachable(_) => START_TIMEOUT,
            Self::Contended(_) => CONTENTION_TIMEOUT,
            Self::Fatal(_) => Duration::ZERO,
        }
    }

    fn into_failure(self) -> Failure {
        match self {
            Self::Unreachable(failure) | Self::Contended(failure) | Self::Fatal(failure) => failure,
        }
    }
}

impl From<Failure> for AttemptError {
    fn from(failure: Failure) -> Self {
        match failure.code() {
            Code::Busy | Code::WrongCell => Self::Contended(failure),
            _ => Self::Fatal(failure),
        }
    }
}

/// Tries once to get every server that answers into one cell, and returns that cell's map.
async fn attempt(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    options: &InitOptions,
    seeds: Option<&dyn Seeds>,
) -> Result<v1::CellMap, AttemptError> {
    let Discovered { servers, unreachable } = discover(dialer, endpoints).await?;
    if let Some(map) = existing_cell(&servers, options, seeds.map(Seeds::id))? {
        enlist(dialer, map, &servers, EnlistMode::Join).await?;
        return Ok(map.clone());
    }
    // A server that does not answer may be in a cell already, so no new one is formed without it.
    if !unreachable.is_empty() {
        let why = format!("no cell was formed, as not all answer ({})", unreachable.join("; "));
        return Err(AttemptError::Unreachable(Failure::unavailable(why)));
    }
    Ok(form_new_cell(dialer, &servers, options, seeds).await?)
}

/// Forms a cell of `servers`, all of which are blank.
async fn form_new_cell(
    dialer: &Dialer,
    servers: &Servers,
    options: &InitOptions,
    seeds: Option<&dyn Seeds>,
) -> Result<v1::CellMap, Failure> {
    let backup = seeds.map(Seeds::id);
    let level = first_level(servers, backup)?;
    let mut map = draw_up_map(dialer, servers, options).await?;
    map.backup = backup.unwrap_or(0);
    map.level = level.number();

    enlist(dialer, &map, servers, EnlistMode::Reserve).await?;
    for (&id, server) in servers {
        require_level(dialer, &server.endpoint, id, level).await?;
    }
    if let Some(seeds) = seeds {
        seed_servers(dialer, &map, servers, &seeds.records(&map)?).await?;
        // Seeding may have taken longer than a reservation lasts.
        enlist(dialer, &map, servers, EnlistMode::Reserve).await?;
        enlist(dialer, &map, servers, EnlistMode::JoinSeeded).await?;
    } else {
        enlist(dialer, &map, servers, EnlistMode::Join).await?;
    }
    Ok(map)
}

/// Has one server draw up the map, since the servers own the rules for the ring and the placement.
async fn draw_up_map(
    dialer: &Dialer,
    servers: &Servers,
    options: &InitOptions,
) -> Result<v1::CellMap, Failure> {
    let request = plan_request(servers, options)?;
    let first = servers.values().next().ok_or_else(|| Failure::invalid("there are no servers"))?;
    call(&first.endpoint, admin_client(dialer, &first.endpoint).plan(request)).await
}

/// What an `Enlist` call asks of a blank server.
#[derive(Clone, Copy, PartialEq)]
enum EnlistMode {
    /// The server stays blank, but for a while refuses to form a cell with other servers.
    Reserve,
    /// The server becomes part of the cell.
    Join,
    /// The server becomes part of the cell, provided that it still has the records that it was
    /// given.
    JoinSeeded,
}

/// Calls `Enlist` on each blank server. It goes one at a time in order of their ids, so that of two
/// racing callers only one gets past the first server that they have in common.
async fn enlist(
    dialer: &Dialer,
    map: &v1::CellMap,
    servers: &Servers,
    mode: EnlistMode,
) -> Result<(), Failure> {
    for (id, server) in servers {
        if !server.is_blank() {
            continue;
        }
        let request = v1::EnlistRequest {
            map: Some(map.clone()),
            server: id.0,
            reserve: mode == EnlistMode::Reserve,
            seeded: mode == EnlistMode::JoinSeeded,
        };
        call(&server.endpoint, admin_client(dialer, &server.endpoint).enlist(request)).await?;
    }
    Ok(())
}

/// Waits until every partition has a master, and then a little longer for the cell to be healthy.
async fn await_masters(
    dialer: &Dialer,
    map: &v1::CellMap,
    endpoints: &[Endpoint],
) -> Result<CellStatus, Failure> {
    let deadline = Instant::now() + ELECTION_TIMEOUT;
    let mut available_since = None;
    loop {
        let descriptions = describe_all(dialer, endpoints).await;
        let status = complete_survey(dialer, map.clone(), descriptions).await?.status;
        match status.partitions.iter().find(|partition| partition.master.is_none()) {
            Some(partition) if Instant::now() >= deadline => {
                return Err(no_master(&status, partition.id));
            }
            Some(_) => {}
            None => {
                let waited = available_since.get_or_insert_with(Instant::now).elapsed();
                if status.is_healthy() || waited >= SETTLE_TIMEOUT {
                    return Ok(status);
                }
            }
        }
        sleep(POLL_PERIOD).await;
    }
}

/// The failure for a new cell whose `partition` has elected no master. It names each server that is
/// down.
fn no_master(status: &CellStatus, partition: PartitionId) -> Failure {
    let mut why =
        format!("cell {} is formed, but partition {partition} has no master", status.cell);
    for server in &status.servers {
        if let Some(problem) = &server.problem {
            why += &format!("; {}: {problem}", server.address);
        }
    }
    Failure::unavailable(why)
}
