//! Carries out a plan of faults.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use futures_util::future::join_all;
use rimlock_carrier::discover;
use rimlock_power_cut::Losses;
use rimlock_transport::Env;
use rustix::process::Signal;
use serde::Serialize;

use super::{Fault, FaultKind, Peers, Target};
use crate::{
    cell::Cell,
    child::Order,
    clock::{Clock, SECOND, nanos},
    measure::Role,
};

/// How long a server has to say who the masters are.
const ANSWER_PATIENCE: Duration = Duration::from_millis(300);
/// How long a process that was told to stop may outstay its fault before it is killed.
const STOP_PATIENCE: Duration = Duration::from_secs(5);
/// How long syncs hang before a power cut, so that it finds writes that are not yet synced.
const SYNCS_HANG: Duration = Duration::from_millis(50);

/// A fault that took place. Times are seconds since measuring began.
#[derive(Clone, Debug, Serialize)]
pub struct Injected {
    pub kind: FaultKind,
    pub target: Target,
    pub peers: Peers,
    pub processes: Vec<String>,
    pub from: f64,
    pub until: f64,
    /// The longest wait between a probe's writes, in seconds, that overlapped it.
    pub gap: Option<f64>,
    /// What a power cut took from each of the `processes`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub losses: Vec<Losses>,
}

struct Active<'a> {
    fault: &'a Fault,
    victims: Vec<usize>,
    record: usize,
}

/// Returns at `end_ns`, with every fault undone and every process started again.
pub async fn inject(
    plan: &[Fault],
    cell: &mut Cell,
    clock: Clock,
    zero_ns: u64,
    end_ns: u64,
) -> Result<Vec<Injected>> {
    let seconds = || clock.now().saturating_sub(zero_ns) as f64 / SECOND as f64;
    let (mut waiting, mut injected) = (plan.iter().peekable(), Vec::<Injected>::new());
    // By when each ends.
    let mut active = BTreeMap::<(u64, usize), Active>::new();
    while clock.now() < end_ns || !active.is_empty() {
        let next_start = waiting.peek().map_or(end_ns, |fault| zero_ns + nanos(fault.at));
        let next_end = active.keys().next().map_or(end_ns, |&(until, _)| until);
        clock.sleep_until(next_start.min(next_end).min(clock.now() + SECOND)).await;

        if let Some(first) = active.first_entry().filter(|first| first.key().0 <= clock.now()) {
            let ended = first.remove();
            injected[ended.record].until = seconds();
            undo(&ended, cell, zero_ns, &mut injected[ended.record]).await?;
        } else if let Some(fault) = waiting.next_if(|_| next_start <= clock.now()) {
            let mut victims = choose(fault, cell).await;
            victims.retain(|&place| fault.kind.overlaps_others() || !is_struck(&active, place));
            if victims.is_empty() {
                continue;
            }
            let (Fault { kind, target, peers, .. }, from) = (*fault, seconds());
            let processes = victims.iter().map(|&at| cell.processes[at].name.clone()).collect();
            let record = injected.len();
            injected.push(Injected {
                kind,
                target,
                peers,
                processes,
                from,
                until: from,
                gap: None,
                losses: Vec::new(),
            });
            strike(kind, &victims, cell).await?;
            let until = end_ns.min(clock.now() + nanos(fault.lasting));
            active.insert((until, record), Active { fault, victims, record });
        }
        cell.links.apply(active.values().map(|active| (active.fault, &active.victims[..])));
        // This also brings back whatever has crashed by itself.
        for place in (0..cell.processes.len()).filter(|&place| !is_struck(&active, place)) {
            revive(cell, place, zero_ns).await?;
        }
        // This comes last, so that a server which has just been restarted finds its disk still slow.
        for place in cell.places(Role::Server) {
            cell.processes[place].slow_disk(sync_delay(&active, place)).await;
        }
    }
    Ok(injected)
}

