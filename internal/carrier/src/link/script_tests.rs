//! Runs the scripts in `testdata/link` against the link machine. The README there lists the
//! commands. A script plays the driver, the router and the grantor.

use std::{fmt::Write, time::Duration};

use rimlock_partition_map::{Key, PartitionMap, Path};
use rimlock_proto::{
    CellId, Code, Epoch, Failure, PartitionId, ServerId,
    lease::{DEFAULT_GRACE, renewal_period},
    time::{Time, from_ms, to_ms},
    v1::{self, Grant, Identity, KeepAliveReply, KeepAliveRequest, notice::What},
};

use super::{
    CacheAtCheckIn, LeaseHandler, Links, Notice, Plan, ReceivedGrants, Scope, Urgency,
    action::{Action, Event},
    exchange::Exchange,
    machine::LinkMachine,
};
use crate::{Cache, Readers, Route, Via};

const PARTITION: PartitionId = PartitionId(0);

#[test]
fn link_scripts() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/testdata/link");
    rimlock_script::run_folder(
        folder,
        || None,
        |link: &mut Option<ScriptedLink>, command| {
            let words = Vec::from_iter(command.split_whitespace());
            let link = link.get_or_insert_with(|| match words[..] {
                ["route", "master", ..] => ScriptedLink::new(Via::Masters),
                ["route", "proxy", ..] => ScriptedLink::new(Via::Proxies),
                _ => panic!("a script starts with a route"),
            });
            link.run(&words);
            std::mem::take(&mut link.output)
        },
    );
}

/// A session that asks for each renewal two thirds of a lease after the last.
#[derive(Default)]
pub(super) struct ScriptedSession {
    holds_lock: bool,
    safe_until: Time,
    wants_to_move: bool,
}

impl LeaseHandler for ScriptedSession {
    fn on_check_in(&mut self, _: &Scope) -> CacheAtCheckIn {
        CacheAtCheckIn::Flush
    }

    fn prepare_request(&mut self, _: Time, _: &Scope, _: &mut KeepAliveRequest) -> Urgency {
        Urgency::WhenDue
    }

    fn on_notice(&mut self, _: Time, _: &mut Links, _: &Scope, _: Notice) {}

    fn on_grants(
        &mut self,
        now: Time,
        _: &mut Links,
        _: &Scope,
        received: ReceivedGrants<'_>,
    ) -> Plan {
        for timed in &received.grants {
            self.safe_until = self.safe_until.max(timed.until);
        }
        if std::mem::take(&mut self.wants_to_move) {
            return Plan::Move;
        }
        Plan::RenewAt(now + renewal_period(received.lease))
    }

    fn holds_safe_until(&self, _: &Scope, tcp_silence: Duration) -> Option<Time> {
        (self.holds_lock && tcp_silence < DEFAULT_GRACE).then_some(self.safe_until)
    }
}

/// One link to a cell of one partition.
struct ScriptedLink {
    machine: LinkMachine,
    links: Links,
    session: ScriptedSession,
    now: Time,
    /// What the router would answer.
    route: Option<Route>,
    /// The action that is under way.
    action: Action,
    action_began: Time,
    /// The tenure of the last reply. The reply to a check-in has the next number.
    tenure: u64,
    /// The fraction that the next random draw gives.
    random: f64,
    output: String,
}

impl ScriptedLink {
    fn new(via: Via) -> Self {
        let servers = [(ServerId(1), "server:1".parse().unwrap())];
        let map = PartitionMap::for_new_cell(CellId(1), "test", &servers, 1, 1).unwrap();
        let cache = Cache::new(1, 1 << 20, Readers::One);
        Self {
            machine: LinkMachine::new(via),
            links: Links::new(map, via, cache, KeepAliveRequest::default(), Identity::default()),
            session: ScriptedSession::default(),
            now: Time::ZERO,
            route: None,
            action: Action::FindRoute,
            action_began: Time::ZERO,
            tenure: 0,
            random: 0.5,
            output: String::new(),
        }
    }

