//! Carries out a script's commands, by logging what a master would.

use std::time::Duration;

use rimlock_partition_map::Path;
use rimlock_proto::{
    HandleId, JoinNumber, Reply,
    lease::{DEFAULT_LEASE, proxy_lease},
    time::to_ms,
    v1::{ChangeBodyRequest, Done},
};

use super::harness::{Client, Harness, PARTITION, id_of, load};
use crate::{
    log::{
        Admit, Attach, Change, Command, Enrol, Entry, Finish, MayCache, Reap, Unbind, change::Op,
        command::What,
    },
    script_words::{Words, seconds},
    state::{Applied, Effect, IntentKind, Node, handle::Claim},
};

impl Harness {
    /// Carries out one command of a script, and returns the lines of its answer.
    pub fn run(&mut self, command: &str) -> String {
        let mut words = Words::new(command);
        let lines = match words.word() {
            "show" => self.show(&mut words),
            "restart" => {
                self.state = load(&self.disk).unwrap();
                Vec::new()
            }
            first => {
                let entry = self.entry(first, &mut words);
                self.log(&entry)
            }
        };
        words.finish();
        self.check();
        lines.join("\n")
    }

    /// The entry for the command that starts with the word `first`.
    fn entry(&mut self, first: &str, words: &mut Words<'_>) -> Entry {
        let mut entry = Entry {
            epoch: words.parsed("epoch").unwrap_or(self.state.epoch().0),
            serial: words.parsed("entry").unwrap_or(self.state.meta.serial + 1),
            time: self.state.time().0,
            level: words.parsed("level").unwrap_or(self.state.level().number()),
            wall_time_ms: words.parsed("at").unwrap_or(0),
            commands: Vec::new(),
        };
        match first {
            "takeover" => entry.serial = 0,
            "advance" => entry.time = (self.state.time() + seconds(words.word())).0,
            _ => {
                let commands = self.commands(first, words).into_iter();
                entry.commands.extend(commands.map(|what| Command { what: Some(what) }));
            }
        }
        entry
    }

    fn commands(&mut self, first: &str, words: &mut Words<'_>) -> Vec<What> {
        if self.clients.contains_key(first) {
            return vec![What::Change(self.change(first, words))];
        }
        // The subject is a session, a carrier or a path.
        let subject = words.word();
        let id = || id_of(subject).to_bytes();
        let command = match first {
            "join" => {
                return vec![enrol(subject, DEFAULT_LEASE), self.attach(subject, subject, words)];
            }
            "reap" => return self.reap(subject),
            "may-cache" => return may_cache(subject, words),
            "enrol" => enrol(subject, proxy_lease(DEFAULT_LEASE)),
            "attach" => {
                let proxy = words.option("to").unwrap();
                self.attach(subject, proxy, words)
            }
            "unbind" => What::Unbind(Unbind {
                carrier: id_of(words.option("from").unwrap_or(subject)).to_bytes(),
                join: self.clients[subject].join.0,
                moves: words.parsed("moves").unwrap_or(0),
                fail_unless_expiry: words.flag("fail-unless-expiry"),
            }),
            "expire" => What::Expire(id()),
            "close-session" => What::CloseSession(id()),
            "evict" => What::Evict(id()),
            "end-lock-delay" => What::EndLockDelay(subject.to_owned()),
            "sweep" => What::Change(Change {
                path: subject.to_owned(),
                op: Some(Op::Sweep(Done {})),
                ..Change::default()
            }),
            "change-body" => self.change_body(subject, words),
            "finish-intent" => What::Finish(Finish {
                path: subject.to_owned(),
                intent: words.parsed("intent").unwrap_or_else(|| self.intent_number(subject)),
                refused: words.flag("refused"),
            }),
            "admit" => self.admit(subject, words),
            other => panic!("there is no command or client {other:?}"),
        };
        vec![command]
    }

    fn attach(&mut self, client: &str, carrier: &str, words: &mut Words<'_>) -> What {
        let known = self.clients.entry(client.to_owned()).or_default();
        What::Attach(Attach {
            carrier: id_of(carrier).to_bytes(),
            session: id_of(client).to_bytes(),
            join: if words.flag("afresh") { 0 } else { known.join.0 },
            moves: words.parsed("moves").unwrap_or(0),
            identity: None,
        })
    }

    fn reap(&self, client: &str) -> Vec<What> {
        let client = &self.clients[client];
        let reap = |handle: &HandleId| What::Reap(Reap { join: client.join.0, handle: handle.0 });
        client.handles.values().map(reap).collect()
    }

