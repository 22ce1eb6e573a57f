//! The generators of a run: starting them group by group, and finding which files they have lost.

use std::{collections::HashSet, path::Path, time::Duration};

use anyhow::Result;

use super::scratch::Scratch;
use crate::{
    campaign::{Fault, GeneratorPlan, Settings},
    cell::Cell,
    clock::Clock,
    layout::Layout,
    measure::{Origin, Role},
    protocol::{GeneratorJob, Job, Stage},
    results::EphemeralsLost,
};

/// To reach a stage, a generator may need this many calls in a row that each take their timeout.
const CALLS_PER_STAGE: u32 = 4;
/// To reach a stage, a generator is also allowed this much time for each client of its group.
const TIME_PER_CLIENT: Duration = Duration::from_millis(20);

/// Returns how long any generator may take to reach its next stage.
fn stage_timeout(settings: &Settings) -> Duration {
    let of_group = |(_, settings): (String, Settings)| {
        settings.settle_timeout()
            + settings.clients.timeout.0 * CALLS_PER_STAGE
            + TIME_PER_CLIENT * settings.clients.count as u32
    };
    settings.groups().into_iter().map(of_group).max().unwrap_or_default()
}

fn is_live(generator: usize, faults: &[Fault]) -> bool {
    !faults.iter().any(|fault| fault.silences(generator))
}

/// Returns once every generator is ready. The groups start one after another and the main clients
/// last, so a group's locks and files are in place when the main clients arrive.
pub async fn start(
    settings: &Settings,
    faults: &[Fault],
    cell: &mut Cell,
    scratch: &Scratch,
    clock: Clock,
    journals: Option<&Path>,
) -> Result<()> {
    let groups = settings.groups();
    let mut indexes = vec![Vec::new(); groups.len()];
    for (number, GeneratorPlan { group, clients }) in settings.generators().into_iter().enumerate()
    {
        let (name, of_group) = &groups[group];
        let job = GeneratorJob {
            settings: of_group.clone(),
            origin: Origin { group: name.clone(), is_live: is_live(number, faults) },
            load: scratch.loads[group].clone(),
            layout: scratch.layout.clone(),
            clock,
            endpoints: cell.endpoints.iter().map(ToString::to_string).collect(),
            proxies: cell.proxies.iter().map(ToString::to_string).collect(),
            identity: cell.client_identity.clone(),
            clients,
            incarnation: 0,
            journals: journals.filter(|_| of_group.clients.recorded).map(Path::to_owned),
        };
        indexes[group].push(cell.processes.len());
        cell.add(Job::Generator(Box::new(job))).await?;
        if group == 0 && settings.expect.bytes_per_client.is_some() {
            cell.meter_last()?;
        }
    }
    indexes.rotate_left(1);
    let timeout = stage_timeout(settings);
    for group in indexes {
        for &index in &group {
            cell.processes[index].start().await?;
        }
        for &index in &group {
            cell.processes[index].wait_for(Stage::Ready, timeout).await?;
        }
    }
    Ok(())
}

pub async fn wait_for(settings: &Settings, cell: &mut Cell, stage: Stage) -> Result<()> {
    cell.wait_for(Role::Generator, stage, stage_timeout(settings)).await
}

/// Counts the held ephemeral files that the master lacks. Any incarnation of a file will do.
pub async fn count_lost_ephemerals(
    settings: &Settings,
    faults: &[Fault],
    scratch: &Scratch,
) -> Result<EphemeralsLost> {
    let groups = settings.groups();
    let mut lost = EphemeralsLost::default();
    if groups.iter().all(|(_, of_group)| of_group.workload.held_ephemerals == 0) {
        return Ok(lost);
    }
    let names = scratch.list_ephemerals().await?;
    let stems: HashSet<_> = names.iter().filter_map(|name| name.split('.').next()).collect();
    for (number, GeneratorPlan { group, clients }) in settings.generators().into_iter().enumerate()
    {
        let (name, of_group) = &groups[group];
        let each = of_group.workload.held_ephemerals;
        let is_lost = |&file: &usize| !stems.contains(&*Layout::held_ephemeral_stem(name, file));
        let missing = (clients.start * each..clients.end * each).filter(is_lost).count() as u64;
        lost.all += missing;
        if is_live(number, faults) {
            lost.live += missing;
        }
    }
    Ok(lost)
}
