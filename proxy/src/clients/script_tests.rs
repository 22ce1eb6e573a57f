//! Runs the scripts in `testdata/clients` against a proxy's decisions. The README there lists the
//! commands. A script plays the clients, the master, and the proxy's link to that master.

use std::{collections::BTreeMap, fmt::Write, num::NonZeroU64, time::Duration};

use rand::{SeedableRng, rngs::StdRng};
use rimlock_carrier::{HeldLease, Notice, Source, Urgency};
use rimlock_grantor::{LONGEST_COUNTED_SWEEP, LeasePolicy, Metrics, NamedJoin, Shard};
use rimlock_partition_map::{Key, PartitionMap, Path};
use rimlock_proto::{
    CellId, Code, Epoch, Failure, FromReply, Outcome, PartitionId, ServerId, SessionId, Tenure,
    lease::{self, DEFAULT_LEASE},
    time::{Time, from_ms, to_ms},
    v1::{AttachReply, Join, KeepAliveReply, KeepAliveRequest, notice::What},
};
use tokio::sync::oneshot;

use super::{OwnRenewal, state::Clients};
use crate::{
    Settings,
    bindings::{BindingCall, ReportOutcome, RosterEntry},
};

const PARTITION: PartitionId = PartitionId(0);

#[test]
fn client_scripts() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/clients");
    rimlock_script::run_folder(folder, ScriptedProxy::new, |proxy, command| {
        proxy.run(&Vec::from_iter(command.split_whitespace()));
        proxy.show_effects();
        std::mem::take(&mut proxy.output)
    });
}

#[derive(Default)]
struct ScriptedClient {
    /// The client's last KeepAlive, kept up to date with the replies.
    request: KeepAliveRequest,
    sent: Time,
    answer: Option<oneshot::Receiver<Outcome>>,
    /// The move count in the proxy's last `Attach` for the session.
    attach_moves: u64,
    /// The move count in the proxy's last report of the session's end.
    report_moves: u64,
}

impl ScriptedClient {
    fn take_reply(&mut self, reply: KeepAliveReply) -> String {
        self.request.tenure = reply.tenure;
        let mut parts = Vec::new();
        for grant in &reply.grants {
            if grant.lost {
                parts.push(format!("lost join={}", grant.join));
                continue;
            }
            let mut text = format!("granted until {}", clock(self.sent + from_ms(grant.lease_ms)));
            if let Some(join) = self.request.joins.first_mut() {
                join.number = grant.join;
                write!(text, " join={}", grant.join).unwrap();
            }
            if let Some(ms) = grant.cache_ms {
                let until = clock(self.sent + from_ms(ms));
                write!(text, ", cache until {until} in generation {}", grant.cache_generation)
                    .unwrap();
            }
            parts.push(text);
        }
        for notice in reply.notices {
            self.request.received = notice.number;
            parts.push(match notice.what.unwrap() {
                What::Invalidate(key) => format!("must drop {}", key.path),
                What::Evicted(_) => "evicted".to_owned(),
                other => format!("{other:?}"),
            });
        }
        if parts.is_empty() { "no grant".to_owned() } else { parts.join(", ") }
    }
}

/// A proxy of a cell with one partition.
struct ScriptedProxy {
    proxy: Clients,
    /// When the proxy's last KeepAlive left.
    asked: Time,
    lease: HeldLease,
    /// The length of the proxy's own lease.
    own_lease: Duration,
    /// Whether the proxy has been failing to read all that reaches it.
    is_behind: bool,
    clients: BTreeMap<String, ScriptedClient>,
    now: Time,
    epoch: u64,
    roster: u64,
    /// The number of the master's last notice.
    notices: u64,
    output: String,
}

impl ScriptedProxy {
    fn new() -> Self {
        let servers = [(ServerId(1), "server:1".parse().unwrap())];
        let map = PartitionMap::for_new_cell(CellId(1), "test", &servers, 1, 1).unwrap();
        let settings =
            Settings::new(LeasePolicy::new(DEFAULT_LEASE, lease::DEFAULT_MAX_LEASE).unwrap(), 0);
        Self {
            proxy: Clients::new(
                Shard::WHOLE,
                map,
                settings,
                Metrics::default(),
                StdRng::seed_from_u64(0),
            ),
            asked: Time::ZERO,
            lease: HeldLease { generation: NonZeroU64::new(1), ..HeldLease::default() },
            own_lease: lease::proxy_lease(DEFAULT_LEASE),
            is_behind: false,
            clients: BTreeMap::new(),
            now: Time::ZERO,
            epoch: 1,
            roster: 1,
            notices: 0,
            output: String::new(),
        }
    }

