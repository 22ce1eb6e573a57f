//! The task that drives one link. It carries out the link machine's actions, and decides nothing.

use std::{future::pending, sync::Arc, time::Duration};

use futures_util::FutureExt;
use rimlock_proto::{
    FromReply, Outcome, PartitionId, Request,
    datagram::{open_answer, seal_request},
    time::Time,
    v1::{KeepAliveReply, KeepAliveRequest},
};
use rimlock_transport::Backoff;
use tokio::sync::Notify;

use super::{
    LeaseHandler, Scope,
    action::{Action, Event, TcpSend},
    exchange::Exchange,
    machine::LinkMachine,
};
use crate::{Carrier, CarrierState, Route, Via, timeout::Probed};

impl<H: LeaseHandler> Carrier<H> {
    /// Starts the link that keeps a lease on `partition`, unless that link has been started or the
    /// carrier has stopped. `state` is this carrier's own state, which the caller has locked.
    pub fn start_link(self: &Arc<Self>, state: &mut CarrierState<H>, partition: PartitionId) {
        let task = &mut state.link_tasks[state.links.index(partition)];
        if task.is_none() && !state.is_stopped {
            let driver = Driver {
                carrier: self.clone(),
                scope: state.links.scope(partition),
                hurry: state.links.link(partition).hurry.clone(),
            };
            *task = Some(tokio::spawn(driver.run()).abort_handle());
        }
    }
}

struct Driver<H> {
    carrier: Arc<Carrier<H>>,
    scope: Scope,
    hurry: Arc<Notify>,
}

impl<H: LeaseHandler> Driver<H> {
    /// Runs the link until the carrier stops.
    async fn run(self) {
        let router = self.carrier.router();
        let partition = self.scope.first();
        let mut machine = LinkMachine::new(router.via());
        let mut backoff = Backoff::default();
        let mut action = Action::FindRoute;
        loop {
            let event = match action {
                Action::FindRoute => Event::Routed(router.route(partition).await),
                Action::FindOtherRoute(ref old) => {
                    router.give_up_on(partition, old, "it cannot renew a partition that is in use");
                    Event::Routed(router.route(partition).await)
                }
                Action::SendOverTcp(ref send) => self.send_over_tcp(&mut machine, send).await,
                Action::SendOverUdp { ref to, timeout } => {
                    let outcome = self.exchange_datagram(machine.request(), to, timeout).await;
                    let reply = outcome.and_then(|it| it.and_then(KeepAliveReply::from_reply).ok());
                    reply.map_or(Event::NoUdpReply, Event::Replied)
                }
                Action::Rest(span) => self.rest(span).await,
                Action::Leave { call, wait } => {
                    tokio::spawn(self.carrier.send_leave(*call));
                    self.rest(wait).await
                }
                Action::BackOff { ref tried, failures, retry_after } => {
                    if failures == 1 {
                        backoff = Backoff::default();
                    }
                    backoff.wait_at_least(retry_after.unwrap_or_default());
                    router.pause(partition, Some(tried), &mut backoff).await;
                    Event::Waited
                }
            };
            let Some(next) = self.step(&mut machine, event) else { return };
            action = next;
        }
    }

    /// Hands `event` to the machine. Returns `None` if the carrier has stopped: aborting the task
    /// takes effect only when it next waits, and it must take no grant before then.
    fn step(&self, machine: &mut LinkMachine, event: Event) -> Option<Action> {
        let (mut state, now) = self.carrier.lock_now();
        let CarrierState { links, handler, is_stopped: false, .. } = &mut *state else {
            return None;
        };
        let mut exchange = Exchange { scope: &self.scope, links, handler };
        let random_part = |longest| self.carrier.router().env().random_up_to(longest);
        Some(machine.step(now, event, &mut exchange, random_part))
    }

    async fn send_over_tcp(&self, machine: &mut LinkMachine, send: &TcpSend) -> Event {
        let router = self.carrier.router();
        let clock = self.carrier.clock();
        let partition = self.scope.first();
        let request = Request::KeepAlive(machine.request().clone());
        let udp_grantor = machine.udp_grantor(&send.to);
        let over_udp = || self.probe_over_udp(udp_grantor.as_ref(), send.timeout.slack).boxed();
        let restart_searches = async {
            loop {
                clock.sleep_until(machine.search_at()).await;
                machine.on_search_restarted(clock.now());
                router.restart_search(partition);
            }
        };
        let replaced = async {
            self.hurried().await;
            if !send.may_be_replaced(clock.now()) {
                pending::<()>().await;
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = router.send(partition, &send.to, request, &send.timeout, Some(&over_udp)) => outcome,
            never = restart_searches => never,
            () = replaced => return Event::Replaced,
        };
        match outcome.and_then(KeepAliveReply::from_reply) {
            Ok(reply) => Event::Replied(reply),
            Err(failure) => {
                let grantor = send.to.endpoint();
                tracing::debug!(%partition, %grantor, why = failure.message, "a KeepAlive failed");
                Event::Failed(failure)
            }
        }
    }

    /// Ends once `grantor` has answered a datagram. None is sent unless a hold depends on the link.
    async fn probe_over_udp(&self, grantor: Option<&(Route, Time)>, slack: Duration) -> Probed {
        let Some((to, last_reply)) = grantor else { return pending().await };
        let clock = self.carrier.clock();
        for unanswered in 1.. {
            let sent = clock.now();
            let delay = self.carrier.router().announced_delay(self.scope.first());
            let gap = delay.gap(self.carrier.router().via(), slack, unanswered);
            let request = {
                let state = self.carrier.lock();
                let holds = state.handler.holds_safe_until(&self.scope, sent - *last_reply);
                holds.map(|_| state.links.probe_request(&self.scope))
            };
            if let Some(request) = request
                && self.exchange_datagram(&request, to, gap).await.is_some()
            {
                return Probed { route: None, sent };
            }
            clock.sleep_until(sent + gap).await;
        }
        unreachable!("a call's overtime ends long before the count does");
    }

    async fn exchange_datagram(
        &self,
        request: &KeepAliveRequest,
        to: &Route,
        timeout: Duration,
    ) -> Option<Outcome> {
        let router = self.carrier.router();
        if !router.env().budgets.take_datagram(self.carrier.clock().now()) {
            return None;
        }
        let answer = router.env().network.exchange_datagram(to.endpoint(), seal_request(request)?);
        let new_master = router.route_replaced(self.scope.first(), to);
        let answer = tokio::select! {
            biased;
            () = new_master, if router.via() == Via::Masters => return None,
            answer = self.carrier.clock().within(timeout, answer) => answer.flatten()?,
        };
        open_answer(request, &answer)
    }

    async fn rest(&self, span: Duration) -> Event {
        if !span.is_zero() {
            self.carrier.clock().within(span, self.hurried()).await;
        }
        Event::Waited
    }

    /// Waits until there is something to say that the last call did not say.
    async fn hurried(&self) {
        while !self.carrier.lock().links.link(self.scope.first()).is_hurried {
            self.hurry.notified().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::script_tests::ScriptedSession;

    /// Every session has at least one link, and a process may have 100,000 sessions.
    #[test]
    fn a_links_future_is_small() {
        fn size_of_output<A, F>(_: fn(A) -> F) -> usize {
            size_of::<F>()
        }
        let bytes = size_of_output(Driver::<ScriptedSession>::run);
        assert!(bytes <= 2752, "a link's future takes {bytes} bytes");
    }
}
