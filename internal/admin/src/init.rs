//! Forms a cell.
//!
//! Every round starts from what the servers say, so a repeat, a resumption and a lost race are all
//! the same case: some servers are in a cell, and the rest of its map's servers must follow.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use futures_util::{future::join_all, stream};
use rimlock_proto::{CellId, Code, Endpoint, Failure, Level, ServerId, v1};
use rimlock_transport::net::{self, Dialer};
use rimlock_types::{CellStatus, InitOptions};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    status::{Answer, address},
    survey::{ANSWER_TIMEOUT, admin, call, call_within, complete, describe, require_level},
};

/// Servers that are started together with `init` get this long to begin listening.
const START_WAIT: Duration = Duration::from_millis(2500);
/// A part takes no more records once it is this large.
const SEED_PART_BYTES: usize = 1024 * 1024;
/// What a server may take over each part.
const SEED_PART_TIMEOUT: Duration = Duration::from_secs(10);
const FORM_TIMEOUT: Duration = Duration::from_secs(30);
/// Once every partition has a master, the other replicas get this long to catch up.
const SETTLE_WAIT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// What a restored cell starts with.
pub trait Seeds: Sync {
    /// Names the backup. Never 0.
    fn id(&self) -> u64;

    /// The records of each of `map`'s partitions.
    fn records(&self, map: &v1::CellMap) -> Result<Vec<Vec<v1::Record>>, Failure>;
}

/// Forms a cell from the blank servers at `endpoints`, and returns when every partition has a
/// master.
///
/// It is safe to repeat, to race and to interrupt: it forms no cell while an endpoint is
/// unreachable or belongs to one. If the servers are in a cell of another shape than `options`
/// asks for, it fails with [`Code::Exists`].
pub async fn init(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    options: InitOptions,
) -> Result<CellStatus, Failure> {
    form(dialer, endpoints, options, None).await
}

/// As [`init`], for a cell that starts with `seeds`. The servers stay blank until all of them have
/// theirs. A cell that was not formed from the same backup fails it with [`Code::Exists`].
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
    let unfit = |name: &String| !(1..=64).contains(&name.len()) || name.contains(char::is_control);
    if options.name.as_ref().is_some_and(unfit) {
        return Err(Failure::invalid("a cell's name has 1 to 64 bytes, and no control characters"));
    }
    let started = Instant::now();
    loop {
        match round(dialer, endpoints, &options, seeds).await {
            Ok(map) => return await_masters(dialer, &map, endpoints).await,
            Err(Stop::Rival(_)) if started.elapsed() < FORM_TIMEOUT => {}
            Err(Stop::Unreachable(_)) if started.elapsed() < START_WAIT => {}
            Err(Stop::Rival(failure) | Stop::Unreachable(failure) | Stop::Refused(failure)) => {
                return Err(failure);
            }
        }
        sleep(POLL).await;
    }
}

/// Why a round formed no cell.
enum Stop {
    Unreachable(Failure),
    /// Another `init` got to a server first. The next round will see what it did.
    Rival(Failure),
    Refused(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        match failure.code() {
            Code::Busy | Code::WrongCell => Self::Rival(failure),
            _ => Self::Refused(failure),
        }
    }
}

/// A server that answered.
struct Found {
    typed: Endpoint,
    at: Endpoint,
    reply: v1::DescribeReply,
}

async fn round(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    options: &InitOptions,
    seeds: Option<&dyn Seeds>,
) -> Result<v1::CellMap, Stop> {
    let mut servers = BTreeMap::<u64, Found>::new();
    let mut silent = Vec::new();
    for (typed, answers) in
        endpoints.iter().zip(join_all(endpoints.iter().map(|at| find(dialer, at))).await)
    {
        for (at, reply) in answers {
            match reply {
                Err(why) => silent.push(format!("{at}: {why}")),
                Ok(reply) if reply.server == 0 => {
                    return Err(Failure::invalid(format!("{at} is a proxy, not a server")).into());
                }
                Ok(reply) => {
                    let found = Found { typed: typed.clone(), at, reply };
                    let first = &servers.entry(found.reply.server).or_insert(found).typed;
                    if first != typed {
                        let why = format!("{first} and {typed} are the same server");
                        return Err(Failure::invalid(why).into());
                    }
                }
            }
        }
    }
    let mut request = v1::EnlistRequest::default();
    let map = match existing(&servers, options, seeds)? {
        Some(map) => map.clone(),
        None if silent.is_empty() => {
            let backup = seeds.map_or(0, Seeds::id);
            let level = first_level(&servers, seeds.is_some())?;
            let planned = plan(dialer, &servers, options).await?;
            let map = v1::CellMap { backup, level: level.number(), ..planned };
            let reserve = v1::EnlistRequest { reserve: true, ..Default::default() };
            enlist(dialer, &map, &servers, &reserve).await?;
            for (&server, Found { at, .. }) in &servers {
                require_level(dialer, at, ServerId(server), level).await?;
            }
            if let Some(seeds) = seeds {
                sow(dialer, &map, &servers, &seeds.records(&map)?).await?;
                // That may have taken longer than a reservation lasts.
                enlist(dialer, &map, &servers, &reserve).await?;
                request.seeded = true;
            }
            map
        }
        None => {
            let why = format!("no cell was formed, as not all answer ({})", silent.join("; "));
            return Err(Stop::Unreachable(Failure::unavailable(why)));
        }
    };
    enlist(dialer, &map, &servers, &request).await?;
    Ok(map)
}

