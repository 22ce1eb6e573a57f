//! Injects the faults of a run. Each fault is undone by the time that recovery begins.

use std::{ops::Range, sync::Arc, time::Duration};

use rimlock_proto::{Level, PartitionId};

use super::{
    run::{FaultProfile, Run, has_long_leases},
    user::User,
};
use crate::{
    cell::SERVERS,
    log::Log,
    network::NetworkConditions,
    process::{Crash, Process},
    rng::SeededRng,
};

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillUser,
    Election,
    SlowDisks,
    StallDisks,
    KillServer,
    KillEveryServer,
    PauseServer,
    CutServerFromPeers,
    Checkpoint,
    PauseAnybody,
    SlowCpu,
    IsolateAnybody,
    CutOneLink,
    StallTcp,
    CutProxyFromServers,
    KillProxy,
    DrainProxy,
    Evict,
}

use Fault::*;

/// What a fault may strike. Every fault draws all of these, and uses those that it needs.
struct Targets {
    log: Arc<Log>,
    crash: Crash,
    /// Usually the master of `log`.
    server: usize,
    proxy: usize,
    user: Arc<User>,
}

const OUTAGES: &[Fault] = &[
    Election,
    SlowDisks,
    StallDisks,
    KillServer,
    KillEveryServer,
    PauseServer,
    CutServerFromPeers,
    Checkpoint,
];
const OTHERS: &[Fault] = &[
    KillUser,
    PauseAnybody,
    SlowCpu,
    IsolateAnybody,
    CutOneLink,
    StallTcp,
    CutProxyFromServers,
    KillProxy,
    DrainProxy,
    Evict,
];

impl Run {
    /// Injects faults at random times, and returns once the last has been undone.
    pub(super) async fn inject_faults(self: &Arc<Self>) {
        let cell = &self.cell;
        let rng = &self.rng;
        let mut kinds = match self.profile {
            FaultProfile::Deaths => vec![KillUser],
            FaultProfile::Outages => OUTAGES.to_vec(),
            FaultProfile::Storm => [OUTAGES, OTHERS].concat(),
        };
        // With only some kinds in each run, faults of those kinds overlap more often.
        let certain = *rng.pick(&kinds);
        kinds.retain(|_| rng.chance(0.5));
        kinds.push(certain);
        let jitter = Duration::from_millis(*rng.pick(&[1, 5, 20]));
        let healthy =
            NetworkConditions { jitter, udp: rng.chance(0.7), ..NetworkConditions::default() };
        cell.network().set_conditions(healthy);
        if self.profile == FaultProfile::Storm {
            let chance = || *rng.pick(&[0.0, 0.0, 0.005, 0.03]);
            let lost = chance();
            let doubled = chance();
            let late = 3.0 * chance();
            cell.network().set_conditions(NetworkConditions {
                lost,
                doubled,
                late,
                max_delay: 2 * self.lease,
                ..healthy
            });
            let slowness = *rng.pick(&[Duration::ZERO, self.lease / 4, self.lease]);
            for log in cell.logs() {
                log.set_slowness(slowness);
            }
        }
        if cell.plan().level < Level::CURRENT {
            tokio::spawn(self.clone().raise_level(rng.fork()));
        }
        let mut gap = self.lease / *rng.pick(&[1, 2, 4]);
        if has_long_leases(cell.plan()) {
            // Many faults empty the caches, and some entries must last through a long pause.
            gap *= *rng.pick(&[2, 8, 16]);
        }
        loop {
            cell.sleep_until(
                self.faults_end_at.min(cell.now() + rng.duration(Duration::ZERO..2 * gap)),
            )
            .await;
            if self.faults_have_ended() {
                break;
            }
            self.counts.lock().faults += 1;
            tokio::spawn(self.clone().inject(*rng.pick(&kinds), rng.fork()));
        }
        cell.network().set_conditions(healthy);
        for log in cell.logs() {
            log.set_slowness(Duration::ZERO);
        }
        // The last faults are undone at this very moment.
        cell.sleep(Duration::from_millis(1)).await;
        for proxy in 0..cell.plan().proxies {
            cell.start_proxy(proxy);
        }
    }

    /// Tells the servers of the new feature level one by one, amid the work and the faults.
    async fn raise_level(self: Arc<Self>, rng: SeededRng) {
        let cell = &self.cell;
        cell.sleep_until(rng.duration(cell.now()..self.faults_end_at)).await;
        let first = rng.below(SERVERS);
        for server in first..first + SERVERS {
            cell.raise_level(server % SERVERS);
            cell.sleep(rng.duration_of_any_scale(self.lease)).await;
        }
    }

    fn pick_targets(&self, rng: &SeededRng) -> Targets {
        let cell = &self.cell;
        let log = rng.pick(cell.logs());
        let crash = *rng.pick(&[Crash::Closed, Crash::Silent]);
        let server = if rng.chance(0.7) { log.master() } else { rng.below(SERVERS) };
        let proxy = rng.below(cell.plan().proxies);
        let mut users = self.users.lock().clone();
        users.retain(|user| user.process.is_alive());
        let user = rng.pick(&users);
        Targets { log: log.clone(), crash, server, proxy, user: user.clone() }
    }