    fn run(&mut self, words: &[&str]) {
        match *words {
            ["advance", span] => self.advance(duration(span)),
            ["work", seconds] => {
                for _ in 0..duration(seconds).as_secs() {
                    self.ask_master();
                    self.advance(lease::PROXY_RENEWAL_PERIOD);
                    self.renew();
                    self.show_effects();
                }
            }
            ["proxy", "asks"] => {
                let text = self.ask_master();
                self.say(&text);
            }
            ["master", ref rest @ ..] => self.run_master(rest),
            ["proxy", "falls-behind"] => self.is_behind = true,
            ["proxy", "catches-up"] => self.is_behind = false,
            ["proxy", "stretches", lease] => self.proxy.set_load(0, duration(lease)),
            [name, "caches", path, ref options @ ..] => {
                let tenure = Tenure(self.clients[name].request.tenure);
                let term = options.first().map(|it| duration(it.strip_prefix("term=").unwrap()));
                let source = Source::Hit { term_ends: term.map(|term| self.now + term) };
                if self.proxy.allow_cache(self.now, tenure, &key(path), source).is_none() {
                    self.say("uncacheable");
                }
            }
            [name, "checks-in", ref options @ ..] => {
                let request = &mut self.clients.entry(name.to_owned()).or_default().request;
                request.tenure = 0;
                request.received = 0;
                self.call(name, options);
            }
            [name, "calls", ref options @ ..] => self.call(name, options),
            _ => panic!("unknown command {words:?}"),
        }
    }

    fn run_master(&mut self, words: &[&str]) {
        match *words {
            ["renews", ref options @ ..] => {
                for option in options {
                    match option.split_once('=').unwrap() {
                        ("epoch", number) => self.epoch = number.parse().unwrap(),
                        ("roster", number) => self.roster = number.parse().unwrap(),
                        ("lease", span) => self.own_lease = duration(span),
                        ("generation", number) => self.lease.generation = number.parse().ok(),
                        _ => panic!("unknown option {option}"),
                    }
                }
                self.renew();
                self.say(&format!("the proxy's lease ends at {}", clock(self.lease.ends)));
            }
            ["invalidates", path] => {
                self.notify(|number| Notice::Invalidated { key: key(path), number });
            }
            ["evicts", name] => {
                self.notify(|number| Notice::Evicted { session: session(name), number });
            }
            ["attaches", name, "as", join] => {
                let reply = AttachReply { join: join.parse().unwrap(), roster: self.roster };
                self.answer_attach(name, Ok(reply));
            }
            ["refuses", name, code] => {
                let code = Code::from_str_name(&format!("CODE_{code}")).unwrap();
                self.answer_attach(name, Err(Failure::new(code, "as the script says")));
            }
            ["answers-report", name, outcome] => {
                let outcome = match outcome {
                    "expired" => ReportOutcome::Expired,
                    "moved" => ReportOutcome::NotAnExpiry,
                    "failed" => ReportOutcome::Failed,
                    _ => panic!("unknown outcome {outcome}"),
                };
                let moves = self.clients[name].report_moves;
                self.proxy.on_report_answered(PARTITION, session(name), moves, outcome);
                let is_kept = self.proxy.bindings(PARTITION).carries(session(name));
                self.say(if is_kept { "the binding stays" } else { "the binding is gone" });
            }
            _ => panic!("unknown command of the master {words:?}"),
        }
    }

