//! The search for sessions that are bound to a proxy which does not carry them.
//!
//! A copy of a first `Attach` can arrive after its session has ended, and then makes a record that
//! nobody will use or end. Only the proxy can tell such a record from a new session. So once a
//! lease, each session that has made no change is named to its proxy.

use std::{collections::BTreeSet, time::Duration};

use rimlock_proto::{JoinNumber, Reply, time::Time, v1::UnusedSession};

use super::context::Context;
use crate::state::{Applied, Session, State};

pub(super) struct UnusedSessions {
    /// The sessions that had made no change when they were last looked at.
    joins: BTreeSet<JoinNumber>,
    ask_every: Duration,
    ask_at: Time,
}

impl UnusedSessions {
    pub fn new(state: &State, ask_every: Duration) -> Self {
        let joins = state.live_sessions().map(|(_, join)| join);
        let unused = joins.filter(|&join| state.session(join).is_some_and(Session::is_unused));
        Self { joins: unused.collect(), ask_every, ask_at: Time::ZERO }
    }

    /// Takes note of the result of a proxy's `Attach`.
    pub fn attached(&mut self, result: &Applied) {
        if let Applied::Answer(Ok(Reply::Attach(reply))) = result {
            self.joins.insert(JoinNumber(reply.join));
        }
    }

    /// Names each unused session to its proxy if that is due, and forgets those that are in use or
    /// have ended.
    pub fn tick(&mut self, cx: &mut Context<'_>) {
        if cx.time < self.ask_at {
            return;
        }
        self.ask_at = cx.time + self.ask_every;
        self.joins.retain(|&join| {
            let Some(session) = cx.state.session(join).filter(|session| session.is_unused()) else {
                return false;
            };
            if let Some(carrier) = session.carrier() {
                let unused = UnusedSession {
                    session: session.id().to_bytes(),
                    join: join.0,
                    moves: session.moves,
                };
                cx.grantor.notify_unused(carrier, unused);
            }
            true
        });
    }
}
