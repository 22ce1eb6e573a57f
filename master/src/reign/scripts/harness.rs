//! A reign and its state under test. The harness is their driver, their log and their clock.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use metrics::NoopRecorder;
use prost::Message;
use rand::{SeedableRng, rngs::StdRng};
use rimlock_grantor::{LeasePolicy, Metrics, Responder};
use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{
    CellId, Epoch, Level, Outcome, PartitionId, Reply, ServerId,
    lease::{DEFAULT_LEASE, DEFAULT_MAX_LEASE},
    time::{Time, to_ms},
};
use tokio::sync::oneshot::{self, error::TryRecvError};

use super::describe::{self, id_of, seconds_of};
use crate::{
    log::Entry,
    reign::{Now, PeerCall, Reign, Settings},
    state::State,
};

pub struct Harness {
    pub time: Time,
    pub state: State,
    pub reign: Reign,
    pub map: PartitionMap,
    pub settings: Settings,
    pub clients: BTreeMap<String, Client>,
    /// The reign's calls to partitions, which the script has yet to answer.
    pub peer_calls: VecDeque<PeerCall>,
    /// The answer to the command that is being run.
    pub lines: Vec<String>,
    /// Whether each line starts with the time.
    pub shows_time: bool,
    unanswered: Vec<Call>,
}

/// What a client or a proxy knows. Each number is as on the wire, where 0 stands for none.
#[derive(Default)]
pub struct Client {
    pub is_proxy: bool,
    pub lease_ms: u32,
    pub cache_ms: u32,
    pub last_call: u64,
    pub tenure: u64,
    pub received: u64,
    /// The session's join number, if the client has asked to join.
    pub join: Option<u64>,
    pub last_serial: u64,
    /// The last handle that the client has opened.
    pub handle: u64,
}

struct Call {
    client: String,
    label: String,
    answer: oneshot::Receiver<Outcome>,
}

/// The partition under test, which is the one that has `/`.
pub fn partition_of(map: &PartitionMap) -> PartitionId {
    map.of_node(&Path::root())
}

/// Applies the next master's takeover, and begins its reign.
pub fn take_over(
    time: Time,
    state: &mut State,
    map: &PartitionMap,
    settings: Settings,
    level: Level,
) -> Reign {
    let epoch = Epoch(state.epoch().0 + 1);
    state.apply(&Entry::decode(Reign::takeover(epoch, level)).unwrap()).unwrap().unwrap();
    state.take_effects();
    let metrics = Metrics::new(&NoopRecorder, &[]);
    let rng = StdRng::seed_from_u64(epoch.0);
    Reign::new(Now { time, state }, partition_of(map), map.clone(), settings, metrics, rng)
}

impl Harness {
    pub fn new() -> Self {
        let servers = [(ServerId(1), "server:1".parse().unwrap())];
        let map = PartitionMap::for_new_cell(CellId(1), "test", &servers, 2, 1).unwrap();
        let settings =
            Settings::new(LeasePolicy::new(DEFAULT_LEASE, DEFAULT_MAX_LEASE).unwrap(), 5000);
        let mut state = State::blank(&map, partition_of(&map));
        Self {
            time: Time::ZERO,
            reign: take_over(Time::ZERO, &mut state, &map, settings, Level::FIRST),
            state,
            map,
            settings,
            clients: BTreeMap::new(),
            peer_calls: VecDeque::new(),
            lines: Vec::new(),
            shows_time: false,
            unanswered: Vec::new(),
        }
    }

    pub fn say(&mut self, line: String) {
        let time = seconds_of(to_ms(self.time - Time::ZERO));
        self.lines.push(if self.shows_time { format!("at {time}: {line}") } else { line });
    }

    /// Runs one step of the reign, checks the invariants, and reports what has come of the step.
    pub fn step<T>(&mut self, step: impl FnOnce(&mut Reign, Now<'_>) -> T) -> T {
        let result = step(&mut self.reign, Now { time: self.time, state: &self.state });
        self.reign.send_events(usize::MAX);
        let Reign { shared, gate, proposer, .. } = &self.reign;
        shared.grantor.debug_check();
        gate.debug_check(&shared.grantor, proposer.jobs_in_flight());
        assert!(shared.outputs.jobs.is_empty(), "every step takes its jobs to the gate");
        for mut call in std::mem::take(&mut self.unanswered) {
            match call.answer.try_recv() {
                Ok(outcome) => {
                    self.learn(&call.client, &outcome);
                    self.say(format!("{}: {}", call.label, describe::outcome(&outcome)));
                }
                Err(TryRecvError::Closed) => self.say(format!("{}: cut short", call.label)),
                Err(TryRecvError::Empty) => self.unanswered.push(call),
            }
        }
        for call in self.reign.take_peer_calls() {
            self.say(match &call {
                PeerCall::ChangeBody(path, _) => format!("the master asks the body of {path}"),
                PeerCall::ReadLock(_) => "the master reads the other partition's lock".to_owned(),
                other => format!("{other:?}"),
            });
            self.peer_calls.push_back(call);
        }
        result
    }

    /// The responder for a call of `client`, whose answer will be reported under `what`.
    pub fn responder(&mut self, client: &str, what: &str) -> Responder {
        let (responder, answer) = oneshot::channel();
        let label = format!("{client} {what}");
        self.unanswered.push(Call { client: client.to_owned(), label, answer });
        responder
    }

    fn learn(&mut self, client: &str, outcome: &Outcome) {
        let Some(client) = self.clients.get_mut(client) else { return };
        match outcome {
            Ok(Reply::KeepAlive(reply)) => {
                client.tenure = reply.tenure;
                if let Some(notice) = reply.notices.last() {
                    client.received = notice.number;
                }
                if let Some(grant) = reply.grants.first().filter(|grant| grant.join != 0) {
                    client.join = Some(grant.join);
                }
            }
            Ok(Reply::Change(reply)) if reply.handle != 0 => client.handle = reply.handle,
            _ => {}
        }
    }

    /// Has a round confirmed, if the reign wants one.
    pub fn confirm(&mut self) {
        if self.reign.begin_round(self.time) {
            self.step(Reign::confirmed);
        }
    }

    /// Commits one entry, and returns whether the reign had one.
    pub fn commit(&mut self) -> bool {
        let Some(bytes): Option<Bytes> = self.step(|reign, now| reign.next_entry(now, 0)) else {
            return false;
        };
        assert!(
            self.step(|reign, now| reign.next_entry(now, 0)).is_none(),
            "one entry is in flight at a time"
        );
        let entry = Entry::decode(bytes).unwrap();
        for command in &entry.commands {
            let name_of = |id: &[u8]| {
                self.clients.keys().find(|name| id_of(name).to_bytes() == id).unwrap().clone()
            };
            let command = describe::command(command.what.as_ref().unwrap(), name_of);
            self.say(format!("logged: {command}"));
        }
        let results = self.state.apply(&entry).unwrap().unwrap();
        let effects = self.state.take_effects();
        self.step(|reign, now| reign.applied(now, results, effects));
        true
    }

    /// Commits and confirms until the reign has nothing more to ask for.
    pub fn settle(&mut self) {
        while self.commit() || self.reign.wants_round(self.time) {
            self.confirm();
        }
    }
}
