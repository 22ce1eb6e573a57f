//! Injects a run's planned faults into its processes and links, and undoes each when its time is
//! up.
//!
//! One loop does all the work. In each round it ends or begins at most one fault. It then brings
//! the cell into line with the faults that are active: it sets the links and the disks, and it
//! starts every process that is down without a fault to keep it down.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Result;
use futures_util::future::join_all;
use rimlock_carrier::discover;
use rimlock_transport::Env;
use rustix::process::Signal;

use crate::{
    campaign::{Fault, FaultKind, Target},
    cell::{ActiveFault, Cell},
    clock::{Clock, SECOND_NS, Window, nanos},
    greedy::GreedyClient,
    layout::Layout,
    measure::Role,
    protocol::Order,
    results::InjectedFault,
};

/// How long a server has to say who the masters are.
const DISCOVERY_TIMEOUT: Duration = Duration::from_millis(300);
/// A process that was told to stop is killed if it is still running this long after its fault's
/// end.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);
/// How long syncs hang before a power cut, so that the cut finds writes that are not yet synced.
const SYNC_HANG: Duration = Duration::from_millis(50);
/// The loop sleeps no longer than this, so that it soon restarts a process that has crashed.
const LONGEST_SLEEP_NS: u64 = SECOND_NS;

/// The key of an active fault. The derived order puts the fault that ends first at the front.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Ending {
    due_ns: u64,
    /// The index of the fault's record in [`Injector::injected`].
    record: usize,
}

struct Injector<'a> {
    cell: &'a mut Cell,
    layout: &'a Layout,
    clock: Clock,
    window: Window,
    active: BTreeMap<Ending, ActiveFault>,
    /// The greedy clients of the active faults, by the indexes of their records.
    greedy: BTreeMap<usize, GreedyClient>,
    injected: Vec<InjectedFault>,
}

/// Returns at the end of `window`, with every fault undone and every process running. With an empty
/// plan, it only restarts the processes that crash.
pub async fn inject(
    plan: &[Fault],
    cell: &mut Cell,
    layout: &Layout,
    clock: Clock,
    window: Window,
) -> Result<Vec<InjectedFault>> {
    let mut injector = Injector {
        cell,
        layout,
        clock,
        window,
        active: BTreeMap::new(),
        greedy: BTreeMap::new(),
        injected: Vec::new(),
    };
    let mut waiting = plan.iter().peekable();
    let end_ns = window.end_ns();
    while clock.now() < end_ns || !injector.active.is_empty() {
        let next_start = waiting.peek().map_or(end_ns, |fault| window.start_ns + nanos(fault.at));
        let next_end = injector.active.keys().next().map_or(end_ns, |ending| ending.due_ns);
        clock.sleep_until(next_start.min(next_end).min(clock.now() + LONGEST_SLEEP_NS)).await;

        if let Some(first) = injector.active.first_entry()
            && first.key().due_ns <= clock.now()
        {
            let (Ending { record, .. }, active) = first.remove_entry();
            injector.end(&active, record).await?;
        } else if next_start <= clock.now()
            && let Some(fault) = waiting.next()
        {
            let processes = injector.choose_processes(fault).await;
            if processes.is_empty() {
                continue;
            }
            injector.begin(ActiveFault { fault: *fault, processes }).await?;
        }
        injector.reconcile().await?;
    }
    Ok(injector.injected)
}

