//! The events of a session, for any number of readers that each go at their own pace.
//!
//! The source keeps a summary in place of a queue. Each reader remembers the summary that it last
//! saw, and reports the difference. So a slow reader costs no memory, and still hears of the last
//! state.

use std::{mem::replace, sync::Arc};

use parking_lot::Mutex;
use rimlock_transport::Signal;

/// Something that has happened to a client's session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionEvent {
    /// A lease has run out without being renewed. The session's locks may pass to others, and the
    /// cache does not answer for that lease's partition.
    Jeopardy,
    /// The jeopardy is over, and the session has lost nothing.
    Safe,
    /// The session is lost, with its locks and ephemeral nodes. This is the last event.
    Expired,
    /// A partition has a new master. The library has dealt with that, and you need do nothing.
    FailedOver,
}

/// The state of a session, as far as its events show it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Condition {
    #[default]
    Safe,
    Jeopardy,
    Expired,
    Closed,
}

impl Condition {
    pub fn is_final(self) -> bool {
        matches!(self, Self::Expired | Self::Closed)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Summary {
    condition: Condition,
    /// How often the session has gone into jeopardy.
    jeopardies: u64,
    fail_overs: u64,
}

/// Where a client's sessions publish their events.
#[derive(Debug, Default)]
pub(crate) struct SessionEventSource {
    summary: Mutex<Summary>,
    /// Raised when the summary changes.
    pub changed: Signal,
}

impl SessionEventSource {
    /// Records the session's condition, unless it has already expired or been closed.
    pub fn publish(&self, condition: Condition, new_fail_overs: u64) {
        let mut summary = self.summary.lock();
        if summary.condition.is_final() || (summary.condition == condition && new_fail_overs == 0) {
            return;
        }
        if summary.condition == Condition::Safe && condition == Condition::Jeopardy {
            summary.jeopardies += 1;
        }
        summary.fail_overs += new_fail_overs;
        summary.condition = condition;
        self.changed.raise();
    }
}

/// A reader of the events of a client's session.
/// [`Client::session_events`](crate::Client::session_events) creates one.
#[derive(Debug)]
pub struct SessionEvents {
    pub(crate) source: Arc<SessionEventSource>,
    /// The summary as far as this reader has reported it.
    seen: Summary,
}

impl SessionEvents {
    pub(crate) fn new(source: Arc<SessionEventSource>) -> Self {
        let latest = *source.summary.lock();
        let mut seen = Summary { condition: Condition::Safe, ..latest };
        // A jeopardy that is still going on is reported as the first event.
        if latest.condition == Condition::Jeopardy {
            seen.jeopardies -= 1;
        }
        Self { source, seen }
    }

    /// Waits for the next event. Returns `None` after [`SessionEvent::Expired`], or once the client
    /// has been closed.
    ///
    /// Events that come while nobody is waiting are merged: several jeopardies are reported as one.
    /// Dropping the future loses no event.
    pub async fn next(&mut self) -> Option<SessionEvent> {
        let source = self.source.clone();
        let event_or_end = || {
            let event = self.take();
            (event.is_some() || self.seen.condition.is_final()).then_some(event)
        };
        source.changed.wait_for(event_or_end).await
    }

    /// Returns the next event that has not been reported, if there is one.
    pub(crate) fn take(&mut self) -> Option<SessionEvent> {
        let latest = *self.source.summary.lock();
        let seen = &mut self.seen;
        let has_new_jeopardy = replace(&mut seen.jeopardies, latest.jeopardies) < latest.jeopardies;
        if has_new_jeopardy && seen.condition == Condition::Safe {
            seen.condition = Condition::Jeopardy;
            return Some(SessionEvent::Jeopardy);
        }
        if replace(&mut seen.fail_overs, latest.fail_overs) < latest.fail_overs {
            return Some(SessionEvent::FailedOver);
        }
        match (replace(&mut seen.condition, latest.condition), latest.condition) {
            (Condition::Jeopardy, Condition::Safe) => Some(SessionEvent::Safe),
            (Condition::Safe | Condition::Jeopardy, Condition::Expired) => {
                Some(SessionEvent::Expired)
            }
            _ => None,
        }
    }
}
