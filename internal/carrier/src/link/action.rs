//! The actions that the link machine asks of its driver, and the events with which they end.

use std::time::Duration;

use rimlock_proto::{Failure, time::Time, v1::KeepAliveReply};

use super::LeaveCall;
use crate::{Route, timeout::Timeout};

/// What the driver does next.
///
/// Each link's future holds one action, so the large requests are boxed or stay in the machine.
pub(super) enum Action {
    /// Ask the router where the link's calls go. This ends with [`Event::Routed`].
    FindRoute,
    /// Make the router give up on this proxy, and then find the route.
    FindOtherRoute(Route),
    /// Send the machine's request over TCP. This ends with [`Event::Replied`], [`Event::Failed`] or
    /// [`Event::Replaced`].
    SendOverTcp(TcpSend),
    /// Send the machine's request in a datagram. This ends with [`Event::Replied`] or
    /// [`Event::NoUdpReply`].
    SendOverUdp { to: Route, timeout: Duration },
    /// Wait this long, or until the link is hurried. This ends with [`Event::Waited`].
    Rest(Duration),
    /// Send `call` to the old proxy in the background, and then rest for `wait` if it is not zero.
    /// This ends with [`Event::Waited`].
    Leave { call: Box<LeaveCall>, wait: Duration },
    /// Pause after a call to `tried` has failed. `failures` counts the pauses since the last reply,
    /// this one included. The pause lasts at least `retry_after`, if the grantor has named such a
    /// time. This ends with [`Event::Waited`].
    BackOff { tried: Route, failures: u32, retry_after: Option<Duration> },
}

/// How to send one KeepAlive over TCP.
pub(super) struct TcpSend {
    pub to: Route,
    pub timeout: Timeout,
    /// Until this time the grantor is holding the call. It is `None` for a call that the grantor
    /// answers at once, whatever hold it names.
    pub held_until: Option<Time>,
}

impl TcpSend {
    /// Whether the call is dropped for a new one if the link is hurried at `now`. A call whose
    /// reply is due is never replaced, or a carrier that always has more to say would never get a
    /// reply.
    pub fn may_be_replaced(&self, now: Time) -> bool {
        self.held_until.is_some_and(|due| now < due)
    }
}

/// How an action has ended.
#[derive(Debug)]
pub(super) enum Event {
    /// The link's calls go to this grantor.
    Routed(Route),
    /// The grantor has replied.
    Replied(KeepAliveReply),
    /// The call over TCP was refused, broke or timed out, or its route changed.
    Failed(Failure),
    /// The held call has been dropped, because the link was hurried.
    Replaced,
    /// The datagram was over the budget, was refused or got no answer in time, or the master changed
    /// meanwhile.
    NoUdpReply,
    /// The rest, the wait before a move, or the pause is over.
    Waited,
}
