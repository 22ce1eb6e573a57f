//! One run, from starting its cell to checking its history.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::scratch::Scratch;
use crate::{
    campaign::{Run, Settings},
    cell::{Cell, epochs},
    check::{Promise, Violation, check},
    child::{Job, Order, Stage},
    clock::{Clock, SECOND, nanos},
    faults::{self, Fault, FaultKind},
    generator::Plan,
    history::Call,
    journal::{self, Journal},
    measure::{Role, Sampler, Source, Tally},
    progress::Progress,
    results::{Elections, Observed, RunResult},
    steps::{self, Action},
};

struct Runner<'a> {
    settings: &'a Settings,
    faults: Vec<Fault>,
    cell: Cell,
    scratch: Option<Scratch>,
    /// The step or the number of operations that the run did not get through.
    incomplete: Option<Violation>,
    journals: Option<PathBuf>,
    clock: Clock,
    progress: &'a Progress,
}

pub async fn run(
    run: &Run,
    out: &Path,
    logs: PathBuf,
    clock: Clock,
    progress: &Progress,
    interrupted: &CancellationToken,
) -> Result<(RunResult, Vec<Call>)> {
    let settings = &run.settings;
    // Not the system's temporary folder, which may be in memory and make syncs look free.
    let data = tempfile::Builder::new().prefix("data-").tempdir_in(out)?;
    let journals = settings.is_checked().then(|| data.path().join("journals"));
    journals.iter().chain([&logs]).try_for_each(fs::create_dir_all)?;
    let faults = faults::plan(settings);
    let mut cell =
        Cell::new(data.path(), logs, faults.iter().any(|fault| fault.kind.is_on_links()));
    cell.has_power_cuts = faults.iter().any(|fault| fault.kind == FaultKind::PowerCut);
    let mut runner = Runner {
        settings,
        faults,
        cell,
        scratch: None,
        incomplete: None,
        journals,
        clock,
        progress,
    };

    let observed = interrupted.run_until_cancelled(runner.drive()).await;
    let ended = runner.tidy().await;
    let observed = match (observed.context("interrupted").flatten(), ended) {
        (Err(error), Err(also)) => anyhow::bail!("{error:#}\n{also:#}"),
        (observed, ended) => ended.and(observed)?,
    };

    progress.stage("checking");
    let history = runner.journals.as_deref().map(journal::merge).transpose()?.unwrap_or_default();
    let mut broken: Vec<_> =
        runner.cell.processes.iter_mut().flat_map(|process| process.crashes.drain(..)).collect();
    broken.extend(check(&history).into_iter().chain(runner.incomplete.take()));
    let result = RunResult::new(run, observed, &runner.cell.tally.lock(), &history, broken);
    Ok((result, history))
}