    fn run(&mut self, words: &[&str]) {
        match *words {
            ["route", "master", name, "epoch", epoch] => {
                let epoch = Epoch(epoch.parse().unwrap());
                self.set_route(Route::Master { endpoint: name.parse().unwrap(), epoch });
            }
            ["route", "proxy", name] => {
                let moves = self.route.as_ref().map_or(0, |route| route.to_wire() + 1);
                self.set_route(Route::Proxy { endpoint: name.parse().unwrap(), moves });
            }
            ["advance", span] => self.advance_to(self.now + duration(span)),
            ["reply", ref options @ ..] => self.reply(options),
            ["fail", code] => {
                self.fail(Code::from_str_name(&format!("CODE_{code}")).unwrap());
            }
            ["come-back-in", span] => {
                self.step(Event::Failed(Failure::overloaded("as the script says", duration(span))));
            }
            ["time-out"] => self.time_out(),
            ["time-out", "after-overtime"] => {
                let Action::SendOverTcp(send) = &self.action else { panic!("no call is out") };
                let span = send.timeout.span() + send.timeout.overtime;
                self.advance_to(self.action_began + span);
                self.fail(Code::Interrupted);
            }
            ["finish-waiting"] => self.finish_waiting(),
            ["hurry"] => {
                self.links.hurry(PARTITION);
                self.notice_hurry();
            }
            ["subscribe", path] => {
                self.links.subscribe(&key(path));
                self.notice_hurry();
            }
            ["hold-lock"] => self.session.holds_lock = true,
            ["random", fraction] => self.random = fraction.parse().unwrap(),
            ["last-failure"] => self.show_last_failure(),
            ["leases"] => self.show_leases(),
            _ => panic!("unknown command {words:?}"),
        }
    }

    fn set_route(&mut self, route: Route) {
        self.route = Some(route.clone());
        match self.action {
            Action::FindRoute | Action::FindOtherRoute(_) => self.step(Event::Routed(route)),
            Action::SendOverTcp(_) => self.fail(Code::Interrupted),
            Action::SendOverUdp { .. } if route.epoch().is_some() => self.step(Event::NoUdpReply),
            _ => {}
        }
    }

    fn advance_to(&mut self, time: Time) {
        while matches!(self.action, Action::SendOverTcp(_)) && self.machine.search_at() <= time {
            self.now = self.now.max(self.machine.search_at());
            self.machine.on_search_restarted(self.now);
            // The router of a client of proxies ignores this.
            if let Some(Route::Master { .. }) = self.route {
                self.say("restarts the search for a master");
            }
        }
        self.now = time;
    }

    fn reply(&mut self, options: &[&str]) {
        if self.machine.request().tenure == 0 {
            self.tenure += 1;
        }
        let mut reply = KeepAliveReply { tenure: self.tenure, ..KeepAliveReply::default() };
        for option in options {
            match option.split_once('=').unwrap_or((option, "")) {
                ("grant", span) => {
                    reply.lease_ms = to_ms(duration(span));
                    reply.grants.push(Grant { lease_ms: reply.lease_ms, ..Grant::default() });
                }
                ("held", span) => reply.grants[0].lease_ms += to_ms(duration(span)),
                ("no-grant", "") => reply.lease_ms = 12_000,
                ("rest", span) => reply.rest_ms = to_ms(duration(span)),
                ("spread", span) => reply.spread_ms = to_ms(duration(span)),
                ("invalidate", path) => {
                    let number = self.machine.request().received + 1;
                    let what = Some(What::Invalidate(key(path).to_wire()));
                    reply.notices.push(v1::Notice { number, what });
                }
                ("session-moves", "") => self.session.wants_to_move = true,
                _ => panic!("unknown option {option}"),
            }
        }
        self.step(Event::Replied(reply));
    }

    fn fail(&mut self, code: Code) {
        self.step(Event::Failed(Failure::new(code, "as the script says")));
    }

    fn time_out(&mut self) {
        match &self.action {
            Action::SendOverTcp(send) => {
                self.advance_to(self.action_began + send.timeout.span());
                self.fail(Code::Interrupted);
            }
            Action::SendOverUdp { timeout, .. } => {
                self.advance_to(self.action_began + *timeout);
                self.step(Event::NoUdpReply);
            }
            _ => panic!("no call is out"),
        }
    }

