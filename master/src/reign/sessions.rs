//! Calls that bind and end sessions.

use rimlock_proto::{CarrierId, Code, Failure, Request, SessionId};

use super::Reign;
use crate::log::{Attach, Unbind, command::What};

impl Reign {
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
                Ok(What::Unbind(Unbind { carrier, join: end.join, moves: binding.moves }))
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