    fn advance(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now = end.min(self.now + LONGEST_COUNTED_SWEEP);
            if !self.is_behind {
                self.proxy.on_swept(self.now);
            }
        }
        self.proxy.tick(self.now);
    }

    /// Sends the proxy's KeepAlive, and describes it.
    fn ask_master(&mut self) -> String {
        let mut request = KeepAliveRequest::default();
        let urgency = self.proxy.prepare_request(self.now, PARTITION, &mut request);
        self.asked = self.now;
        let when = if urgency == Urgency::AtOnce { "at once" } else { "when due" };
        format!("wants a renewal {when}, withholds {:?}", request.withheld)
    }

    /// Grants the proxy a whole lease from now, however long its call was held.
    fn renew(&mut self) {
        let counted =
            |span| self.asked + lease::as_counted_by_carrier((self.now - self.asked) + span);
        self.lease.ends = counted(self.own_lease);
        self.lease.cache_deadline = counted(lease::PROXY_CACHE_TERM);
        let roster = RosterEntry::from_wire(self.roster);
        let renewal = OwnRenewal {
            lease: self.lease,
            epoch: Some(Epoch(self.epoch)),
            roster,
            move_wait: Duration::ZERO,
        };
        self.proxy.take_renewal(self.now, PARTITION, renewal);
        self.proxy.follow_up(self.now);
    }

    fn notify(&mut self, notice: impl FnOnce(u64) -> Notice) {
        self.notices += 1;
        self.proxy.take_notice(self.now, PARTITION, &notice(self.notices));
        self.proxy.follow_up(self.now);
    }

    fn answer_attach(&mut self, name: &str, answer: Result<AttachReply, Failure>) {
        let moves = self.clients[name].attach_moves;
        self.proxy.on_attach_answered(self.now, PARTITION, session(name), moves, answer);
    }

    fn call(&mut self, name: &str, options: &[&str]) {
        let client = self.clients.get_mut(name).unwrap();
        client.request.secret = secret(name).into();
        client.request.call += 1;
        client.request.hold_ms = None;
        for option in options {
            let request = &mut client.request;
            match option.split_once('=').unwrap() {
                ("join", "new") => request.joins = vec![Join { partition: PARTITION.0, number: 0 }],
                ("join", number) => {
                    let number = number.parse().unwrap();
                    request.joins = vec![Join { partition: PARTITION.0, number }];
                }
                ("lease", span) => request.lease_ms = to_ms(duration(span)),
                ("cache", span) => request.cache_ms = to_ms(duration(span)),
                ("hold", span) => request.hold_ms = Some(to_ms(duration(span))),
                _ => panic!("unknown option {option}"),
            }
        }
        let (responder, answer) = oneshot::channel();
        client.answer = Some(answer);
        client.sent = self.now;
        self.proxy.keep_alive(self.now, client.request.clone(), responder, |_| true);
    }

    /// Shows the replies that the clients have got, and what the proxy has for the master.
    fn show_effects(&mut self) {
        let mut lines = Vec::new();
        for (name, client) in &mut self.clients {
            let Some(Ok(outcome)) = client.answer.as_mut().map(oneshot::Receiver::try_recv) else {
                continue;
            };
            let text = match outcome.and_then(KeepAliveReply::from_reply) {
                Ok(reply) => client.take_reply(reply),
                Err(failure) => failure.code().as_str_name().to_owned(),
            };
            lines.push(format!("{name}: {text}"));
        }
        while let Some(call) = self.proxy.bindings(PARTITION).next_call() {
            lines.push(self.take_binding_call(call));
        }
        if !self.proxy.take_to_hurry().is_empty() {
            lines.push("hurries its next KeepAlive".to_owned());
        }
        for line in lines {
            self.say(&line);
        }
    }

    fn take_binding_call(&mut self, call: BindingCall) -> String {
        match call {
            BindingCall::Attach(attach) => {
                let (name, client) = self.client_of(attach.session);
                client.attach_moves = attach.moves;
                format!("sends Attach for {name} moves={} join={}", attach.moves, join(attach.join))
            }
            BindingCall::ReportEnd(report) => {
                let (name, client) = self.client_of(report.session);
                client.report_moves = report.moves;
                let epoch = report.epoch.unwrap().0;
                format!("reports the end of {name} moves={} epoch={epoch}", report.moves)
            }
        }
    }

    fn client_of(&mut self, id: SessionId) -> (&String, &mut ScriptedClient) {
        self.clients.iter_mut().find(|(name, _)| session(name) == id).unwrap()
    }

    fn say(&mut self, text: &str) {
        writeln!(self.output, "[{}] {text}", clock(self.now)).unwrap();
    }
}

fn duration(text: &str) -> Duration {
    rimlock_proto::duration(text).unwrap()
}

fn secret(name: &str) -> String {
    format!("{name:16}")
}

fn session(name: &str) -> SessionId {
    SessionId::of(secret(name).as_bytes()).unwrap()
}

fn key(path: &str) -> Key {
    Key::Node(Path::parse(path).unwrap())
}

fn join(join: NamedJoin) -> String {
    match join {
        NamedJoin::New => "new".to_owned(),
        NamedJoin::Existing(number) => number.0.to_string(),
    }
}

fn clock(time: Time) -> String {
    format!("{:.2}", (time - Time::ZERO).as_secs_f64())
}
