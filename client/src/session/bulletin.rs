//! The news of a session, for any number of readers at their own pace.

use std::sync::Arc;

use parking_lot::Mutex;
use rimlock_transport::Signal;

use super::Status;

/// Something that happened to a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionEvent {
    /// A lease has run out. Cached reads stop, and locks may be lost.
    Jeopardy,
    /// The leases run again, and nothing was lost.
    Safe,
    /// The session is lost, with its locks and ephemeral nodes.
    Expired,
    /// A partition has a new master. Nothing needs doing.
    FailedOver,
}

/// Counts in place of a queue, so a slow reader costs nothing and still hears of the last state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Tally {
    status: Status,
    expired: bool,
    jeopardies: u64,
    fail_overs: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Bulletin {
    tally: Mutex<Tally>,
    pub changed: Signal,
}

impl Bulletin {
    pub fn post(&self, status: Status, expired: bool, new_fail_overs: u64) {
        let mut tally = self.tally.lock();
        let before = *tally;
        if tally.status != Status::Lost {
            tally.jeopardies +=
                u64::from(status == Status::Jeopardy && tally.status == Status::Safe);
            tally.fail_overs += new_fail_overs;
            (tally.status, tally.expired) = (status, expired);
        }
        if *tally != before {
            self.changed.raise();
        }
    }
}

/// The events of a client's session. Made by [`Client::session_events`](crate::Client::session_events).
#[derive(Debug)]
pub struct SessionEvents {
    pub(crate) bulletin: Arc<Bulletin>,
    seen: Tally,
}

impl SessionEvents {
    pub(crate) fn new(bulletin: Arc<Bulletin>) -> Self {
        let now = *bulletin.tally.lock();
        let jeopardies = now.jeopardies - u64::from(now.status == Status::Jeopardy);
        Self {
            bulletin,
            seen: Tally { jeopardies, fail_overs: now.fail_overs, ..Tally::default() },
        }
    }

    /// The next event, or `None` once the session has expired or the client is closed.
    ///
    /// Events that came while nobody asked are merged. Dropping the future loses none.
    pub async fn next(&mut self) -> Option<SessionEvent> {
        let bulletin = self.bulletin.clone();
        let next = || match self.take() {
            None if self.seen.status != Status::Lost => None,
            event => Some(event),
        };
        bulletin.changed.wait_for(next).await
    }

    pub(crate) fn take(&mut self) -> Option<SessionEvent> {
        let (now, seen) = (*self.bulletin.tally.lock(), &mut self.seen);
        if std::mem::replace(&mut seen.jeopardies, now.jeopardies) < now.jeopardies
            && seen.status == Status::Safe
        {
            seen.status = Status::Jeopardy;
            return Some(SessionEvent::Jeopardy);
        }
        if std::mem::replace(&mut seen.fail_overs, now.fail_overs) < now.fail_overs {
            return Some(SessionEvent::FailedOver);
        }
        match (std::mem::replace(&mut seen.status, now.status), now.status) {
            (Status::Jeopardy, Status::Safe) => Some(SessionEvent::Safe),
            (Status::Safe | Status::Jeopardy, Status::Lost) if now.expired => {
                Some(SessionEvent::Expired)
            }
            _ => None,
        }
    }
}