    fn finish_waiting(&mut self) {
        // The length of a back-off is the router's business, so here it takes no time.
        if let Action::Rest(wait) | Action::Leave { wait, .. } = self.action {
            self.advance_to(self.action_began + wait);
        }
        self.step(Event::Waited);
    }

    fn notice_hurry(&mut self) {
        match &self.action {
            Action::SendOverTcp(send) if send.may_be_replaced(self.now) => {
                self.step(Event::Replaced);
            }
            Action::Rest(_) | Action::Leave { .. } => self.step(Event::Waited),
            _ => self.say("keeps waiting"),
        }
    }

    fn show_leases(&mut self) {
        let show = |until: Time| {
            if self.now < until { format!("until {}", clock(until)) } else { "no".to_owned() }
        };
        let session = show(self.session.safe_until);
        let cache = show(self.links.cache.lease(PARTITION).cache_deadline);
        self.say(&format!("session safe: {session}, cache valid: {cache}"));
    }

    fn show_last_failure(&mut self) {
        let code = self.links.last_failure(PARTITION).map(Failure::code);
        self.say(&code.map_or("none".to_owned(), |code| format!("{code:?}")));
    }

    /// Hands `event` to the machine, and goes on until an action needs the script.
    fn step(&mut self, event: Event) {
        let scope = self.links.scope(PARTITION);
        let mut exchange =
            Exchange { scope: &scope, links: &mut self.links, handler: &mut self.session };
        let random_part = |longest: Duration| longest.mul_f64(self.random);
        self.action = self.machine.step(self.now, event, &mut exchange, random_part);
        self.action_began = self.now;
        if let Some(description) = self.describe_action() {
            self.say(&format!("{}: {description}", self.machine.state_name()));
        }
        match self.action {
            Action::FindRoute => self.step(Event::Routed(self.route.clone().unwrap())),
            Action::Leave { wait: Duration::ZERO, .. } => self.step(Event::Waited),
            _ => {}
        }
    }

    fn describe_action(&self) -> Option<String> {
        let host = |route: &Route| route.endpoint().host().to_owned();
        Some(match &self.action {
            Action::FindRoute => return None,
            Action::FindOtherRoute(old) => format!("gives up on {}", host(old)),
            Action::SendOverTcp(send) => {
                let mut text = self.describe_request(&send.to, send.timeout.span());
                if send.timeout.overtime.is_zero() {
                    text.push_str(" with no overtime");
                }
                text
            }
            Action::SendOverUdp { to, timeout } => self.describe_request(to, *timeout),
            Action::Rest(span) => seconds(*span),
            Action::Leave { call, wait } => {
                let tenure = call.request.tenure;
                format!("leaves {} tenure={tenure}, waits {}", host(&call.to), seconds(*wait))
            }
            Action::BackOff { retry_after: Some(span), .. } => {
                format!("for at least {}", seconds(*span))
            }
            Action::BackOff { failures, .. } => format!("failure {failures}"),
        })
    }

    fn describe_request(&self, to: &Route, timeout: Duration) -> String {
        let request = self.machine.request();
        let mut words = vec![format!("calls {}", to.endpoint().host())];
        if request.tenure != 0 {
            words.push(format!("tenure={}", request.tenure));
        } else if to.epoch().is_some() {
            words.push(format!("epoch={}", request.epoch));
        }
        if request.received != 0 {
            words.push(format!("received={}", request.received));
        }
        words.extend(request.subscribe.iter().map(|key| format!("subscribe={}", key.path)));
        words.push(format!("hold={}", seconds(from_ms(request.hold_ms()))));
        words.push(format!("timeout={}", seconds(timeout)));
        words.join(" ")
    }

    fn say(&mut self, text: &str) {
        writeln!(self.output, "[{}] {text}", clock(self.now)).unwrap();
    }
}

fn key(path: &str) -> Key {
    Key::Node(Path::parse(path).unwrap())
}

fn duration(text: &str) -> Duration {
    rimlock_proto::duration(text).unwrap()
}

fn clock(time: Time) -> String {
    format!("{:.2}", (time - Time::ZERO).as_secs_f64())
}

/// Shows `span` in seconds, to the nearest hundredth.
fn seconds(span: Duration) -> String {
    format!("{}s", (span.as_secs_f64() * 100.0).round() / 100.0)
}
