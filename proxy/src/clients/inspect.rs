//! Reports a proxy's clients, and the changes that they hold up, to an admin.

use std::collections::BTreeMap;

use rimlock_partition_map::Path;
use rimlock_proto::{
    Failure, SessionId,
    limits::PAGE_KEYS,
    time::{Time, to_ms},
    v1::{InspectReply, InspectRequest, SessionInfo},
};

use super::state::Clients;

/// The most sessions in one reply.
const PAGE_SESSIONS: usize = 2 * PAGE_KEYS;

impl Clients {
    /// Answers `request` for the proxy that clients reach at `address`.
    pub fn inspect(
        &self,
        now: Time,
        address: &str,
        request: &InspectRequest,
    ) -> Result<InspectReply, Failure> {
        let under =
            if request.path.is_empty() { Path::root() } else { Path::parse(&request.path)? };
        let mut reply =
            InspectReply { traffic: Some(self.metrics.traffic()), ..InspectReply::default() };
        if request.sessions {
            // The request for the first page names no session.
            let after = SessionId::from_bytes(&request.after_session).ok();
            let mut clients = BTreeMap::new();
            for (_, carrier) in self.grantor.carriers() {
                let session = carrier.id.session();
                if carrier.is_present() && after.is_none_or(|after| session > after) {
                    clients.insert(session, carrier);
                }
            }
            reply.more_sessions = clients.len() > PAGE_SESSIONS;
            for (session, carrier) in clients.into_iter().take(PAGE_SESSIONS) {
                reply.sessions.push(SessionInfo {
                    id: session.to_bytes(),
                    identity: Some(carrier.identity.clone()),
                    proxy: address.to_owned(),
                    lease_left_ms: Some(to_ms(carrier.deadline - now)),
                    handles: 0,
                });
            }
        }
        if request.locks {
            reply.delays = self.grantor.delays(now, &under);
        }
        Ok(reply)
    }
}
