//! The link machine, which decides when a link calls, how long it waits, and what it does after a
//! failure. It does no I/O: it takes the time and an [`Event`], and returns the next [`Action`].
//!
//! ```text
//!                       +--> CheckingIn --+--- failure ---> BackingOff --+
//!                       |                 |                              |
//!                       +--> Holding -----+--- reply, replaced call, ----+
//!                       |                      or refused tenure         |
//!   start --> Routing --+--> Resting ------------------------------------+
//!                ^      |                                                |
//!                |      +--> Moving -------------------------------------+
//!                |      |                                                |
//!                |      +--> RenewingOverUdp (up to 8 datagrams) --------+
//!                |                                                       |
//!                +-------------------------------------------------------+
//! ```
//!
//! Every step leads back to `Routing`, because any call of the carrier can change the route. From
//! there the link takes the first of these that applies:
//!
//! | State | When |
//! |---|---|
//! | `RenewingOverUdp` | TCP has gone silent, and the lease of a lock is half gone |
//! | `Moving` | The route leads to another proxy than the one that has the link's tenure |
//! | `Resting` | The last reply asked for a rest |
//! | `CheckingIn` | The link has no tenure on this route |
//! | `Holding` | Otherwise |
//!
//! A call over TCP times out only once a probe has overtaken it, or its overtime is over: see
//! `timeout.rs`. While the link relies on UDP, its calls have no overtime.
//!
//! Nothing here affects safety, which rests on the deadlines that `exchange.rs` works out. The
//! machine's job is to get a renewal before those deadlines, without adding to a grantor's
//! overload. The scripts in `testdata/link` show it at work.

use std::time::Duration;

use rimlock_proto::{
    Code, Failure,
    lease::{
        DEFAULT_LEASE, MIN_ANSWER_SLACK, answer_slack, renewal_reserve, udp_first_timeout,
        udp_later_timeout, udp_reserve, udp_threshold,
    },
    limits::LONGEST_REST,
    time::{Time, from_ms, to_ms},
    v1::{KeepAliveReply, KeepAliveRequest},
};

use super::{
    LeaseHandler, Plan,
    action::{Action, Event, TcpSend},
    exchange::{Call, Exchange},
    links::Medium,
};
use crate::{
    Route, Via,
    timeout::{OVERTIME, Timeout},
};

/// The least slack of a check-in, which waits for the master's log.
const MIN_CHECK_IN_SLACK: Duration = Duration::from_secs(1);
/// Each timeout doubles the slack of later calls, up to this many times.
const MAX_SLACK_DOUBLINGS: u32 = 2;
/// The most datagrams of one renewal over UDP. A proxy answers a check-in before it has attached
/// the session, so one datagram is not always enough.
const MAX_DATAGRAMS: u32 = 8;

pub(super) struct LinkMachine {
    via: Via,
    state: State,
    /// The length of a whole lease, as last granted over TCP. The link's timeouts scale with it.
    lease: Duration,
    /// The calls that have timed out since a reply last came within the usual slack.
    timeouts: u32,
    /// The times that the link has backed off since its last reply over TCP.
    failures: u32,
    last_reply: Option<LastReply>,
    /// When the reply to the last call over TCP was due.
    reply_due: Time,
    /// The time over which the proxy has asked its clients to spread their moves, should it die.
    spread: Duration,
    /// When to restart the router's search for a master, unless a reply comes first.
    search_at: Time,
}

enum State {
    /// The router is being asked where calls go.
    Routing(Next),
    /// A call that starts a new tenure is on its way.
    CheckingIn(TcpCall),
    /// The grantor holds a call until the renewal is due, or until it has a notice to send.
    Holding(TcpCall),
    /// The link waits as the grantor has asked, so that its next call does not delay the event that
    /// the grantor is sending to many others.
    Resting,
    /// The link has left its proxy, and waits for its turn to check in at the next.
    Moving(Next),
    /// The link pauses after a failure.
    BackingOff,
    /// A datagram is on its way. `count` is the number of datagrams in this renewal so far.
    RenewingOverUdp { call: Call, count: u32 },
}