/// The longest delay of the slow-disk faults that the server at `place` is under.
fn sync_delay(active: &BTreeMap<(u64, usize), Active>, place: usize) -> Duration {
    let slow_disks = active.values().filter(|active| active.fault.kind == FaultKind::SlowDisk);
    let on_server = slow_disks.filter(|active| active.victims.contains(&place));
    on_server.map(|active| active.fault.delay).max().unwrap_or_default()
}

fn is_struck(active: &BTreeMap<(u64, usize), Active>, place: usize) -> bool {
    let on_process = |active: &&Active| !active.fault.kind.overlaps_others();
    active.values().filter(on_process).any(|active| active.victims.contains(&place))
}

async fn choose(fault: &Fault, cell: &Cell) -> Vec<usize> {
    let nth = |role| cell.places(role).into_iter().skip(fault.which).take(1).collect();
    match fault.target {
        Target::Master => master_of(fault.which, cell).await.into_iter().collect(),
        Target::Server => nth(Role::Server),
        Target::AllServers => cell.places(Role::Server),
        Target::Proxy => nth(Role::Proxy),
        Target::Client => nth(Role::Generator),
    }
}

/// The server that was last elected, as far as any that answers knows.
async fn master_of(partition: usize, cell: &Cell) -> Option<usize> {
    let env = Env::real(cell.dialer.clone());
    let ask = async |endpoint| {
        let contact = discover(&env, std::slice::from_ref(endpoint));
        let contact = tokio::time::timeout(ANSWER_PATIENCE, contact).await.ok()?.ok()?;
        contact.masters.into_iter().nth(partition)
    };
    let views = join_all(cell.endpoints.iter().map(ask)).await;
    let newest = views.into_iter().flatten().max_by_key(|master| master.epoch)?;
    cell.endpoints.iter().position(|endpoint| endpoint.to_string() == newest.address)
}

async fn strike(kind: FaultKind, victims: &[usize], cell: &mut Cell) -> Result<()> {
    if kind == FaultKind::PowerCut {
        for &place in victims {
            cell.processes[place].disk()?.hold_syncs()?;
        }
        tokio::time::sleep(SYNCS_HANG).await;
    }
    for &place in victims {
        let process = &mut cell.processes[place];
        match kind {
            FaultKind::Kill | FaultKind::PowerCut => process.signal(Signal::KILL),
            FaultKind::Stop => process.signal(Signal::TERM),
            FaultKind::Pause => process.signal(Signal::STOP),
            FaultKind::StallDisk => process.order(Order::StallDisk(true)).await,
            _ => {}
        }
    }
    Ok(())
}

async fn undo(
    Active { fault, victims, .. }: &Active<'_>,
    cell: &mut Cell,
    zero_ns: u64,
    injected: &mut Injected,
) -> Result<()> {
    if fault.severs && fault.kind != FaultKind::Delay {
        cell.links.sever(fault, victims);
    }
    for &place in victims {
        let process = &mut cell.processes[place];
        match fault.kind {
            FaultKind::Kill | FaultKind::Stop => {
                process.end(STOP_PATIENCE).await?;
                revive(cell, place, zero_ns).await?;
            }
            FaultKind::PowerCut => {
                process.end(STOP_PATIENCE).await?;
                // Timing decides what is unsynced, so the campaign's seed could not fix the outcome.
                injected.losses.push(process.disk()?.cut_power(rand::random())?);
                revive(cell, place, zero_ns).await?;
            }
            FaultKind::Pause => process.signal(Signal::CONT),
            FaultKind::StallDisk => process.order(Order::StallDisk(false)).await,
            _ => {}
        }
    }
    Ok(())
}

async fn revive(cell: &mut Cell, place: usize, zero_ns: u64) -> Result<()> {
    let process = &mut cell.processes[place];
    if process.start().await? && process.role() == Role::Generator {
        process.order(Order::Go { zero_ns }).await;
    }
    Ok(())
}
