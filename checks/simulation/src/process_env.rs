//! The clock and the network that the code under test sees, as traits of `rimlock_transport`.

use std::{
    future::pending,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use rimlock_proto::{CellId, Endpoint, Request, time::Time, v1::GetCellRequest};
use rimlock_transport::{Answer, Clock, ConnectionError, Env, PendingAnswer, TimeSource};
use tokio::sync::oneshot;

use crate::{
    call::Call,
    datagrams,
    process::{Crash, Process},
    stream::{CallStream, Streams},
};

/// As in the real pool, a connection is not redialled until it is this old.
const MIN_CONNECTION_AGE: Duration = Duration::from_secs(1);

impl Process {
    /// The clock, network and random seed for code that runs in this process. All that code shares
    /// them, as clients do that share their `Connections`.
    pub fn env(self: &Arc<Self>) -> Env {
        let create = || {
            let view = Arc::new(ProcessEnv { process: self.clone() });
            Env::simulated(Clock::new(view.clone()), view, self.backlog.clone(), self.rng.number())
        };
        self.env.lock().get_or_insert_with(create).clone()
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
            // A timer takes no time, but its task runs after those that were woken before it.
            process.cpu.work(0).await;
            process.running(&process.rng).await;
        })
    }
}

/// A call that has been sent.
struct InFlight {
    answer: BoxFuture<'static, Answer>,
    caller: Arc<Process>,
    stream: Arc<CallStream>,
}

impl Future for InFlight {
    type Output = Answer;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        self.answer.poll_unpin(cx)
    }
}

impl PendingAnswer for InFlight {
    fn last_heard(&self) -> Option<Duration> {
        self.stream.last_heard(self.caller.local_time()).filter(|_| self.caller.table.protected)
    }
}

impl ProcessEnv {
    /// Sends a copy of a request, whose answer nobody gets.
    fn send_copy(&self, callee: Arc<Process>, cell: CellId, request: Request, after: Duration) {
        let caller = self.process.clone();
        let rng = self.process.scheduler.rng.fork();
        tokio::spawn(async move {
            caller.scheduler.sleep(after).await;
            let stream = Arc::default();
            Call { caller, callee, cell, request, stream, rng }
                .exchange(&mut oneshot::channel().0)
                .await;
        });
    }

    /// Finds the process that a new connection to `to` leads to.
    fn connect(&self, to: &Endpoint) -> Option<Arc<Process>> {
        let Process { scheduler, network, table, .. } = &*self.process;
        match network.behind_balancer(to.host()) {
            Some(behind) => table.find(scheduler.rng.pick::<String>(&behind)),
            None => table.find(to.host()),
        }
    }

    /// Finds the process at `to`. A connection through a load balancer stays with one process until
    /// the connection closes or is redialled.
    fn dial(&self, to: &Endpoint) -> Option<Arc<Process>> {
        let Process { scheduler, network, table, connections, .. } = &*self.process;
        let mut connections = connections.lock();
        let connection = connections.entry(to.clone()).or_default();
        let open = connection.current.as_ref().filter(|to| to.crash() != Some(Crash::Closed));
        let callee = match (network.behind_balancer(to.host()), open) {
            (None, _) => table.find(to.host())?,
            (Some(_), Some(open)) => open.clone(),
            (Some(_), None) => match connection.answering.take() {
                Some((callee, at)) if scheduler.now() < at + MIN_CONNECTION_AGE => callee,
                _ => self.connect(to)?,
            },
        };
        if !open.is_some_and(|open| Arc::ptr_eq(open, &callee)) {
            connection.current = Some(callee.clone());
            connection.dialled = scheduler.now();
            connection.streams = Streams::default();
        }
        Some(callee)
    }

    fn start_call(&self, to: &Endpoint, cell: CellId, request: Request) -> InFlight {
        let caller = self.process.clone();
        let rng = self.process.scheduler.rng.fork();
        let Some(callee) = self.dial(to).filter(|_| caller.is_alive()) else {
            return InFlight { answer: pending().boxed(), caller, stream: Arc::default() };
        };
        let stream = Arc::new(caller.connections.lock()[to].streams.for_call(&request));
        // A KeepAlive that announces a move also reaches the process that the balancer chose
        // before.
        if matches!(&request, Request::KeepAlive(call) if call.leave_in_ms.is_some())
            && caller.network.behind_balancer(to.host()).is_some()
            && let Some(before) = caller.connections.lock()[to].previous.clone()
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
        let call =
            Call { caller: caller.clone(), callee, cell, request, stream: stream.clone(), rng };
        tokio::spawn(call.run(answer_to));
        let answer = Box::pin(async move {
            match answer.await {
                // The copy of a doubled request may have arrived, even if the original did not.
                Ok(Err(broken)) => Err(ConnectionError { sent: broken.sent || doubled, ..broken }),
                Ok(Ok(Err(failure))) if doubled && failure.is_transient() => {
                    Err(ConnectionError { sent: true, cause: failure.message })
                }
                Ok(answer) => answer,
                Err(_) => pending().await,
            }
        });
        InFlight { answer, caller, stream }
    }
}

impl rimlock_transport::Network for ProcessEnv {
    fn call(&self, to: &Endpoint, cell: CellId, request: Request) -> Box<dyn PendingAnswer> {
        Box::new(self.start_call(to, cell, request))
    }

    fn probe(&self, to: &Endpoint, cell: CellId) -> BoxFuture<'static, Answer> {
        let caller = self.process.clone();
        let Some(callee) = self.connect(to).filter(|_| caller.is_alive()) else {
            return pending().boxed();
        };
        let request = Request::GetCell(GetCellRequest::default());
        // A probe that skips the callee's queue overtakes every late call, which is then given up.
        if !caller.table.protected
            && let Some(backend) = callee.backend.lock().clone().filter(|_| callee.is_running())
        {
            return backend.call(cell, request).map(Ok).boxed();
        }
        let (answer_to, answer) = oneshot::channel();
        let call = Call {
            caller: caller.clone(),
            callee: callee.clone(),
            cell,
            request,
            stream: Arc::default(),
            rng: caller.scheduler.rng.fork(),
        };
        tokio::spawn(call.run(answer_to));
        let to = to.clone();
        Box::pin(async move {
            let Ok(answer) = answer.await else { return pending().await };
            if matches!(answer, Ok(Ok(_))) {
                let answering = Some((callee, caller.scheduler.now()));
                caller.connections.lock().entry(to).or_default().answering = answering;
            }
            answer
        })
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
        if let Some(connection) = self.process.connections.lock().get_mut(to)
            && self.process.scheduler.now() >= connection.dialled + MIN_CONNECTION_AGE
        {
            connection.previous = connection.current.take().or(connection.previous.take());
        }
    }
}
