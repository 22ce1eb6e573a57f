//! Carries out the steps as docs/operations.md and docs/security.md give them.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rimlock_admin::{self as admin, MemberChange};
use rimlock_proto::Endpoint;
use rimlock_types::CellStatus;
use rustix::process::Signal;
use tokio::time::{sleep, timeout};

use super::{Action, Completed, Step};
use crate::{
    cell::{Cell, Process, epochs},
    check::{Promise, Violation},
    child::{Job, Stage},
    clock::{Clock, SECOND},
    measure::Role,
    tls::{Authority, Holder},
};

const POLL: Duration = Duration::from_millis(50);
/// The end of the run is the only limit on a step.
const UNLIMITED: Duration = Duration::from_secs(48 * 3600);

struct Operator<'a> {
    cell: &'a mut Cell,
    /// Why the step is not over yet.
    waiting_for: String,
}

/// Returns at `end_ns`, with the steps that were completed and the first that was not.
pub async fn perform(
    steps: &[Step],
    cell: &mut Cell,
    clock: Clock,
    zero_ns: u64,
    end_ns: u64,
) -> (Vec<Completed>, Option<Violation>) {
    let seconds = || clock.now().saturating_sub(zero_ns) as f64 / SECOND as f64;
    let (mut operator, mut completed) = (Operator { cell, waiting_for: String::new() }, Vec::new());
    let all = async {
        clock.sleep_until(zero_ns).await;
        for step in steps {
            operator.waiting_for = "its turn".to_owned();
            sleep(step.after.0).await;
            let epochs_before = epochs(&operator.await_healthy().await);
            let from = seconds();
            let catch_up_seconds = operator.take(step).await?.map(|took| took.as_secs_f64());
            let elections = epochs(&operator.await_healthy().await).saturating_sub(epochs_before);
            let (name, until) = (step.name(), seconds());
            completed.push(Completed {
                name,
                from,
                until,
                catch_up_seconds,
                elections,
                epochs_before,
            });
        }
        anyhow::Ok(())
    };
    let why = match timeout(clock.until(end_ns), all).await {
        Ok(result) => result.err().map(|error| format!("{error:#}")),
        Err(_) => Some(format!("the run ended while it waited for {}", operator.waiting_for)),
    };
    clock.sleep_until(end_ns).await;
    let failure = why.zip(steps.get(completed.len())).map(|(why, step)| Violation {
        promise: Promise::Completes,
        subject: format!("step {}, {}", completed.len() + 1, step.name()),
        evidence: why.lines().map(str::to_owned).collect(),
    });
    (completed, failure)
}