impl Injector<'_> {
    /// Returns the indexes of the processes to inject `fault` into. There are none, and the fault
    /// is skipped, if no master can be found or if every target is under another exclusive fault.
    async fn choose_processes(&self, fault: &Fault) -> Vec<usize> {
        let nth = |role| vec![self.cell.indexes(role)[fault.which]];
        let mut processes = match fault.target {
            Target::Master => Vec::from_iter(find_master(fault.which, self.cell).await),
            Target::Server => nth(Role::Server),
            Target::AllServers => self.cell.indexes(Role::Server),
            Target::Proxy => nth(Role::Proxy),
            Target::Client => nth(Role::Generator),
        };
        if fault.kind.is_exclusive() {
            processes.retain(|&index| !self.is_under_exclusive_fault(index));
        }
        processes
    }

    /// Sends the fault's signal or order, if it has one. [`Self::reconcile`] sets links and slow
    /// disks.
    async fn begin(&mut self, active: ActiveFault) -> Result<()> {
        let Fault { kind, target, peers, lasting, .. } = active.fault;
        let from = self.window.seconds_at(self.clock.now());
        let names = active.processes.iter().map(|&index| self.cell.processes[index].name.clone());
        let record = self.injected.len();
        self.injected.push(InjectedFault {
            kind,
            target,
            peers,
            processes: names.collect(),
            from,
            until: from,
            gap: None,
            losses: Vec::new(),
            greed: None,
        });
        if kind == FaultKind::PowerCut {
            for &index in &active.processes {
                self.cell.processes[index].disk().hold_syncs()?;
            }
            tokio::time::sleep(SYNC_HANG).await;
        }
        for &index in &active.processes {
            let process = &mut self.cell.processes[index];
            match kind {
                FaultKind::Kill | FaultKind::PowerCut => process.signal(Signal::KILL),
                FaultKind::Stop => process.signal(Signal::TERM),
                FaultKind::Pause => process.signal(Signal::STOP),
                FaultKind::StallDisk => process.order(Order::StallDisk).await,
                FaultKind::Throttle => process.throttle(Some(active.fault.share))?,
                _ if kind.is_greedy() => {
                    let serving = process.setup.job.serving().expect("the target is no generator");
                    let endpoint = serving.listen.into();
                    let partition = if target == Target::Master { active.fault.which } else { 0 };
                    let path = self.layout.large_file(partition);
                    let dialer = self.cell.client_identity.dialer()?;
                    let client = self.greedy.entry(record).or_default();
                    client.start(&active.fault, &dialer, &endpoint, &path);
                }
                _ => {}
            }
        }
        let due_ns = self.window.end_ns().min(self.clock.now() + nanos(lasting));
        self.active.insert(Ending { due_ns, record }, active);
        Ok(())
    }

    /// Undoes a fault that has been taken out of `active`, and completes its record.
    async fn end(&mut self, ended: &ActiveFault, record: usize) -> Result<()> {
        self.injected[record].until = self.window.seconds_at(self.clock.now());
        if let Some(client) = self.greedy.remove(&record) {
            self.injected[record].greed = Some(client.stop().await);
        }
        if ended.fault.severs && ended.fault.kind != FaultKind::Delay {
            self.cell.links.sever(ended);
        }
        for &index in &ended.processes {
            let process = &mut self.cell.processes[index];
            match ended.fault.kind {
                FaultKind::Kill | FaultKind::Stop => {
                    process.end(STOP_TIMEOUT).await?;
                    self.restart_if_down(index).await?;
                }
                FaultKind::PowerCut => {
                    process.end(STOP_TIMEOUT).await?;
                    // Timing decides what is unsynced, so the campaign's seed could not fix the
                    // losses.
                    let losses = process.disk().cut_power(rand::random())?;
                    self.injected[record].losses.push(losses);
                    self.restart_if_down(index).await?;
                }
                FaultKind::Pause => process.signal(Signal::CONT),
                FaultKind::Throttle => process.throttle(None)?,
                FaultKind::StallDisk => process.order(Order::ResumeDisk).await,
                _ => {}
            }
        }
        Ok(())
    }

    /// Brings the links, the processes and the disks into line with the active faults.
    async fn reconcile(&mut self) -> Result<()> {
        self.cell.links.apply(self.active.values());
        for index in 0..self.cell.processes.len() {
            if !self.is_under_exclusive_fault(index) {
                self.restart_if_down(index).await?;
            }
        }
        // This comes last, so that a server which has just been restarted finds its disk still
        // slow.
        for index in self.cell.indexes(Role::Server) {
            let delay = self.sync_delay(index);
            self.cell.processes[index].slow_disk(delay).await;
        }
        Ok(())
    }

    async fn restart_if_down(&mut self, index: usize) -> Result<()> {
        let process = &mut self.cell.processes[index];
        let was_down = process.start().await?;
        if was_down && process.role() == Role::Generator {
            process.order(Order::Go { window_start_ns: self.window.start_ns }).await;
        }
        Ok(())
    }

    /// Returns the active faults on the process with this index.
    fn faults_on(&self, index: usize) -> impl Iterator<Item = &Fault> {
        let on_process = self.active.values().filter(move |it| it.processes.contains(&index));
        on_process.map(|active| &active.fault)
    }

    fn is_under_exclusive_fault(&self, index: usize) -> bool {
        self.faults_on(index).any(|fault| fault.kind.is_exclusive())
    }

    /// Returns the longest delay of the slow-disk faults on a server, or zero if there are none.
    fn sync_delay(&self, index: usize) -> Duration {
        let slow_disks = self.faults_on(index).filter(|fault| fault.kind == FaultKind::SlowDisk);
        slow_disks.map(|fault| fault.delay).max().unwrap_or_default()
    }
}

/// Asks every server who the partition's master is, and returns the index of the master with the
/// highest epoch. A server that is paused or cut off may not answer, or may name an earlier master.
async fn find_master(partition: usize, cell: &Cell) -> Option<usize> {
    let env = Env::real(cell.dialer.clone());
    let ask = async |endpoint| {
        let contact = discover(&env, std::slice::from_ref(endpoint));
        let contact = tokio::time::timeout(DISCOVERY_TIMEOUT, contact).await.ok()?.ok()?;
        contact.masters.into_iter().nth(partition)
    };
    let views = join_all(cell.endpoints.iter().map(ask)).await;
    let newest = views.into_iter().flatten().max_by_key(|master| master.epoch)?;
    cell.endpoints.iter().position(|endpoint| endpoint.to_string() == newest.address)
}
