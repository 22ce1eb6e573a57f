//! One run, from starting its cell to checking its history. [`Runner::drive`] has the sequence.

use std::{fs, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::{generators, scratch::Scratch};
use crate::{
    campaign::{Action, Fault, Run, Settings, plan_faults},
    cell::{Cell, FaultSupport, sum_of_epochs},
    check::{Promise, Violation, check},
    clock::{Clock, Window, nanos},
    faults,
    history::{Call, Journal, merge_journals},
    measure::{Location, Role, Sampler, Source, Tally},
    out_dir::OutDir,
    overload,
    progress::Progress,
    protocol::{Order, Stage},
    results::{CompletedStep, Elections, InjectedFault, Observed, Phases, Received, RunResult},
    steps,
};

/// How long a generator has to close its sessions with an existing cell before it is killed.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

struct Runner<'a> {
    settings: &'a Settings,
    faults: Vec<Fault>,
    cell: Cell,
    /// The violation for the step, the overload or the operations that the run did not get through.
    incomplete: Option<Violation>,
    /// The folder of every process's journal, if the run is checked.
    journals: Option<PathBuf>,
    clock: Clock,
    progress: &'a Progress,
}

/// What happened while the load ran.
struct LoadPhase {
    /// The window is shorter than `duration` if the run reached its `operations` early, or
    /// recovered from its overload early.
    window: Window,
    injected: Vec<InjectedFault>,
    steps: Vec<CompletedStep>,
    overload: Option<Phases>,
    received: Option<Received>,
}

/// Performs the run that has this index in its campaign, and returns its results and its history.
/// No process of the run is left afterwards, even after an error or an interruption.
pub async fn run(
    run: &Run,
    index: usize,
    out: &OutDir,
    clock: Clock,
    progress: &Progress,
    interrupted: &CancellationToken,
) -> Result<(RunResult, Vec<Call>)> {
    let settings = &run.settings;
    let data = out.create_data_dir()?;
    let journals = settings.is_checked().then(|| data.path().join("journals"));
    if let Some(journals) = &journals {
        fs::create_dir_all(journals)?;
    }
    let logs = out.create_log_dir(&format!("run-{}", index + 1))?;
    let faults = plan_faults(settings);
    let cell = Cell::new(data.path(), logs, FaultSupport::needed_by(&faults));
    let mut runner = Runner { settings, faults, cell, incomplete: None, journals, clock, progress };

    let mut scratch = None;
    let observed = interrupted.run_until_cancelled(runner.drive(&mut scratch)).await;
    let cleaned_up = runner.clean_up(scratch.as_ref()).await;
    let observed = match (observed.context("interrupted").flatten(), cleaned_up) {
        (Ok(observed), Ok(())) => observed,
        (Err(error), Err(also)) => anyhow::bail!("{error:#}\n{also:#}"),
        (Err(error), Ok(())) | (Ok(_), Err(error)) => return Err(error),
    };

    progress.show("checking");
    let history = match &runner.journals {
        Some(journals) => merge_journals(journals)?,
        None => Vec::new(),
    };
    let mut broken = Vec::new();
    for process in &mut runner.cell.processes {
        broken.append(&mut process.crashes);
    }
    broken.extend(check(&history));
    broken.extend(runner.incomplete.take());
    let result = RunResult::new(run, observed, &runner.cell.tally.lock(), &history, broken);
    Ok((result, history))
}