    fn directory_entry(&self, path: &str) -> &Node {
        self.state.node(&Path::parse(path).unwrap()).expect("the directory has an entry")
    }

    fn intent_number(&self, path: &str) -> u64 {
        self.directory_entry(path).intent().expect("the directory has an intent").number
    }

    /// The middle step of the directory's intent, or a late copy of an earlier intent's step.
    fn change_body(&self, path: &str, words: &mut Words<'_>) -> What {
        let mut step =
            ChangeBodyRequest { path: path.to_owned(), source: PARTITION.0, ..Default::default() };
        if let Some(number) = words.parsed("intent") {
            step.intent = number;
            step.delete = words.flag("delete");
        } else {
            let node = self.directory_entry(path);
            step.intent = self.intent_number(path);
            step.delete = node.intent().is_some_and(|intent| intent.kind == IntentKind::Delete);
            step.acl = node.acl.as_deref().cloned();
        }
        // The scripts have one intent under way at a time, so all earlier ones are finished.
        step.finished_below = step.intent;
        What::Body(step)
    }

    fn admit(&self, path: &str, words: &mut Words<'_>) -> What {
        let place_of = |client| match self.state.handle(self.handle(client, path)).unwrap().claim {
            Some(Claim::Waiting { place, .. }) => place,
            _ => panic!("{client} does not wait"),
        };
        What::Admit(Admit {
            path: path.to_owned(),
            acl: words.option("acl").unwrap().to_owned(),
            allowed: Vec::from_iter(words.option("allow").map(place_of)),
            refused: Vec::from_iter(words.option("refuse").map(place_of)),
        })
    }

    /// Applies `entry`, and describes its results and then its effects.
    fn log(&mut self, entry: &Entry) -> Vec<String> {
        let Some(results) = self.state.apply(entry).unwrap() else {
            return vec!["ignored: the entry is out of turn".to_owned()];
        };
        let mut effects = self.state.take_effects();
        let mut lines = Vec::new();
        for (command, result) in entry.commands.iter().zip(&results) {
            match (command.what.as_ref().unwrap(), result) {
                (What::Attach(attach), Applied::Answer(Ok(Reply::Attach(reply)))) => {
                    self.client_with(&attach.session).join = JoinNumber(reply.join);
                }
                (
                    What::Change(Change {
                        op: Some(Op::Acquire(_) | Op::TryAcquire(_)),
                        handle,
                        ..
                    }),
                    _,
                ) => {
                    // A lock that is granted at once ends a wait that never began, which is noise.
                    effects.retain(|it| !matches!(it, Effect::WaitEnded(of) if of.id.0 == *handle));
                }
                (What::Change(change @ Change { op: Some(Op::Open(_)), .. }), _) => {
                    self.learn_handle(change);
                }
                (What::Change(change), Applied::Answer(Ok(Reply::Change(reply))))
                    if !reply.path.is_empty() =>
                {
                    self.learn_handle(&Change { path: reply.path.clone(), ..change.clone() });
                }
                _ => {}
            }
            if *result != Applied::DONE {
                lines.push(self.describe_result(result));
            }
        }
        lines.extend(self.describe_effects(&effects));
        lines
    }

    /// Lets the client of an `Open` know its handle, if the change has opened one.
    fn learn_handle(&mut self, open: &Change) {
        let origin = open.origin.as_ref().unwrap();
        let join = JoinNumber(origin.join);
        let Some(session) = self.state.session(join) else { return };
        let id = HandleId::of(session.id(), join, origin.slot, origin.serial);
        if session.handles.contains_key(&id) {
            self.client_with(&origin.session).handles.insert(open.path.clone(), id);
        }
    }

    fn client_with(&mut self, id: &[u8]) -> &mut Client {
        let mut clients = self.clients.iter_mut();
        clients.find(|(name, _)| id_of(name).to_bytes() == id).unwrap().1
    }
}

fn enrol(carrier: &str, lease: Duration) -> What {
    let carrier = id_of(carrier).to_bytes();
    What::Enrol(Enrol { carrier, longest_lease_ms: to_ms(lease), ..Enrol::default() })
}

fn may_cache(carrier: &str, words: &mut Words<'_>) -> Vec<What> {
    let directories = match words.parsed::<usize>("more-directories") {
        Some(count) => (0..count).map(|number| format!("/more-{number}")).collect(),
        None if words.flag("nothing") => vec![String::new()],
        None => vec![words.word().to_owned()],
    };
    let carrier = id_of(carrier).to_bytes();
    let command = |directory| What::MayCache(MayCache { carrier: carrier.clone(), directory });
    directories.into_iter().map(command).collect()
}