impl Operator<'_> {
    /// Returns how long a restarted server took to catch up.
    async fn take(&mut self, step: &Step) -> Result<Option<Duration>> {
        let which = step.which.unwrap_or_default();
        match step.action {
            Action::RestartServer => {
                return self.restart(step, which, Signal::TERM).await.map(Some);
            }
            Action::KillServer => return self.restart(step, which, Signal::KILL).await.map(Some),
            Action::RestartProxy => {
                self.stop(Role::Proxy, which, Signal::TERM).await?;
                let members = self.cell.endpoints.clone();
                if let Job::Proxy { servers, .. } = &mut self.nth(Role::Proxy, which)?.setup.job {
                    *servers = members.iter().map(ToString::to_string).collect();
                }
                self.start(step, Role::Proxy, which).await?;
            }
            Action::AddServer => {
                let which = self.cell.spares.pop_front().context("no server is left to add")?;
                self.start(step, Role::Server, which).await?;
                let address = self.address(which)?;
                self.change(MemberChange::Add(address.clone())).await?;
                self.cell.endpoints.push(address.clone());
                let status = self.await_healthy().await;
                ensure!(status.server(&address).is_some(), "{address} is not a member");
            }
            Action::RemoveServer => {
                let address = self.address(which)?;
                self.change(MemberChange::Remove(address.clone())).await?;
                self.cell.endpoints.retain(|endpoint| *endpoint != address);
                // The cell would not be healthy afterwards if it were still a member.
                self.stop(Role::Server, which, Signal::TERM).await?;
            }
            Action::RotateCa => self.rotate().await?,
        }
        Ok(None)
    }

    async fn restart(&mut self, step: &Step, which: usize, signal: Signal) -> Result<Duration> {
        let address = self.address(which)?;
        self.await_status("the cell to do without it", |status| status.can_stop(&address)).await;
        self.stop(Role::Server, which, signal).await?;
        let started = Instant::now();
        self.start(step, Role::Server, which).await?;
        self.await_healthy().await;
        Ok(started.elapsed())
    }

    /// Each status opens new connections, so it tries every mixture of old and new files.
    async fn rotate(&mut self) -> Result<()> {
        let (new, holders) = (Authority::new()?, self.cell.holders.clone());
        let old = self.cell.authority.take().context("the cell has no authority")?;
        for holder in &holders {
            holder.trust(&[&old, &new])?;
        }
        for holder in &holders {
            new.issue(holder)?;
            self.await_healthy().await;
        }
        for holder in &holders {
            holder.trust(&[&new])?;
        }
        self.await_healthy().await;

        let outdated = Holder { dir: self.cell.data.join("tls-old"), principal: "rimlock-admin" };
        outdated.trust(&[&old, &new])?;
        old.issue(&outdated)?;
        self.cell.authority = Some(new);
        let dialer = outdated.identity().dialer()?;
        // A server that is slow to read its files goes on with the old ones meanwhile.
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

    async fn change(&mut self, change: MemberChange) -> Result<()> {
        self.waiting_for = "the replicas to move".to_owned();
        admin::change_members(&self.cell.dialer, &self.cell.endpoints, &change, |_| {}).await?;
        Ok(())
    }

    async fn stop(&mut self, role: Role, which: usize, signal: Signal) -> Result<()> {
        self.waiting_for = "the process to end".to_owned();
        let process = self.nth(role, which)?;
        process.signal(signal);
        process.end(UNLIMITED).await
    }

    async fn start(&mut self, step: &Step, role: Role, which: usize) -> Result<()> {
        self.waiting_for = "the process to start".to_owned();
        let process = self.nth(role, which)?;
        if step.program.is_some() {
            process.program = step.program.clone();
        }
        process.start().await?;
        process.reach(Stage::Ready, UNLIMITED).await
    }

    async fn await_healthy(&mut self) -> CellStatus {
        self.await_status("the cell to be healthy", CellStatus::is_healthy).await
    }

    async fn await_status(
        &mut self,
        what: &str,
        is_met: impl Fn(&CellStatus) -> bool,
    ) -> CellStatus {
        self.waiting_for = what.to_owned();
        loop {
            self.waiting_for = match self.cell.status().await {
                Ok(status) if is_met(&status) => return status,
                Ok(status) => format!("{what}\n{}", troubles(&status)),
                Err(failure) => format!("{what}\n{failure}"),
            };
            sleep(POLL).await;
        }
    }

    fn nth(&mut self, role: Role, which: usize) -> Result<&mut Process> {
        self.cell.each(role).nth(which).with_context(|| format!("no {} {which}", role.name()))
    }

    fn address(&mut self, which: usize) -> Result<Endpoint> {
        let serving = self.nth(Role::Server, which)?.setup.job.serving();
        Ok(serving.context("it does not listen")?.listen.into())
    }
}

fn troubles(status: &CellStatus) -> String {
    let down = (status.servers.iter())
        .filter_map(|server| Some(format!("{}: {}", server.address, server.problem.as_ref()?)));
    let behind = status.partitions.iter().flat_map(|partition| {
        let behind = partition.replicas.iter().filter(|r| !r.caught_up || r.leaving);
        behind.map(|replica| format!("partition {}: {replica:?}", partition.id))
    });
    down.chain(behind).collect::<Vec<_>>().join("\n")
}
