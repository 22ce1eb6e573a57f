//! One attempt at a call, and what its failure tells the router about the grantor.

use std::time::Duration;

use futures_util::{
    FutureExt,
    future::{BoxFuture, select},
};
use rimlock_proto::{
    Code, Endpoint, Failure, FromReply, Outcome, PartitionId, Request,
    v1::{GetCellReply, GetCellRequest},
};
use rimlock_transport::ConnectionError;

use super::{
    Grantors, Router,
    proxies::{Proxies, Role},
};
use crate::{
    Route,
    pacing::AnnouncedDelay,
    timeout::{OVERTIME, Probed, TimedOut, Timeout, await_answer},
};

/// How long a call waits to learn of a master before it reports that there is none.
const MASTER_WAIT: Duration = Duration::from_secs(1);

/// Starts to probe over UDP, which only a link does.
pub(crate) type ProbeOverUdp<'a> = &'a (dyn Fn() -> BoxFuture<'a, Probed> + Sync);

impl Router {
    /// Makes one attempt at a call. A working grantor holds each kind of call for a known time at
    /// most, and the attempt is late `slack` after that. It then waits on for up to 45 s, unless
    /// another way works better.
    pub async fn attempt(
        &self,
        partition: PartitionId,
        request: Request,
        slack: Duration,
    ) -> Outcome {
        self.follow_master(partition);
        let route = match self.current(partition) {
            Some(route) => Some(route),
            None => self.env().clock.within(MASTER_WAIT, self.route(partition)).await,
        };
        let Some(route) = route else {
            if let Grantors::Masters(masters) = &self.grantors {
                masters.note_failure(partition);
            }
            return Err(Failure::unavailable(format!("partition {partition} has no master")));
        };
        let timeout = Timeout { hold: request.longest_hold(), slack, overtime: OVERTIME };
        self.send(partition, &route, request, &timeout, None).await
    }

    /// Makes one attempt at `route`. The attempt ends early if calls start to go elsewhere.
    pub(crate) async fn send(
        &self,
        partition: PartitionId,
        route: &Route,
        request: Request,
        timeout: &Timeout,
        over_udp: Option<ProbeOverUdp<'_>>,
    ) -> Outcome {
        if let Grantors::Proxies(proxies) = &self.grantors
            && !proxies.is_known_proxy(route.endpoint())
        {
            let confirmed = async {
                tokio::select! {
                    biased;
                    () = proxies.await_known_proxy(route.endpoint()) => Ok(()),
                    result = self.confirm_proxy(proxies, partition, route, timeout, over_udp) => result,
                }
            };
            // This rare step is boxed, so that it does not make every call's future larger.
            Box::pin(confirmed).await?;
        }
        self.call(partition, route, request, timeout, over_udp).await
    }

    /// Asks an endpoint what it is before it gets any call, and moves on unless it is a proxy.
    async fn confirm_proxy(
        &self,
        proxies: &Proxies,
        partition: PartitionId,
        route: &Route,
        timeout: &Timeout,
        over_udp: Option<ProbeOverUdp<'_>>,
    ) -> Result<(), Failure> {
        let endpoint = route.endpoint();
        // A link waits for no other call, since it may have to turn to UDP sooner.
        let _asking = match over_udp {
            Some(_) => proxies.asking.try_lock().ok(),
            None => Some(proxies.asking.lock().await),
        };
        if self.current(partition).as_ref() != Some(route) {
            return Err(Failure::unavailable(format!("{endpoint} was replaced before the call")));
        }
        let request = Request::GetCell(GetCellRequest::default());
        let answer = self.call(partition, route, request, timeout, over_udp);
        let failure = match answer.await.and_then(GetCellReply::from_reply) {
            Ok(reply) if reply.proxy => {
                proxies.learn(endpoint, Role::Proxy);
                return Ok(());
            }
            Ok(_) => {
                proxies.learn(endpoint, Role::Server);
                Failure::unavailable(format!("{endpoint} is a server, not a proxy"))
            }
            // The caller's own request has not been sent, so its outcome is not in doubt.
            Err(failure) if failure.is_ambiguous() => {
                return Err(Failure::unavailable(failure.message));
            }
            Err(failure) => failure,
        };
        self.give_up_on(partition, route, &failure.message);
        Err(failure)
    }

    /// Sends `request` and waits for its answer. Gives up on a grantor that cannot give one.
    async fn call(
        &self,
        partition: PartitionId,
        route: &Route,
        request: Request,
        timeout: &Timeout,
        over_udp: Option<ProbeOverUdp<'_>>,
    ) -> Outcome {
        let env = self.env();
        let to = route.endpoint();
        let answer = env.network.call(to, self.map().cell(), request);
        let announced = || match over_udp {
            Some(_) => self.announced_delay(partition),
            None => self.announced_delay(partition).in_full(),
        };
        let probe = || {
            let over_tcp = self.probe(partition, route, timeout.slack).boxed();
            let Some(over_udp) = over_udp else { return over_tcp };
            select(over_tcp, over_udp()).map(|first| first.factor_first().0).boxed()
        };
        let answer = tokio::select! {
            biased;
            answer = await_answer(env, answer, timeout, announced, probe) => answer,
            () = self.route_replaced(partition, route) => {
                return Err(Failure::interrupted(format!("{to} was replaced during the call")));
            }
        };
        let failure = match answer {
            Ok(Ok(Err(refusal))) if is_misdirected(&refusal) => {
                self.cell.note_refusal(&refusal, |map| self.survey_addresses(map));
                Failure::unavailable(format!("{to}: {refusal}"))
            }
            Ok(Ok(outcome)) => {
                if let Ok(reply) = &outcome
                    && let Some(delay) = AnnouncedDelay::of(reply, || env.clock.now())
                {
                    self.current_route(partition).announce(route, delay);
                }
                return outcome;
            }
            Ok(Err(ConnectionError { sent: false, cause })) => {
                Failure::unavailable(format!("{to}: {cause}"))
            }
            Ok(Err(ConnectionError { sent: true, cause })) => {
                Failure::interrupted(format!("{to}: {cause}"))
            }
            Err(TimedOut::Late) => {
                return Err(no_answer(to, timeout.span() + timeout.overtime));
            }
            Err(TimedOut::Overtaken(by)) => {
                let failure = no_answer(to, timeout.span());
                self.give_way(partition, route, by, &failure.message);
                return Err(failure);
            }
        };
        self.give_up_on(partition, route, &failure.message);
        Err(failure)
    }

    /// Leaves the connection of a call that is `late`, for the `better` route if there is one.
    fn give_way(&self, partition: PartitionId, late: &Route, better: Option<Route>, why: &str) {
        match &self.grantors {
            Grantors::Masters(masters) => {
                self.env().network.redial(late.endpoint());
                masters.restart_search(partition);
                masters.note_failure(partition);
            }
            Grantors::Proxies(proxies) => {
                if let Some(better) = &better {
                    proxies.learn(better.endpoint(), Role::Proxy);
                }
                proxies.move_from(self.env(), late, better, why);
            }
        }
    }
}

fn no_answer(from: &Endpoint, within: Duration) -> Failure {
    Failure::interrupted(format!("{from} did not answer within {within:.1?}"))
}

/// Whether the call reached a process that cannot serve it.
fn is_misdirected(failure: &Failure) -> bool {
    matches!(
        failure.code(),
        Code::NotMaster | Code::WrongPartition | Code::WrongCell | Code::GoElsewhere
    )
}
