//! Performs an operator's steps on a cell under load, one after another, by the procedures in
//! `docs/operations.md` and `docs/security.md`.
//!
//! A step begins once the cell is healthy, and ends once the cell is healthy again. No step has a
//! timeout of its own. A step that is still waiting at the end of the run is a violation.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rimlock_admin::{self as admin, MemberChange};
use rimlock_proto::Endpoint;
use rimlock_types::CellStatus;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};

use crate::{
    campaign::{Action, Step},
    cell::{Cell, Process, sum_of_epochs},
    check::{Promise, Violation},
    clock::{Clock, Window},
    measure::Role,
    protocol::{Job, Stage},
    results::CompletedStep,
    tls::{Authority, TlsFolder},
};

/// The pause between two requests for the cell's status.
const POLL: Duration = Duration::from_millis(50);
/// This timeout is longer than any run.
const UNLIMITED: Duration = Duration::from_secs(48 * 3600);

struct Operator<'a> {
    cell: &'a mut Cell,
    clock: Clock,
    window: Window,
    completed: Vec<CompletedStep>,
    /// What the present step is waiting for. It is the evidence if the run ends first.
    waiting_for: String,
}

/// Returns at the end of `window`, with the steps that were completed and a violation for the first
/// step that was not.
pub async fn perform(
    steps: &[Step],
    cell: &mut Cell,
    clock: Clock,
    window: Window,
) -> (Vec<CompletedStep>, Option<Violation>) {
    let mut operator =
        Operator { cell, clock, window, completed: Vec::new(), waiting_for: String::new() };
    let why = match timeout(clock.until(window.end_ns()), operator.perform_all(steps)).await {
        Ok(Ok(())) => None,
        Ok(Err(error)) => Some(format!("{error:#}")),
        Err(_) => Some(format!("the run ended while it waited for {}", operator.waiting_for)),
    };
    clock.sleep_until(window.end_ns()).await;
    let completed = operator.completed;
    let failure = why.map(|why| Violation {
        promise: Promise::Completes,
        subject: format!("step {}, {}", completed.len() + 1, steps[completed.len()].name()),
        evidence: why.lines().map(str::to_owned).collect(),
    });
    (completed, failure)
}