/// What a link does once it has found its route, unless it must move first.
#[derive(Clone, Copy)]
enum Next {
    /// The link calls over TCP. If TCP has been silent, it considers UDP first.
    Call,
    /// The link rests for this long before it calls.
    Rest(Duration),
    /// UDP has had its turn, so the link calls over TCP. If the locks are safe for now, that call
    /// must end by `udp_due`, which leaves time to renew them over UDP.
    CallAfterUdp { udp_due: Option<Time> },
}

struct TcpCall {
    call: Call,
    /// When the call times out, unless it gets overtime.
    deadline: Time,
}

/// The last reply that came over TCP.
struct LastReply {
    from: Route,
    at: Time,
    /// Whether a later call has failed only after its reply was overdue. A quick failure shows that
    /// TCP works and the grantor is gone, so UDP would not help.
    is_silent_since: bool,
}

impl LinkMachine {
    /// Creates a machine whose first action is [`Action::FindRoute`].
    pub fn new(via: Via) -> Self {
        Self {
            via,
            state: State::Routing(Next::Call),
            lease: DEFAULT_LEASE,
            timeouts: 0,
            failures: 0,
            last_reply: None,
            reply_due: Time::ZERO,
            spread: Duration::ZERO,
            search_at: Time::NEVER,
        }
    }

    /// Takes the event with which the last action has ended, and returns the next action.
    /// `random_part` returns a random span that is no longer than its argument.
    pub fn step(
        &mut self,
        now: Time,
        event: Event,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
        random_part: impl FnOnce(Duration) -> Duration,
    ) -> Action {
        let state = std::mem::replace(&mut self.state, State::Routing(Next::Call));
        match (state, event) {
            (State::Routing(next), Event::Routed(route)) => {
                self.on_routed(now, next, route, exchange, random_part)
            }
            (State::CheckingIn(tcp) | State::Holding(tcp), Event::Replied(reply)) => {
                self.on_tcp_reply(now, tcp.call, reply, exchange)
            }
            (State::CheckingIn(tcp) | State::Holding(tcp), Event::Failed(failure)) => {
                self.on_tcp_failure(now, tcp, failure, exchange)
            }
            (State::CheckingIn(_) | State::Holding(_), Event::Replaced)
            | (State::Resting | State::BackingOff, Event::Waited) => self.find_route(Next::Call),
            (State::Moving(next), Event::Waited) => self.find_route(next),
            (State::RenewingOverUdp { call, count }, Event::Replied(reply)) => {
                // A plan to move is ignored, since no other proxy is known to be within reach.
                exchange.take_reply(now, &call, reply);
                self.renew_over_udp(now, count, exchange)
            }
            (State::RenewingOverUdp { .. }, Event::NoUdpReply) => {
                self.find_route(Next::CallAfterUdp { udp_due: None })
            }
            (state, event) => {
                unreachable!(
                    "the action of a link that is {} cannot end in {event:?}",
                    state.name()
                )
            }
        }
    }

    /// The request that the last action asks the driver to send.
    pub fn request(&self) -> &KeepAliveRequest {
        match &self.state {
            State::CheckingIn(tcp) | State::Holding(tcp) => &tcp.call.request,
            State::RenewingOverUdp { call, .. } => &call.request,
            state => unreachable!("a link that is {} sends nothing", state.name()),
        }
    }

    /// When the driver must restart the router's search for a master, if a call over TCP is on its
    /// way then. A new master waits only one lease for this carrier, however long the link's
    /// timeouts have grown.
    pub fn search_at(&self) -> Time {
        self.search_at
    }

    /// Notes that the driver has restarted the search. The call stays on its way.
    pub fn on_search_restarted(&mut self, now: Time) {
        self.search_at = now + renewal_reserve(self.lease);
    }

    /// The grantor that might renew the lease over UDP while calls go to `route`, and when it last
    /// replied over TCP. A master that has been replaced cannot renew it. A proxy can, even though
    /// `route` has moved on.
    pub fn udp_grantor(&self, route: &Route) -> Option<(Route, Time)> {
        let LastReply { from, at, .. } = self.last_reply.as_ref()?;
        (self.via == Via::Proxies || from == route).then(|| (from.clone(), *at))
    }

