//! Calls that bind and end sessions, and the search for sessions that no proxy carries.

use std::collections::BTreeSet;

use rimlock_proto::{
    CarrierId, Code, Failure, JoinNumber, Reply, Request, SessionId, time::Time, v1::UnusedSession,
};

use super::{Now, Reign};
use crate::{
    log::{Attach, Unbind, command::What},
    state::{Applied, Session, State},
};

/// Sessions that may have made no change yet.
///
/// A copy of a first `Attach` can arrive after its session has ended, and then makes a record that
/// nobody will use or end. Only the proxy can tell that from a new session, so it is asked.
pub(super) struct Unused {
    joins: BTreeSet<JoinNumber>,
    ask_at: Time,
}

impl Unused {
    pub fn new(state: &State) -> Self {
        let joins = state.live_sessions().map(|(_, join)| join);
        let unused = joins.filter(|&join| state.session(join).is_some_and(Session::is_unused));
        Self { joins: unused.collect(), ask_at: Time::ZERO }
    }
}

impl Reign {
    /// A proxy's `Attach` has applied.
    pub(super) fn proxy_attached(&mut self, applied: &Applied) {
        if let Applied::Answer(Ok(Reply::Attach(reply))) = applied {
            self.unused.joins.insert(JoinNumber(reply.join));
        }
    }

    /// Names each unused session to its proxy, once a lease, until it is used or has ended.
    pub(super) fn tick_sessions(&mut self, now: Now<'_>) {
        if now.time < self.unused.ask_at {
            return;
        }
        self.unused.ask_at = now.time + self.settings.leases.default;
        self.unused.joins.retain(|&join| {
            let Some(session) = now.state.session(join).filter(|session| session.is_unused())
            else {
                return false;
            };
            if let Some(carrier) = session.carrier() {
                let unused = UnusedSession {
                    session: session.id().to_bytes(),
                    join: join.0,
                    moves: session.moves,
                };
                self.grantor.name_unused(carrier, unused);
            }
            true
        });
    }

    pub(super) fn session_command(&mut self, request: Request) -> Result<What, Failure> {
        match request {
            Request::Attach(attach) => {
                let binding = attach.binding.unwrap_or_default();
                Ok(What::Attach(Attach {
                    carrier: self.proxy_with(&binding.carrier_secret)?.session().to_bytes(),
                    session: SessionId::from_bytes(&binding.session)?.to_bytes(),
                    join: attach.join,
                    moves: binding.moves,
                    identity: attach.identity,
                }))
            }
            Request::EndSession(end) => {
                let Some(binding) = end.lapsed else {
                    return Ok(What::CloseSession(SessionId::of(&end.secret)?.to_bytes()));
                };
                // The client may have been moving while there was no master to tell.
                if end.epoch != self.epoch.0 {
                    return Err(Failure::new(
                        Code::Superseded,
                        "that was decided in another epoch",
                    ));
                }
                let carrier = CarrierId::of(&binding.carrier_secret)?.session().to_bytes();
                Ok(What::Unbind(Unbind {
                    carrier,
                    join: end.join,
                    moves: binding.moves,
                    fail_unless_expiry: end.fail_unless_expiry,
                }))
            }
            Request::Evict(evict) => {
                Ok(What::Evict(SessionId::from_bytes(&evict.session)?.to_bytes()))
            }
            _ => Err(Failure::invalid("a master does not serve that call")),
        }
    }

    fn proxy_with(&mut self, secret: &[u8]) -> Result<CarrierId, Failure> {
        let id = CarrierId::of(secret)?;
        match self.grantor.find(id) {
            Some((_, lessee)) if lessee.is_proxy() => Ok(id),
            Some(_) => Err(Failure::new(Code::Denied, "only a proxy may attach a session")),
            None => Err(Failure::unavailable("the proxy has not checked in")),
        }
    }
}
