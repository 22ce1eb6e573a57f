//! One attempt at a call, and what its failure tells the router about the grantor.

use std::time::Duration;

use rimlock_proto::{
    Code, Failure, FromReply, Outcome, PartitionId, Request,
    v1::{GetCellReply, GetCellRequest},
};
use rimlock_transport::ConnectionError;

use super::{
    Grantors, Router,
    proxies::{Proxies, Role},
};
use crate::{
    Route,
    timeout::{TimedOut, Timeout, await_answer},
};

/// How long a call waits to learn of a master before it reports that there is none.
const MASTER_WAIT: Duration = Duration::from_secs(1);
/// How much longer a call waits at most for a grantor that is answering other calls.
const OVERTIME: Duration = Duration::from_secs(15);

impl Router {
    /// Makes one attempt at a call. A working grantor holds each kind of call for a known time at
    /// most, and the attempt times out `slack` after that, unless the grantor is only busy.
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
        self.send(partition, &route, request, &timeout).await
    }

    /// Makes one attempt at `route`. The attempt ends early if calls start to go elsewhere.
    pub(crate) async fn send(
        &self,
        partition: PartitionId,
        route: &Route,
        request: Request,
        timeout: &Timeout,
    ) -> Outcome {
        if let Grantors::Proxies(proxies) = &self.grantors
            && !proxies.is_known_proxy(route.endpoint())
        {
            // This rare step is boxed, so that it does not make every call's future larger.
            Box::pin(self.confirm_proxy(proxies, partition, route, timeout)).await?;
        }
        self.call(partition, route, request, timeout).await
    }

    /// Asks an endpoint what it is before it gets any call, and moves on unless it is a proxy.
    async fn confirm_proxy(
        &self,
        proxies: &Proxies,
        partition: PartitionId,
        route: &Route,
        timeout: &Timeout,
    ) -> Result<(), Failure> {
        let endpoint = route.endpoint();
        let answer = self.call(partition, route, Request::GetCell(GetCellRequest {}), timeout);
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
            Err(failure) if failure.is_ambiguous() => Failure::unavailable(failure.message),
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
    ) -> Outcome {
        let env = self.env();
        let to = route.endpoint();
        let answer = env.network.call(to, self.map().cell(), request);
        let answer = tokio::select! {
            biased;
            answer = await_answer(env, answer, timeout) => answer,
            () = self.route_replaced(partition, route) => {
                return Err(Failure::interrupted(format!("{to} was replaced during the call")));
            }
        };
        let failure = match answer {
            Ok(Ok(Err(refusal))) if is_misdirected(&refusal) => {
                self.note_refusal(&refusal);
                Failure::unavailable(format!("{to}: {refusal}"))
            }
            Ok(Ok(outcome)) => return outcome,
            Ok(Err(ConnectionError { sent: false, cause })) => {
                Failure::unavailable(format!("{to}: {cause}"))
            }
            Ok(Err(ConnectionError { sent: true, cause })) => {
                Failure::interrupted(format!("{to}: {cause}"))
            }
            Err(TimedOut::Busy) => {
                return Err(Failure::interrupted(format!("{to} is too busy to answer")));
            }
            Err(TimedOut::Silent) => {
                env.network.redial(to);
                self.restart_search(partition);
                Failure::interrupted(format!("{to} did not answer within {:.1?}", timeout.span()))
            }
        };
        self.give_up_on(partition, route, &failure.message);
        Err(failure)
    }

    fn note_refusal(&self, refusal: &Failure) {
        self.cell.note_refusal(refusal, |map| match &self.grantors {
            Grantors::Masters(masters) => masters.survey_addresses(map),
            Grantors::Proxies(proxies) => proxies.survey_addresses(),
        });
    }
}

/// Whether the call reached a process that cannot serve it.
fn is_misdirected(failure: &Failure) -> bool {
    matches!(
        failure.code(),
        Code::NotMaster | Code::WrongPartition | Code::WrongCell | Code::GoElsewhere
    )
}
