//! One call over TCP, from the caller to the callee and back, with all that can go wrong on the
//! way.

use std::{future::pending, sync::Arc};

use rimlock_proto::{CellId, Outcome, Request};
use rimlock_transport::{Answer, ConnectionError};
use tokio::sync::oneshot;

use crate::{
    interceptor::Message,
    process::{Crash, Process},
    rng::SeededRng,
    stream::CallStream,
};

/// The probability that a caller's connection is reset when one of its messages is lost.
const RESET_ON_LOSS: f64 = 0.5;
/// A caller's hang-up is lost this many times as often as a message.
const HANG_UP_LOSS_FACTOR: f64 = 10.0;

/// One call. Each call has its own generator, so the order in which calls wake changes no draw.
pub(crate) struct Call {
    pub caller: Arc<Process>,
    pub callee: Arc<Process>,
    pub cell: CellId,
    pub request: Request,
    pub stream: Arc<CallStream>,
    pub rng: SeededRng,
}

impl Call {
    /// Makes the call, and gives the caller the answer once the caller has read it.
    pub async fn run(self, mut answer_to: oneshot::Sender<Answer>) {
        let Some(answer) = self.exchange(&mut answer_to).await else {
            // The caller hears nothing, for as long as it cares to wait.
            return answer_to.closed().await;
        };
        let _place = self.caller.handle_own_call(&self.request, &self.rng).await;
        if let Ok(outcome) = &answer {
            self.stream.answered(self.caller.local_time());
            self.caller.scheduler.trace(format_args!("{}", self.message(Some(outcome))));
        }
        let _ = answer_to.send(answer);
    }

    fn message<'a>(&'a self, answer: Option<&'a Outcome>) -> Message<'a> {
        let caller = self.caller.name();
        let callee = self.callee.name();
        Message { caller, callee, request: &self.request, answer }
    }

    /// Delivers the request and carries the answer back. Returns `None` if the caller hears
    /// nothing.
    pub async fn exchange(&self, answer_to: &mut oneshot::Sender<Answer>) -> Option<Answer> {
        let Self { caller, callee, rng, .. } = self;
        let scheduler = &self.caller.scheduler;
        let broken =
            |sent, cause: &str| Some(Err(ConnectionError { sent, cause: cause.to_owned() }));
        let reset = || broken(true, "the connection was reset");
        let lost = || if rng.chance(RESET_ON_LOSS) { reset() } else { None };
        caller.handle_own_call(&self.request, rng).await;
        if !self.travel(self.message(None)).await {
            return lost();
        }
        let closed = || scheduler.until(|| callee.crash() == Some(Crash::Closed));
        // A sweep that the message's place ends goes on only once this task has begun the call.
        let backend = tokio::select! {
            biased;
            _ = callee.handle_message(rng) => callee.backend.lock().clone(),
            () = closed() => None,
        };
        let Some(backend) = backend else {
            self.cross(callee, caller).await;
            return broken(false, "the connection was refused");
        };
        scheduler.trace(format_args!("{}", self.message(None)));
        let hung_up = async {
            tokio::select! {
                biased;
                () = answer_to.closed() => {}
                () = scheduler.until(|| caller.crash() == Some(Crash::Closed)) => {}
            }
            if rng.chance((caller.network.conditions().lost * HANG_UP_LOSS_FACTOR).min(1.0)) {
                pending::<()>().await;
            }
            self.cross(caller, callee).await;
            callee.handle_message(rng).await;
        };
        let known_as = caller.as_caller();
        let outcome = tokio::select! {
            biased;
            () = scheduler.until(|| callee.crash().is_some()) => None,
            outcome = backend.call_as(&known_as, self.cell, self.request.clone()) => Some(outcome),
            () = hung_up => return None,
        };
        let written = async {
            let outcome = outcome?;
            tokio::select! {
                biased;
                _ = callee.handle_message(rng) => Some(outcome),
                () = scheduler.until(|| callee.crash().is_some()) => None,
            }
        };
        let Some(outcome) = written.await else {
            closed().await;
            self.cross(callee, caller).await;
            return reset();
        };
        if self.travel(self.message(Some(&outcome))).await { Some(Ok(outcome)) } else { lost() }
    }

    /// Carries a message past the interceptors and the faults. Returns whether the message arrives.
    async fn travel(&self, message: Message<'_>) -> bool {
        let scheduler = &self.caller.scheduler;
        let rng = &self.rng;
        let conditions = self.caller.network.conditions();
        if let Some(interceptor) = self.caller.network.catcher_of(&message) {
            scheduler.trace(format_args!("caught: {message}"));
            scheduler.changed.raise();
            self.stream.stall();
            interceptor.hold().await;
        }
        if rng.chance(conditions.late) {
            self.stream.stall();
            scheduler.sleep(rng.duration_of_any_scale(conditions.max_delay)).await;
        }
        match message.answer {
            None => self.cross(&self.caller, &self.callee).await,
            Some(_) => self.cross(&self.callee, &self.caller).await,
        }
        let lost = rng.chance(conditions.lost);
        if lost {
            scheduler.trace(format_args!("lost: {message}"));
            self.stream.stall();
        } else {
            self.stream.resume();
        }
        !lost
    }

    /// Takes the time of one crossing. As with TCP, a cut only delays the crossing until it is
    /// healed.
    async fn cross(&self, from: &Process, to: &Process) {
        from.scheduler.until(|| from.network.is_open(from.name(), to.name())).await;
        from.scheduler.sleep(from.network.latency(&self.rng)).await;
    }
}