/// Asks each server that `endpoint` stands for.
async fn find(dialer: &Dialer, endpoint: &Endpoint) -> Vec<Answer> {
    let mut addresses = match timeout(ANSWER_TIMEOUT, net::resolve(endpoint)).await {
        Ok(Ok(addresses)) => addresses,
        Ok(Err(error)) => return vec![(endpoint.clone(), Err(error.to_string()))],
        Err(_) => return vec![(endpoint.clone(), Err("the name does not resolve".into()))],
    };
    addresses.sort();
    addresses.dedup();
    if addresses.len() < 2 {
        return vec![describe(dialer, endpoint.clone()).await];
    }
    let mut answers = join_all(addresses.into_iter().map(|at| describe(dialer, at.into()))).await;
    // A name like `localhost` has addresses of both families, and servers may listen on only one.
    let is_v6 = |(at, _): &Answer| at.host().contains(':');
    let families: Vec<_> = answers.iter().filter(|answer| answer.1.is_ok()).map(is_v6).collect();
    answers.retain(|answer| families.is_empty() || families.contains(&is_v6(answer)));
    answers
}

/// The cell that some of `servers` are in, provided that the others and `options` fit it.
fn existing<'a>(
    servers: &'a BTreeMap<u64, Found>,
    options: &InitOptions,
    seeds: Option<&dyn Seeds>,
) -> Result<Option<&'a v1::CellMap>, Failure> {
    let members = servers.values().filter_map(|found| Some((&found.at, found.reply.map.as_ref()?)));
    let Some((member, map)) = members.max_by_key(|(_, map)| map.version) else { return Ok(None) };
    let cell = CellId(map.id);
    let refuse =
        |why| Err(Failure::new(Code::Exists, format!("{member} belongs to cell {cell}, {why}")));
    // Two cells are the graver mistake, so they are named first, whatever the order of the ids.
    for Found { at, reply, .. } in servers.values() {
        if let Some(other) = reply.map.as_ref().filter(|other| other.id != map.id) {
            return refuse(format!("and {at} to cell {}", CellId(other.id)));
        }
    }
    for (id, Found { at, .. }) in servers {
        if !map.servers.iter().any(|server| server.id == *id) {
            return refuse(format!("and {at} is not one of its members: see `rimlock member`"));
        }
    }
    if seeds.is_some_and(|seeds| seeds.id() != map.backup) {
        return refuse("and a backup is restored only onto blank servers".into());
    }
    let partitions = map.partitions.len();
    let replicas = map.partitions.first().map_or(0, |placement| placement.replicas.len());
    match options {
        InitOptions { partitions: asked, .. } if *asked as usize != partitions => {
            refuse(format!("which has {partitions} partitions, not {asked}"))
        }
        InitOptions { replicas: Some(asked), .. } if *asked != replicas => {
            refuse(format!("which has {replicas} replicas, not {asked}"))
        }
        InitOptions { name: Some(asked), .. } if *asked != map.name => {
            refuse(format!("which is named {:?}, not {asked:?}", map.name))
        }
        _ => Ok(Some(map)),
    }
}

/// The feature level of a new cell: the highest that all of `servers` have.
fn first_level(servers: &BTreeMap<u64, Found>, restoring: bool) -> Result<Level, Failure> {
    let level_of = |found: &Found| Level::new(found.reply.level);
    let older = servers.values().filter(|found| level_of(found) < Level::CURRENT);
    let older = Vec::from_iter(older.map(|found| found.at.to_string()));
    // This program makes a restored cell's records, and an older server would misread them.
    if restoring && !older.is_empty() {
        return Err(Failure::invalid(format!(
            "a restore by this program needs feature level {}: upgrade {}",
            Level::CURRENT,
            older.join(", ")
        )));
    }
    Ok(servers.values().map(level_of).min().unwrap_or(Level::FIRST))
}