impl Runner<'_> {
    async fn drive(&mut self) -> Result<Observed> {
        let Self { settings, clock, progress, .. } = *self;
        progress.stage("starting the cell");
        let spares = settings.step.iter().filter(|step| step.action == Action::AddServer).count();
        self.cell.start(&settings.cell, spares).await?;
        let at_start = self.cell.status().await;
        let journal = Arc::new(Journal::create(self.journals.as_deref(), "coordinator")?);
        let scratch = Scratch::choose(settings, &self.cell, clock, journal.clone()).await?;
        let scratch = self.scratch.insert(scratch);
        progress.stage("creating the files");
        scratch.create().await?;

        progress.stage("starting the clients");
        let (count, processes) = (settings.clients.count, settings.clients.processes);
        for index in 0..processes {
            let plan = Plan {
                settings: settings.clone(),
                load: scratch.load.clone(),
                layout: scratch.layout.clone(),
                clock,
                endpoints: self.cell.endpoints.iter().map(ToString::to_string).collect(),
                proxies: self.cell.proxies.iter().map(ToString::to_string).collect(),
                identity: self.cell.client.clone(),
                clients: count * index / processes..count * (index + 1) / processes,
                life: 0,
                journals: self.journals.clone(),
            };
            self.cell.add(Role::Generator, Job::Generator(Box::new(plan))).await?.start().await?;
        }
        let per_client = Duration::from_millis(20) * count as u32;
        let patience = settings.patience() + settings.clients.timeout.0 * 4 + per_client;
        self.cell.reach(Role::Generator, Stage::Ready, patience).await?;

        let at_go = self.cell.status().await;
        let sampler = Sampler::start(sources(settings, &self.cell)?, clock).await;
        let zero_ns = clock.now() + nanos(settings.warm_up.0);
        let end_ns = zero_ns + nanos(settings.duration.0);
        order(&mut self.cell, Order::Go { zero_ns }).await;
        let tally = self.cell.tally.clone();
        let (mut injected, mut steps) = (Vec::new(), Vec::new());
        let mut seconds = settings.duration.0.as_secs();
        let load = async {
            let cell = &mut self.cell;
            if let Some(wanted) = settings.operations {
                (seconds, self.incomplete) =
                    await_done(wanted, &tally, clock, zero_ns, seconds).await;
            } else if settings.step.is_empty() {
                injected = faults::inject(&self.faults, cell, clock, zero_ns, end_ns).await?;
            } else {
                (steps, self.incomplete) =
                    steps::perform(&settings.step, cell, clock, zero_ns, end_ns).await;
                scratch.follow(cell).await?;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            ended = load => ended?,
            never = progress.follow(&tally) => match never {},
        }
        order(&mut self.cell, Order::Stop).await;
        progress.stage("waiting for the last calls");
        let samples = sampler.finish().await;
        self.cell.reach(Role::Generator, Stage::Stopped, patience).await?;
        let elections = match [at_start, at_go, self.cell.status().await]
            .map(|at| at.map(|at| epochs(&at)))
        {
            [Ok(start), Ok(go), Ok(end)] => Some(Elections {
                before_load: go.saturating_sub(start),
                under_load: steps.first().map_or(end, |step| step.epochs_before).saturating_sub(go),
            }),
            _ => None,
        };
        let ephemerals_lost = match count * settings.workload.held_ephemerals {
            0 => 0,
            held => held.saturating_sub(scratch.count_held_ephemerals().await?) as u64,
        };

        if settings.is_checked() {
            progress.stage("reading the final state");
            scratch.read_all().await;
        }
        if settings.is_checked() || !settings.cell.is_ours() {
            order(&mut self.cell, Order::Finish).await;
            self.cell.reach(Role::Generator, Stage::Finished, patience).await?;
        }
        if settings.is_checked() {
            scratch.look_for_leftovers().await;
        }
        journal.check()?;
        let (layout, load) = (scratch.layout.clone(), scratch.load.clone());
        Ok(Observed {
            zero_ns,
            seconds,
            layout,
            load,
            injected,
            steps,
            elections,
            ephemerals_lost,
            samples,
        })
    }

    async fn tidy(&mut self) -> Result<()> {
        let Some(scratch) = self.scratch.as_ref().filter(|_| !self.settings.cell.is_ours()) else {
            return self.cell.end().await;
        };
        self.progress.stage("removing the scratch directory");
        // Sessions that are closed let go at once, and those that are killed only after a lease.
        for command in [Order::Go { zero_ns: 0 }, Order::Stop, Order::Finish] {
            order(&mut self.cell, command).await;
        }
        let _ = self.cell.reach(Role::Generator, Stage::Finished, Duration::from_secs(10)).await;
        let ended = self.cell.end().await;
        scratch.remove().await.and(ended)
    }
}

/// Returns how many whole seconds it took, up to `most`.
async fn await_done(
    wanted: u64,
    tally: &Mutex<Tally>,
    clock: Clock,
    zero_ns: u64,
    most: u64,
) -> (u64, Option<Violation>) {
    for second in 1..=most {
        clock.sleep_until(zero_ns + second * SECOND).await;
        if tally.lock().done() >= wanted {
            return (second, None);
        }
    }
    let evidence = vec![format!("{} were done in {most} s", tally.lock().done())];
    let subject = format!("{wanted} operations");
    (most, Some(Violation { promise: Promise::Completes, subject, evidence }))
}

async fn order(cell: &mut Cell, order: Order) {
    for generator in cell.each(Role::Generator) {
        generator.order(order).await;
    }
}

fn sources(settings: &Settings, cell: &Cell) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    let (servers, proxies) = (&settings.cell.server_metrics, &settings.cell.proxy_metrics);
    for (role, addresses) in [(Role::Server, servers), (Role::Proxy, proxies)] {
        for address in addresses {
            let name = format!("{} {address}", role.name());
            sources.push(Source {
                name,
                role,
                pid: None,
                metrics: Some(address.parse()?),
                data: None,
            });
        }
    }
    sources.extend(cell.processes.iter().map(|process| process.source()));
    Ok(sources)
}
