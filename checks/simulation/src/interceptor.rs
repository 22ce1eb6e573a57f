//! Lets a script hold back chosen messages, and so decide who wins a race.

use std::{fmt, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_proto::{Outcome, Request};

use crate::scheduler::Scheduler;

/// A request on its way to the callee, or its answer on the way back.
pub struct Message<'a> {
    /// The name of the process that made the call.
    pub caller: &'a str,
    /// The name of the process that serves the call.
    pub callee: &'a str,
    /// The call's request, whichever way the message goes.
    pub request: &'a Request,
    /// The call's outcome, if the message is an answer.
    pub answer: Option<&'a Outcome>,
}

impl fmt::Display for Message<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { caller, callee, request, answer } = self;
        match answer {
            None => write!(f, "{caller} -> {callee} {request:?}"),
            Some(answer) => write!(f, "{caller} <- {callee} {answer:?}"),
        }
    }
}

type Filter = Box<dyn FnMut(&Message<'_>) -> bool + Send>;

/// Holds back the messages that a filter picks. [`Network::intercept`](crate::Network::intercept)
/// makes one.
pub struct Interceptor {
    scheduler: Arc<Scheduler>,
    state: Mutex<InterceptorState>,
}

struct InterceptorState {
    /// Absent once the interceptor has stopped catching.
    filter: Option<Filter>,
    caught: usize,
    /// How long each message is held. Without a delay, messages are held until the release.
    delay: Option<Duration>,
    released: bool,
}

impl Interceptor {
    pub(crate) fn new(scheduler: Arc<Scheduler>, filter: Filter) -> Self {
        let state =
            InterceptorState { filter: Some(filter), caught: 0, delay: None, released: false };
        Self { scheduler, state: Mutex::new(state) }
    }

    /// How many messages have been caught.
    pub fn count(&self) -> usize {
        self.state.lock().caught
    }

    /// Waits until at least one message has been caught.
    pub async fn wait_for_message(&self) {
        self.scheduler.until(|| self.count() > 0).await;
    }

    /// Lets each message that is caught from here on go after `span`.
    pub fn delay(&self, span: Duration) {
        self.state.lock().delay = Some(span);
    }

    /// Stops catching. The messages already caught stay held, and so are lost unless released.
    pub fn stop_catching(&self) {
        self.state.lock().filter = None;
    }

    /// Stops catching, and sends the held messages on their way.
    pub fn release(&self) {
        self.stop_catching();
        self.state.lock().released = true;
        self.scheduler.changed.raise();
    }

    /// Waits until a message that was caught may go on.
    pub(crate) async fn hold(&self) {
        let delay = self.state.lock().delay;
        let released = self.scheduler.until(|| self.state.lock().released);
        match delay {
            Some(delay) => drop(self.scheduler.within(delay, released).await),
            None => released.await,
        }
    }

    pub(crate) fn catches(&self, message: &Message<'_>) -> bool {
        let mut state = self.state.lock();
        let caught = state.filter.as_mut().is_some_and(|filter| filter(message));
        state.caught += usize::from(caught);
        caught
    }
}