/// Has a server draw up the map, since the servers own the ring and the placement.
async fn plan(
    dialer: &Dialer,
    servers: &BTreeMap<u64, Found>,
    options: &InitOptions,
) -> Result<v1::CellMap, Failure> {
    let mut by_address = BTreeMap::new();
    for found in servers.values() {
        let advertised = address(&found.reply.address)?;
        let anywhere = advertised.host().parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified());
        let address = if anywhere { found.at.clone() } else { advertised };
        if let Some(Found { at, .. }) = by_address.insert(address.clone(), found) {
            return Err(Failure::invalid(format!(
                "{at} and {} both advertise {address}",
                found.at
            )));
        }
    }
    let replicas = options.replicas.unwrap_or(match servers.len() {
        5.. => 5,
        few => few.min(3),
    });
    let server = |(address, found): (&Endpoint, &&Found)| v1::Server {
        id: found.reply.server,
        address: address.to_string(),
    };
    let request = v1::PlanRequest {
        name: options.name.clone().unwrap_or_else(|| "rimlock".into()),
        servers: by_address.iter().map(server).collect(),
        partitions: options.partitions,
        replicas: replicas.try_into().unwrap_or(u32::MAX),
    };
    let first = servers.values().next().ok_or_else(|| Failure::invalid("there are no servers"))?;
    call(&first.at, admin(dialer, &first.at).plan(request)).await
}

/// In order of ids, so that of two racing callers only one gets past their first common server.
async fn enlist(
    dialer: &Dialer,
    map: &v1::CellMap,
    servers: &BTreeMap<u64, Found>,
    request: &v1::EnlistRequest,
) -> Result<(), Failure> {
    for (&server, Found { at, .. }) in servers.iter().filter(|(_, found)| found.reply.map.is_none())
    {
        let request = v1::EnlistRequest { map: Some(map.clone()), server, ..*request };
        call(at, admin(dialer, at).enlist(request)).await?;
    }
    Ok(())
}

/// Gives each server the records of its partitions, in the order in which they are enlisted.
async fn sow(
    dialer: &Dialer,
    map: &v1::CellMap,
    servers: &BTreeMap<u64, Found>,
    records: &[Vec<v1::Record>],
) -> Result<(), Failure> {
    for (&server, Found { at, .. }) in servers {
        let blank = v1::SeedPart { cell: map.id, server, ..Default::default() };
        let mut parts = Vec::new();
        for ((partition, placement), records) in (0..).zip(&map.partitions).zip(records) {
            let mut bytes = 0;
            let same_part = |record: &v1::Record, _: &v1::Record| {
                bytes += 16 + record.key.len() + record.value.len();
                let full = bytes >= SEED_PART_BYTES;
                bytes *= usize::from(!full);
                !full
            };
            if placement.replicas.contains(&server) {
                let part = |chunk: &[_]| v1::SeedPart {
                    partition,
                    records: chunk.to_vec(),
                    ..blank.clone()
                };
                parts.extend(records.chunk_by(same_part).map(part));
            }
        }
        parts.push(v1::SeedPart { last: true, ..blank });
        let patience = SEED_PART_TIMEOUT.saturating_mul(parts.len().try_into().unwrap_or(u32::MAX));
        let seeded = call_within(patience, at, admin(dialer, at).seed(stream::iter(parts))).await;
        // The servers are all still blank, whatever became of the call.
        seeded.map_err(|failure| match failure.is_ambiguous() {
            true => Failure::unavailable(format!("no cell was formed: {failure}")),
            false => failure,
        })?;
    }
    Ok(())
}

async fn await_masters(
    dialer: &Dialer,
    map: &v1::CellMap,
    endpoints: &[Endpoint],
) -> Result<CellStatus, Failure> {
    let deadline = Instant::now() + FORM_TIMEOUT;
    let mut available_since = None;
    loop {
        let status = complete(
            dialer,
            map,
            join_all(endpoints.iter().cloned().map(|at| describe(dialer, at))).await,
        )
        .await?
        .status;
        let Some(headless) = status.partitions.iter().find(|p| p.master.is_none()) else {
            let waited = available_since.get_or_insert_with(Instant::now).elapsed();
            if status.is_healthy() || waited >= SETTLE_WAIT {
                return Ok(status);
            }
            sleep(POLL).await;
            continue;
        };
        if Instant::now() >= deadline {
            let down =
                status.servers.iter().filter_map(|s| Some((&s.address, s.problem.as_ref()?)));
            return Err(Failure::unavailable(format!(
                "cell {} is formed, but partition {} has no master{}",
                status.cell,
                headless.id,
                String::from_iter(down.map(|(address, why)| format!("; {address}: {why}"))),
            )));
        }
        sleep(POLL).await;
    }
}