impl Runner<'_> {
    /// Takes the run from the start of its cell to its final reads. The scratch directory is left
    /// in `scratch_slot`, so that it can be removed even if this future fails or is dropped.
    async fn drive(&mut self, scratch_slot: &mut Option<Scratch>) -> Result<Observed> {
        let Self { settings, clock, progress, .. } = *self;
        progress.show("starting the cell");
        let spares = settings.step.iter().filter(|step| step.action == Action::AddServer).count();
        self.cell.start(&settings.cell, spares).await?;
        let epochs_at_start = self.epochs().await;
        let journal = Arc::new(Journal::create(self.journals.as_deref(), "coordinator")?);
        let scratch =
            Scratch::choose(settings, &self.faults, &self.cell, clock, journal.clone()).await?;
        let scratch = scratch_slot.insert(scratch);
        progress.show("creating the files");
        scratch.create().await?;

        progress.show("starting the clients");
        let journals = self.journals.as_deref();
        generators::start(settings, &self.faults, &mut self.cell, scratch, clock, journals).await?;

        let epochs_at_go = self.epochs().await;
        let sampler = Sampler::start(sources(settings, &self.cell)?, clock).await;
        let tally = self.cell.tally.clone();
        let LoadPhase { window, injected, steps, overload, received } = tokio::select! {
            phase = self.run_load(scratch) => phase?,
            never = progress.follow(&tally) => match never {},
        };
        self.cell.order_generators(Order::Stop).await;
        progress.show("waiting for the last calls");
        let samples = sampler.finish().await;
        generators::wait_for(settings, &mut self.cell, Stage::Stopped).await?;

        let elections = elections(epochs_at_start, epochs_at_go, self.epochs().await, &steps);
        let ephemerals_lost =
            generators::count_lost_ephemerals(settings, &self.faults, scratch).await?;
        self.finish(scratch).await?;
        journal.ensure_complete()?;
        Ok(Observed {
            window,
            layout: scratch.layout.clone(),
            load: scratch.loads[0].clone(),
            injected,
            steps,
            elections,
            ephemerals_lost,
            overload,
            received,
            samples,
        })
    }

    /// Returns the sum of the partitions' epochs, or `None` if the cell does not give its status.
    async fn epochs(&self) -> Option<u64> {
        self.cell.status().await.ok().map(|status| sum_of_epochs(&status))
    }

    /// Starts the load, and returns at the end of the measured window. Meanwhile it counts the
    /// operations, performs the overload or the steps, or injects the faults. Validation allows
    /// only one of the four.
    async fn run_load(&mut self, scratch: &mut Scratch) -> Result<LoadPhase> {
        let Self { settings, clock, .. } = *self;
        let window = Window {
            start_ns: clock.now() + nanos(settings.warm_up.0),
            seconds: settings.duration.0.as_secs(),
        };
        self.cell.order_generators(Order::Go { window_start_ns: window.start_ns }).await;
        let mut phase = LoadPhase {
            window,
            injected: Vec::new(),
            steps: Vec::new(),
            overload: None,
            received: None,
        };
        if settings.expect.bytes_per_client.is_some() {
            // The bytes of the clients' start and of the warm-up do not count.
            clock.sleep_until(window.start_ns).await;
            self.cell.meter.take();
        }
        if let Some(wanted) = settings.operations {
            match wait_for_operations(wanted, &self.cell.tally, clock, window).await {
                Ok(seconds) => phase.window.seconds = seconds,
                Err(violation) => self.incomplete = Some(violation),
            }
        } else if let Some(given) = &settings.overload {
            let (load, cell) = (&scratch.loads[0], &mut self.cell);
            match overload::perform(given, settings, load, cell, clock, &mut phase.window).await? {
                Ok(phases) => phase.overload = Some(phases),
                Err(violation) => self.incomplete = Some(violation),
            }
        } else if settings.step.is_empty() {
            phase.injected =
                faults::inject(&self.faults, &mut self.cell, &scratch.layout, clock, window)
                    .await?;
        } else {
            (phase.steps, self.incomplete) =
                steps::perform(&settings.step, &mut self.cell, clock, window).await;
            scratch.use_present_members(&self.cell).await?;
        }
        phase.received = Received::of(&self.cell.meter.take(), settings.clients.count);
        Ok(phase)
    }

    /// Records the final state for the checker, and has the generators close their sessions. An
    /// unchecked run on the campaign's own cell needs neither, since its processes are simply
    /// killed.
    async fn finish(&mut self, scratch: &Scratch) -> Result<()> {
        let is_checked = self.settings.is_checked();
        if is_checked {
            self.progress.show("reading the final state");
            scratch.read_all().await;
            for (group, Settings { workload, clients, .. }) in self.settings.groups() {
                if workload.shards > 0 {
                    scratch.await_settled(&group, workload.shards, clients.count).await;
                }
            }
        }
        if is_checked || self.settings.cell.is_existing() {
            self.cell.order_generators(Order::Finish).await;
            generators::wait_for(self.settings, &mut self.cell, Stage::Finished).await?;
        }
        if is_checked {
            scratch.look_for_leftovers().await;
        }
        Ok(())
    }

    /// Ends every process, and removes the scratch directory if it is in an existing cell.
    async fn clean_up(&mut self, scratch: Option<&Scratch>) -> Result<()> {
        let scratch = match scratch {
            Some(scratch) if self.settings.cell.is_existing() => scratch,
            _ => return self.cell.end().await,
        };
        self.progress.show("removing the scratch directory");
        // A closed session frees its locks at once, and a killed one only after its lease. The
        // generators may be at any stage, so they are sent every order that leads to closing.
        for order in [Order::Go { window_start_ns: 0 }, Order::Stop, Order::Finish] {
            self.cell.order_generators(order).await;
        }
        let _ = self.cell.wait_for(Role::Generator, Stage::Finished, CLOSE_TIMEOUT).await;
        let ended = self.cell.end().await;
        scratch.remove().await.and(ended)
    }
}

/// Returns how many whole seconds of `window` it took until `wanted` operations were done, or a
/// violation if the window ended first.
async fn wait_for_operations(
    wanted: u64,
    tally: &Mutex<Tally>,
    clock: Clock,
    window: Window,
) -> Result<u64, Violation> {
    for second in 1..=window.seconds {
        clock.sleep_until(window.time_after(second)).await;
        if tally.lock().done() >= wanted {
            return Ok(second);
        }
    }
    Err(Violation {
        promise: Promise::Completes,
        subject: format!("{wanted} operations"),
        evidence: vec![format!("{} were done in {} s", tally.lock().done(), window.seconds)],
    })
}

/// Counts elections from the sums of the epochs when the cell had started, when the load began and
/// when the load had ended. Returns `None` if any of the sums is unknown.
fn elections(
    at_start: Option<u64>,
    at_go: Option<u64>,
    at_end: Option<u64>,
    steps: &[CompletedStep],
) -> Option<Elections> {
    let before_steps = steps.first().map_or(at_end?, |step| step.epochs_before);
    Some(Elections {
        before_load: at_go?.saturating_sub(at_start?),
        under_load: before_steps.saturating_sub(at_go?),
    })
}

/// Returns the processes to sample: those of an existing cell whose metrics are named, and the
/// campaign's own.
fn sources(settings: &Settings, cell: &Cell) -> Result<Vec<Source>> {
    let mut sources = Vec::new();
    for (role, addresses) in
        [(Role::Server, &settings.cell.server_metrics), (Role::Proxy, &settings.cell.proxy_metrics)]
    {
        for address in addresses {
            sources.push(Source {
                name: format!("{} {address}", role.name()),
                role,
                location: Location::Remote,
                metrics: Some(address.parse()?),
            });
        }
    }
    sources.extend(cell.processes.iter().map(|process| process.source()));
    Ok(sources)
}