impl Operator<'_> {
    async fn perform_all(&mut self, steps: &[Step]) -> Result<()> {
        self.clock.sleep_until(self.window.start_ns).await;
        for step in steps {
            self.waiting_for = "its turn".to_owned();
            sleep(step.after.0).await;
            let epochs_before = sum_of_epochs(&self.wait_until_healthy().await);
            let from = self.window.seconds_at(self.clock.now());
            let catch_up = self.act(step).await?;
            let epochs_after = sum_of_epochs(&self.wait_until_healthy().await);
            self.completed.push(CompletedStep {
                name: step.name(),
                from,
                until: self.window.seconds_at(self.clock.now()),
                catch_up_seconds: catch_up.map(|took| took.as_secs_f64()),
                elections: epochs_after.saturating_sub(epochs_before),
                epochs_before,
            });
        }
        Ok(())
    }

    /// Does what the step says. If that restarts a server, returns how long the server took to
    /// catch up.
    async fn act(&mut self, step: &Step) -> Result<Option<Duration>> {
        let which = || step.which.expect("validation requires `which` for this step");
        let mut catch_up = None;
        match step.action {
            Action::RestartServer => {
                catch_up = Some(self.restart_server(step, which(), Signal::TERM).await?);
            }
            Action::KillServer => {
                catch_up = Some(self.restart_server(step, which(), Signal::KILL).await?);
            }
            Action::RestartProxy => self.restart_proxy(step, which()).await?,
            Action::AddServer => self.add_server(step).await?,
            Action::RemoveServer => self.remove_server(which()).await?,
            Action::RotateCa => self.rotate_ca().await?,
        }
        Ok(catch_up)
    }

    /// Returns the time from the server's start until the cell was healthy.
    async fn restart_server(
        &mut self,
        step: &Step,
        which: usize,
        signal: Signal,
    ) -> Result<Duration> {
        let address = self.address_of_server(which);
        self.wait_for_status("the cell to do without it", |status| status.can_stop(&address)).await;
        self.stop(Role::Server, which, signal).await?;
        let started = Instant::now();
        self.start(step, Role::Server, which).await?;
        self.wait_until_healthy().await;
        Ok(started.elapsed())
    }

    async fn restart_proxy(&mut self, step: &Step, which: usize) -> Result<()> {
        self.stop(Role::Proxy, which, Signal::TERM).await?;
        // Earlier steps may have removed every server that the proxy was first started with.
        let members = self.cell.endpoints.iter().map(ToString::to_string).collect();
        let Job::Proxy(job) = &mut self.process(Role::Proxy, which).setup.job else {
            unreachable!("a process has the role of its job");
        };
        job.servers = members;
        self.start(step, Role::Proxy, which).await
    }

    async fn add_server(&mut self, step: &Step) -> Result<()> {
        let which = self.cell.spares.pop_front().expect("each add-server step has a spare server");
        self.start(step, Role::Server, which).await?;
        let address = self.address_of_server(which);
        self.change_members(MemberChange::Add(address.clone())).await?;
        self.cell.endpoints.push(address.clone());
        let status = self.wait_until_healthy().await;
        ensure!(status.server(&address).is_some(), "{address} is not a member");
        Ok(())
    }

    async fn remove_server(&mut self, which: usize) -> Result<()> {
        let address = self.address_of_server(which);
        self.change_members(MemberChange::Remove(address.clone())).await?;
        self.cell.endpoints.retain(|endpoint| *endpoint != address);
        // Stopping the server tests the removal: with a member down, the cell would not be healthy.
        self.stop(Role::Server, which, Signal::TERM).await
    }

    /// Has every process trust both authorities, reissues each certificate, and then drops the old
    /// authority. Each request for the status opens new connections, and so tries the mixture of
    /// old and new files that the processes have at that moment.
    async fn rotate_ca(&mut self) -> Result<()> {
        let new = Authority::new()?;
        let folders = self.cell.tls_folders.clone();
        let old = self.cell.authority.take().expect("validation requires TLS for rotate-ca");
        for folder in &folders {
            folder.trust(&[&old, &new])?;
        }
        for folder in &folders {
            new.issue(folder)?;
            self.wait_until_healthy().await;
        }
        for folder in &folders {
            folder.trust(&[&new])?;
        }
        self.wait_until_healthy().await;

        let outdated =
            TlsFolder { dir: self.cell.data.join("tls-old"), principal: "rimlock-admin" };
        outdated.trust(&[&old, &new])?;
        old.issue(&outdated)?;
        self.cell.authority = Some(new);
        let dialer = outdated.identity().dialer()?;
        // A server trusts the old authority until it has read its files again, so this may take a
        // while.
        self.waiting_for = "a certificate of the old authority to be refused".to_owned();
        for server in self.cell.endpoints.chunks(1) {
            while !admin::status(&dialer, server)
                .await
                .is_err_and(|why| why.message.contains("TLS:"))
            {
                sleep(POLL).await;
            }
        }
        Ok(())
    }

    async fn change_members(&mut self, change: MemberChange) -> Result<()> {
        self.waiting_for = "the replicas to move".to_owned();
        admin::change_members(&self.cell.dialer, &self.cell.endpoints, &change, |_| {}).await?;
        Ok(())
    }

    async fn stop(&mut self, role: Role, which: usize, signal: Signal) -> Result<()> {
        self.waiting_for = "the process to end".to_owned();
        let process = self.process(role, which);
        process.signal(signal);
        process.end(UNLIMITED).await
    }

    /// Starts a process, on the step's program if the step names one.
    async fn start(&mut self, step: &Step, role: Role, which: usize) -> Result<()> {
        self.waiting_for = "the process to start".to_owned();
        let process = self.process(role, which);
        if step.program.is_some() {
            process.program = step.program.clone();
        }
        process.start().await?;
        process.wait_for(Stage::Ready, UNLIMITED).await
    }

    async fn wait_until_healthy(&mut self) -> CellStatus {
        self.wait_for_status("the cell to be healthy", CellStatus::is_healthy).await
    }

    async fn wait_for_status(
        &mut self,
        what: &str,
        is_met: impl Fn(&CellStatus) -> bool,
    ) -> CellStatus {
        self.waiting_for = what.to_owned();
        loop {
            self.waiting_for = match self.cell.status().await {
                Ok(status) if is_met(&status) => return status,
                Ok(status) => format!("{what}\n{}", describe_problems(&status)),
                Err(failure) => format!("{what}\n{failure}"),
            };
            sleep(POLL).await;
        }
    }

    fn process(&mut self, role: Role, which: usize) -> &mut Process {
        self.cell.with_role(role).nth(which).expect("validation has checked `which`")
    }

    fn address_of_server(&mut self, which: usize) -> Endpoint {
        let serving = self.process(Role::Server, which).setup.job.serving();
        serving.expect("a server listens").listen.into()
    }
}

/// Lists the servers that have a problem, and the replicas that are behind or leaving.
fn describe_problems(status: &CellStatus) -> String {
    let down = (status.servers.iter())
        .filter_map(|server| Some(format!("{}: {}", server.address, server.problem.as_ref()?)));
    let behind = status.partitions.iter().flat_map(|partition| {
        let behind = partition.replicas.iter().filter(|r| !r.caught_up || r.leaving);
        behind.map(|replica| format!("partition {}: {replica:?}", partition.id))
    });
    down.chain(behind).collect::<Vec<_>>().join("\n")
}
