//! The clock and the network that the code under test sees, as traits of `rimlock_transport`.

use std::{future::pending, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use rimlock_proto::{CellId, Endpoint, Request, time::Time};
use rimlock_transport::{Clock, ConnectionError, Env, PendingAnswer, TimeSource};
use tokio::sync::oneshot;

use crate::{
    call::{Answer, Call},
    datagrams,
    process::{Crash, Process},
};

impl Process {
    /// The clock, network and random seed for code that runs in this process.
    pub fn env(self: &Arc<Self>) -> Env {
        let view = Arc::new(ProcessEnv { process: self.clone() });
        Env::simulated(Clock::new(view.clone()), view, self.backlog.clone(), self.rng.number())
    }
}

/// The simulation as one process sees it.
struct ProcessEnv {
    process: Arc<Process>,
}

impl TimeSource for ProcessEnv {
    fn now(&self) -> Time {
        self.process.local_time()
    }

    fn sleep_until(&self, time: Time) -> BoxFuture<'static, ()> {
        let process = self.process.clone();
        let time = process.true_time_of(time);
        Box::pin(async move {
            process.scheduler.sleep_until(time).await;
            process.running(&process.rng).await;
        })
    }
}

impl ProcessEnv {
    /// Sends a copy of a request, whose answer nobody gets.
    fn send_copy(&self, callee: Arc<Process>, cell: CellId, request: Request, after: Duration) {
        let caller = self.process.clone();
        let rng = self.process.scheduler.rng.fork();
        tokio::spawn(async move {
            caller.scheduler.sleep(after).await;
            Call { caller, callee, cell, request, rng }.exchange(&mut oneshot::channel().0).await;
        });
    }

    /// Finds the process at `to`. A connection through a load balancer stays with one process until
    /// the connection closes or is redialled.
    fn dial(&self, to: &Endpoint) -> Option<Arc<Process>> {
        let Some(behind) = self.process.network.behind_balancer(to.host()) else {
            return self.process.table.find(to.host());
        };
        let mut balanced = self.process.balanced.lock();
        let connection = balanced.entry(to.clone()).or_default();
        if connection.current.as_ref().is_none_or(|to| to.crash() == Some(Crash::Closed)) {
            connection.current =
                self.process.table.find(self.process.scheduler.rng.pick::<String>(&behind));
        }
        connection.current.clone()
    }

    fn start_call(
        &self,
        to: &Endpoint,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Answer> {
        let caller = self.process.clone();
        let rng = self.process.scheduler.rng.fork();
        let Some(callee) = self.dial(to).filter(|_| caller.is_alive()) else {
            return pending().boxed();
        };
        // A KeepAlive that announces a move also reaches the process that the balancer chose
        // before.
        if matches!(&request, Request::KeepAlive(call) if call.leave_in_ms.is_some())
            && let Some(before) = caller.balanced.lock().get(to).and_then(|c| c.previous.clone())
        {
            self.send_copy(before, cell, request.clone(), Duration::ZERO);
        }
        let conditions = caller.network.conditions();
        let doubled = rng.chance(conditions.doubled);
        if doubled {
            self.send_copy(
                callee.clone(),
                cell,
                request.clone(),
                rng.duration_of_any_scale(conditions.max_delay),
            );
        }
        let (answer_to, answer) = oneshot::channel();
        tokio::spawn(Call { caller, callee, cell, request, rng }.run(answer_to));
        Box::pin(async move {
            match answer.await {
                // The copy of a doubled request may have arrived, even if the original did not.
                Ok(Err(broken)) => Err(ConnectionError { sent: broken.sent || doubled, ..broken }),
                Ok(Ok(Err(failure))) if doubled && failure.is_transient() => {
                    Err(ConnectionError { sent: true, cause: failure.message })
                }
                Ok(answer) => answer,
                Err(_) => pending().await,
            }
        })
    }
}

impl rimlock_transport::Network for ProcessEnv {
    fn call(&self, to: &Endpoint, cell: CellId, request: Request) -> Box<dyn PendingAnswer> {
        Box::new(self.start_call(to, cell, request))
    }

    fn exchange_datagram(
        &self,
        to: &Endpoint,
        datagram: Bytes,
    ) -> BoxFuture<'static, Option<Bytes>> {
        let scheduler = &self.process.scheduler;
        let Some(callee) = self.dial(to) else {
            return pending().boxed();
        };
        let send = || {
            datagrams::exchange(
                self.process.clone(),
                callee.clone(),
                datagram.clone(),
                scheduler.rng.fork(),
            )
        };
        if scheduler.rng.chance(self.process.network.conditions().doubled) {
            tokio::spawn(send());
        }
        let answer = tokio::spawn(send());
        Box::pin(async move {
            match answer.await {
                Ok(Some(answer)) => Some(answer),
                _ => pending().await,
            }
        })
    }

    fn redial(&self, to: &Endpoint) {
        if let Some(connection) = self.process.balanced.lock().get_mut(to) {
            connection.previous = connection.current.take().or(connection.previous.take());
        }
    }
}