    /// Injects one fault, and undoes it after a random time.
    async fn inject(self: Arc<Self>, fault: Fault, rng: SeededRng) {
        let cell = &self.cell;
        let longest = *rng.pick(&[self.lease / 4, self.lease, 4 * self.lease]);
        let fault_ends = cell.sleep_until(
            self.faults_end_at.min(cell.now() + rng.duration(Duration::ZERO..longest)),
        );
        let Targets { log, crash, server, proxy, user } = self.pick_targets(&rng);
        let anybody = [user.process.clone(), cell.proxy(proxy), cell.server(server)];
        let servers = (0..SERVERS).map(|server| cell.server(server));
        match fault {
            KillUser => {
                user.state.lock().died = Some(cell.now());
                user.process.kill(crash);
                self.add_user();
            }
            Election => log.elect_any(),
            SlowDisks => {
                log.set_sync_time(rng.duration(Duration::from_millis(100)..self.lease));
                fault_ends.await;
                log.set_sync_time(Duration::ZERO);
            }
            StallDisks => {
                log.stall(true);
                fault_ends.await;
                log.stall(false);
            }
            KillServer => self.restart(server..server + 1, crash, &rng, fault_ends).await,
            KillEveryServer => self.restart(0..SERVERS, crash, &rng, fault_ends).await,
            Checkpoint => {
                for server in 0..SERVERS {
                    log.checkpoint(server);
                }
            }
            PauseServer | PauseAnybody => {
                let process = &anybody[if matches!(fault, PauseServer) { 2 } else { rng.below(2) }];
                process.pause();
                fault_ends.await;
                process.resume();
            }
            SlowCpu => {
                let process = rng.pick(&anybody);
                // A few users keep a CPU busy from a step of about a hundredth of a lease.
                process.slow_down(self.lease / *rng.pick(&[20, 100, 500]));
                fault_ends.await;
                process.slow_down(Duration::ZERO);
            }
            CutServerFromPeers => {
                self.cut_off(&cell.server(server), servers.collect(), fault_ends).await
            }
            CutProxyFromServers => {
                self.cut_off(&cell.proxy(proxy), servers.collect(), fault_ends).await
            }
            IsolateAnybody | CutOneLink => {
                let place = rng.below(3);
                let one = anybody[place].name();
                let other = anybody[(place + 1) % 3].name();
                let other = if matches!(fault, CutOneLink) { other } else { "*" };
                self.cut_some_ways(one, other, &rng, fault_ends).await;
            }
            StallTcp => {
                let name = user.process.name().to_owned();
                let interceptor = cell.network().intercept(move |message| message.caller == name);
                fault_ends.await;
                interceptor.release();
            }
            KillProxy | DrainProxy => {
                match fault {
                    KillProxy => cell.kill_proxy(proxy, crash),
                    _ => cell.drain_proxy(proxy).await,
                }
                fault_ends.await;
                cell.start_proxy(proxy);
            }
            Evict => {
                let session = user.state.lock().session.clone().unwrap_or_default();
                let partition = PartitionId(rng.below(cell.logs().len()) as u32);
                drop(cell.evict(partition, &session).await);
            }
        }
    }

    /// Kills servers, most of which have just written checkpoints, and starts them again later.
    async fn restart(
        &self,
        victims: Range<usize>,
        crash: Crash,
        rng: &SeededRng,
        fault_ends: impl Future,
    ) {
        let cell = &self.cell;
        for server in victims.clone() {
            for log in cell.logs() {
                if rng.chance(0.7) {
                    log.checkpoint(server);
                }
            }
            cell.kill_server(server, crash);
        }
        fault_ends.await;
        for server in victims {
            cell.start_server(server);
        }
    }

    /// Cuts the route between two processes in one direction or in both, and heals it later.
    async fn cut_some_ways(
        &self,
        one: &str,
        other: &str,
        rng: &SeededRng,
        fault_ends: impl Future,
    ) {
        let ways = [(one, other), (other, one)];
        let ways = *rng.pick(&[&ways[..], &ways[..1], &ways[1..]]);
        for (from, to) in ways {
            self.cell.network().cut(from, to);
        }
        fault_ends.await;
        for (from, to) in ways {
            self.cell.network().heal(from, to);
        }
    }

    /// Cuts `one` off from all of `others` in both directions, and heals the routes later.
    async fn cut_off(&self, one: &Process, others: Vec<Arc<Process>>, fault_ends: impl Future) {
        for other in &others {
            self.cell.network().cut_both_ways(one.name(), other.name());
        }
        fault_ends.await;
        for other in &others {
            self.cell.network().heal_both_ways(one.name(), other.name());
        }
    }
}
