//! The faults of a run. Each is undone by the time that the calm begins.

use std::{sync::Arc, time::Duration};

use rimlock_proto::{Level, PartitionId};

use super::{Climate, Run};
use crate::{Death, Process, Weather, cell::SERVERS, world::Dice};

#[derive(Clone, Copy, Debug)]
enum Fault {
    KillUser,
    Election,
    SlowDisks,
    StallDisks,
    KillServer,
    KillEveryServer,
    PauseServer,
    PartServerFromPeers,
    Checkpoint,
    PauseAnybody,
    IsolateAnybody,
    CutOneLink,
    StallTcp,
    PartProxyFromServers,
    KillProxy,
    DrainProxy,
    Evict,
}

use Fault::*;

const OUTAGES: &[Fault] = &[
    Election,
    SlowDisks,
    StallDisks,
    KillServer,
    KillEveryServer,
    PauseServer,
    PartServerFromPeers,
    Checkpoint,
];
const OTHERS: &[Fault] = &[
    KillUser,
    PauseAnybody,
    IsolateAnybody,
    CutOneLink,
    StallTcp,
    PartProxyFromServers,
    KillProxy,
    DrainProxy,
    Evict,
];

impl Run {
    /// Ends when the calm begins.
    pub(super) async fn inflict_faults(self: &Arc<Self>) {
        let (cell, dice) = (&self.cell, &self.dice);
        let mut kinds = match self.climate {
            Climate::Deaths => vec![KillUser],
            Climate::Outages => OUTAGES.to_vec(),
            Climate::Storm => [OUTAGES, OTHERS].concat(),
        };
        // With only some kinds in each run, those meet each other more often.
        let certain = *dice.pick(&kinds);
        kinds.retain(|_| dice.chance(0.5));
        kinds.push(certain);
        let jitter = Duration::from_millis(*dice.pick(&[1, 5, 20]));
        let fair = Weather { jitter, udp: dice.chance(0.7), ..Weather::default() };
        cell.set_weather(fair);
        if self.climate == Climate::Storm {
            let chance = || *dice.pick(&[0.0, 0.0, 0.005, 0.03]);
            let (lost, doubled, late) = (chance(), chance(), 3.0 * chance());
            cell.set_weather(Weather { lost, doubled, late, latest: 2 * self.lease, ..fair });
            let slowness = *dice.pick(&[Duration::ZERO, self.lease / 4, self.lease]);
            cell.logs().iter().for_each(|log| log.set_slowness(slowness));
        }
        if cell.plan().level < Level::CURRENT {
            tokio::spawn(self.clone().raise_level(dice.fork()));
        }
        let gap = self.lease / *dice.pick(&[1, 2, 4]);
        loop {
            cell.sleep_until(self.calm_at.min(cell.now() + dice.span(Duration::ZERO..2 * gap)))
                .await;
            if self.is_calm() {
                break;
            }
            self.tally.lock().faults += 1;
            tokio::spawn(self.clone().inflict(*dice.pick(&kinds), dice.fork()));
        }
        cell.set_weather(fair);
        cell.logs().iter().for_each(|log| log.set_slowness(Duration::ZERO));
        // The last faults are undone at this very moment.
        cell.sleep(Duration::from_millis(1)).await;
        (0..cell.plan().proxies).for_each(|proxy| cell.start_proxy(proxy));
    }

    /// The servers hear of the new level one by one, amid the work and the faults.
    async fn raise_level(self: Arc<Self>, dice: Dice) {
        let cell = &self.cell;
        cell.sleep_until(dice.span(cell.now()..self.calm_at)).await;
        let first = dice.below(SERVERS);
        for server in first..first + SERVERS {
            cell.raise_level(server % SERVERS);
            cell.sleep(dice.any_span(self.lease)).await;
        }
    }

    async fn inflict(self: Arc<Self>, fault: Fault, dice: Dice) {
        let cell = &self.cell;
        let longest = *dice.pick(&[self.lease / 4, self.lease, 4 * self.lease]);
        let a_while =
            cell.sleep_until(self.calm_at.min(cell.now() + dice.span(Duration::ZERO..longest)));
        let (log, death) = (dice.pick(cell.logs()), *dice.pick(&[Death::Closed, Death::Silent]));
        let server = if dice.chance(0.7) { log.master() } else { dice.below(SERVERS) };
        let proxy = dice.below(cell.plan().proxies);
        let mut users = self.users.lock().clone();
        users.retain(|user| user.process.death().is_none());
        let user = dice.pick(&users);
        let anybody = [user.process.clone(), cell.proxy(proxy), cell.server(server)];
        let servers = (0..SERVERS).map(|server| cell.server(server));
        match fault {
            KillUser => {
                user.state.lock().died = Some(cell.now());
                user.process.kill(death);
                self.add_user();
            }
            Election => log.elect_any(),
            SlowDisks => {
                log.set_sync_time(dice.span(Duration::from_millis(100)..self.lease));
                a_while.await;
                log.set_sync_time(Duration::ZERO);
            }
            StallDisks => {
                log.stall(true);
                a_while.await;
                log.stall(false);
            }
            KillServer | KillEveryServer => {
                let victims =
                    if matches!(fault, KillServer) { server..server + 1 } else { 0..SERVERS };
                for server in victims.clone() {
                    cell.logs()
                        .iter()
                        .filter(|_| dice.chance(0.7))
                        .for_each(|log| log.checkpoint(server));
                    cell.kill_server(server, death);
                }
                a_while.await;
                victims.for_each(|server| cell.start_server(server));
            }
            Checkpoint => (0..SERVERS).for_each(|server| log.checkpoint(server)),
            PauseServer | PauseAnybody => {
                let process =
                    &anybody[if matches!(fault, PauseServer) { 2 } else { dice.below(2) }];
                process.pause();
                a_while.await;
                process.resume();
            }
            PartServerFromPeers => self.part(&anybody[2], servers.collect(), a_while).await,
            PartProxyFromServers => self.part(&anybody[1], servers.collect(), a_while).await,
            IsolateAnybody | CutOneLink => {
                let place = dice.below(3);
                let (one, other) = (anybody[place].name(), anybody[(place + 1) % 3].name());
                let other = if matches!(fault, CutOneLink) { other } else { "*" };
                let ways = [(one, other), (other, one)];
                let ways = *dice.pick(&[&ways[..], &ways[..1], &ways[1..]]);
                ways.iter().for_each(|(from, to)| cell.cut(from, to));
                a_while.await;
                ways.iter().for_each(|(from, to)| cell.mend(from, to));
            }
            StallTcp => {
                let name = user.process.name().to_owned();
                let trap = cell.trap(move |message| message.caller == name);
                a_while.await;
                trap.release();
            }
            KillProxy | DrainProxy => {
                match fault {
                    KillProxy => cell.kill_proxy(proxy, death),
                    _ => cell.drain_proxy(proxy).await,
                }
                a_while.await;
                cell.start_proxy(proxy);
            }
            Evict => {
                let session = user.state.lock().session.clone();
                let partition = PartitionId(dice.below(cell.logs().len()) as u32);
                drop(cell.evict(partition, &session).await);
            }
        }
    }

    async fn part(&self, one: &Process, others: Vec<Arc<Process>>, a_while: impl Future) {
        others.iter().for_each(|other| self.cell.part(one.name(), other.name()));
        a_while.await;
        others.iter().for_each(|other| self.cell.reunite(one.name(), other.name()));
    }
}