    #[cfg(test)]
    pub fn state_name(&self) -> &'static str {
        self.state.name()
    }

    fn find_route(&mut self, next: Next) -> Action {
        self.state = State::Routing(next);
        Action::FindRoute
    }

    fn on_routed(
        &mut self,
        now: Time,
        next: Next,
        route: Route,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
        random_part: impl FnOnce(Duration) -> Duration,
    ) -> Action {
        if matches!(next, Next::Call) && self.is_tcp_silent() && self.udp_grantor(&route).is_some()
        {
            return self.renew_over_udp(now, 0, exchange);
        }
        if self.via == Via::Proxies && exchange.checked_in_at().is_some_and(|old| *old != route) {
            return self.leave_proxy(now, next, exchange, random_part);
        }
        match next {
            Next::Rest(span) => {
                self.state = State::Resting;
                Action::Rest(span)
            }
            Next::Call => self.call_over_tcp(now, route, None, exchange),
            Next::CallAfterUdp { udp_due } => self.call_over_tcp(now, route, udp_due, exchange),
        }
    }

    fn leave_proxy(
        &mut self,
        now: Time,
        next: Next,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
        random_part: impl FnOnce(Duration) -> Duration,
    ) -> Action {
        let call = exchange.links.leave(exchange.scope).expect("the link has a tenure to leave");
        // All of a proxy's clients see its connections close at once, so each waits a random time.
        // They time out on a silent proxy one by one, and then have no time to spare.
        let wait = if self.is_tcp_silent() {
            Duration::ZERO
        } else {
            // The wait ends when the renewal was due, so that some lease is left for the move.
            random_part(std::mem::take(&mut self.spread)).min(self.reply_due - now)
        };
        self.state = State::Moving(match next {
            // The rest was for the sake of the old proxy.
            Next::Rest(_) => Next::Call,
            next => next,
        });
        Action::Leave { call: Box::new(call), wait }
    }

    fn call_over_tcp(
        &mut self,
        now: Time,
        route: Route,
        udp_due: Option<Time>,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
    ) -> Action {
        let call = exchange.next_call(now, route.clone(), Medium::Tcp);
        self.reply_due = call.reply_due();
        self.search_at = self.search_at.min(self.reply_due + renewal_reserve(self.lease));
        let timeout = self.timeout(&call, udp_due);
        // A grantor answers a change of subscriptions at once.
        let is_held = call.request.subscribe.is_empty() && call.request.unsubscribe.is_empty();
        let tcp = TcpCall { deadline: now + timeout.span(), call };
        self.state =
            if tcp.call.is_check_in() { State::CheckingIn(tcp) } else { State::Holding(tcp) };
        let held_until = is_held.then_some(self.reply_due);
        Action::SendOverTcp(TcpSend { to: route, timeout, held_until })
    }

    fn timeout(&self, call: &Call, udp_due: Option<Time>) -> Timeout {
        let slack = self.usual_slack(call) * (1 << self.timeouts.min(MAX_SLACK_DOUBLINGS));
        let hold = call.hold();
        let Some(udp_due) = udp_due else {
            return Timeout { hold, slack, overtime: OVERTIME };
        };
        let span = (hold + slack).min((udp_due - call.sent).max(MIN_ANSWER_SLACK));
        let slack = slack.min(span);
        Timeout { hold: span - slack, slack, overtime: Duration::ZERO }
    }

    /// How late the reply to `call` may be, on a link that has had no timeout.
    fn usual_slack(&self, call: &Call) -> Duration {
        let slack = answer_slack(self.lease);
        if call.is_check_in() { slack.max(MIN_CHECK_IN_SLACK) } else { slack }
    }

    fn on_tcp_reply(
        &mut self,
        now: Time,
        call: Call,
        reply: KeepAliveReply,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
    ) -> Action {
        self.failures = 0;
        exchange.link().last_failure = None;
        self.search_at = Time::NEVER;
        // A late reply keeps the longer slack. A slow network stays slow, and a move takes several
        // calls, each of which would otherwise have to time out first.
        if now < call.reply_due() + self.usual_slack(&call) {
            self.timeouts = 0;
        }
        if reply.lease_ms != 0 {
            self.lease = from_ms(reply.lease_ms);
        }
        if !reply.grants.is_empty() {
            self.spread = from_ms(reply.spread_ms);
        }
        let rest = from_ms(reply.rest_ms).min(LONGEST_REST);
        self.state = State::Routing(if rest.is_zero() { Next::Call } else { Next::Rest(rest) });
        let action = if exchange.take_reply(now, &call, reply) == Some(Plan::Move) {
            // A lease is already running low, so this move must not wait.
            self.spread = Duration::ZERO;
            Action::FindOtherRoute(call.route.clone())
        } else {
            Action::FindRoute
        };
        self.last_reply = Some(LastReply { from: call.route, at: now, is_silent_since: false });
        action
    }

    fn on_tcp_failure(
        &mut self,
        now: Time,
        TcpCall { call, deadline }: TcpCall,
        failure: Failure,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
    ) -> Action {
        // A grantor that says when to come back has answered, however late.
        let is_refusal = failure.retry_after().is_some();
        if now >= deadline && !is_refusal {
            self.timeouts = self.timeouts.saturating_add(1);
        }
        if let Some(last_reply) = &mut self.last_reply
            && !is_refusal
            && now >= call.reply_due() + MIN_ANSWER_SLACK
        {
            last_reply.is_silent_since = true;
        }
        // The grantor works but does not know the tenure, so there is no reason to pause.
        if failure.code() == Code::CheckIn && !call.is_check_in() {
            exchange.forget_tenure();
            return self.find_route(Next::Call);
        }
        if failure.slow_down {
            exchange.handler.on_overloaded(now, exchange.scope);
        }
        let retry_after = failure.retry_after();
        exchange.link().last_failure = Some(failure);
        self.failures = self.failures.saturating_add(1);
        self.state = State::BackingOff;
        Action::BackOff { tried: call.route, failures: self.failures, retry_after }
    }

    fn is_tcp_silent(&self) -> bool {
        self.last_reply.as_ref().is_some_and(|last_reply| last_reply.is_silent_since)
    }

    /// Sends a datagram if a lock's lease is running low, and otherwise goes back to TCP. This
    /// renewal has sent `earlier` datagrams so far, and all of them were answered.
    ///
    /// The first datagram is an ordinary check-in. So it raises the session's move count, and is
    /// ordered against every move. Its tenure is never used to cache or to watch.
    fn renew_over_udp(
        &mut self,
        now: Time,
        earlier: u32,
        exchange: &mut Exchange<'_, impl LeaseHandler>,
    ) -> Action {
        let last_reply = self.last_reply.as_ref().expect("UDP goes to a grantor that has replied");
        let safe_until =
            match exchange.handler.holds_safe_until(exchange.scope, now - last_reply.at) {
                Some(safe_until) if earlier < MAX_DATAGRAMS => safe_until,
                _ => return self.find_route(Next::CallAfterUdp { udp_due: None }),
            };
        if safe_until - now > udp_threshold(self.lease) {
            let udp_due = Some(safe_until - udp_reserve(self.lease));
            return self.find_route(Next::CallAfterUdp { udp_due });
        }
        let timeout = if earlier == 0 {
            exchange.forget_tenure();
            udp_first_timeout(self.lease)
        } else {
            udp_later_timeout(self.lease)
        };
        let to = last_reply.from.clone();
        let mut call = exchange.next_call(now, to.clone(), Medium::Udp);
        // The other half of the timeout is for the network.
        call.request.hold_ms = Some(to_ms(call.hold().min(timeout / 2)));
        self.state = State::RenewingOverUdp { call, count: earlier + 1 };
        Action::SendOverUdp { to, timeout }
    }
}

impl State {
    fn name(&self) -> &'static str {
        match self {
            Self::Routing(_) => "routing",
            Self::CheckingIn(_) => "checking in",
            Self::Holding(_) => "holding",
            Self::Resting => "resting",
            Self::Moving(_) => "moving",
            Self::BackingOff => "backing off",
            Self::RenewingOverUdp { .. } => "renewing over UDP",
        }
    }
}
