//! Reports a proxy's clients, and the changes that they hold up, to an admin.

use std::collections::BTreeMap;

use rimlock_partition_map::Path;
use rimlock_proto::{
    Failure, SessionId,
    limits::PAGE_KEYS,
    time::{Time, to_ms},
    v1::{DelayInfo, InspectReply, InspectRequest, SessionInfo},
};

use super::state::Clients;

/// The most sessions in one reply.
const PAGE_SESSIONS: usize = 2 * PAGE_KEYS;

/// The answer to one `Inspect`, to which each shard adds its part.
pub(crate) struct Inspection<'a> {
    request: &'a InspectRequest,
    under: Path,
    /// The first sessions of the page, and one more if there is one.
    sessions: BTreeMap<SessionId, SessionInfo>,
    delays: Vec<DelayInfo>,
}

impl<'a> Inspection<'a> {
    pub fn new(request: &'a InspectRequest) -> Result<Self, Failure> {
        let under =
            if request.path.is_empty() { Path::root() } else { Path::parse(&request.path)? };
        Ok(Self { request, under, sessions: BTreeMap::new(), delays: Vec::new() })
    }

    pub fn add(&mut self, now: Time, clients: &Clients) {
        if self.request.sessions {
            self.add_sessions(now, clients);
        }
        if self.request.locks {
            self.delays.extend(clients.grantor.delays(now, &self.under));
            self.delays.truncate(PAGE_KEYS);
        }
    }

    fn add_sessions(&mut self, now: Time, clients: &Clients) {
        // The request for the first page names no session.
        let after = SessionId::from_bytes(&self.request.after_session).ok();
        for (_, carrier) in clients.grantor.carriers() {
            let session = carrier.id.session();
            let is_past_page = self.sessions.len() > PAGE_SESSIONS
                && self.sessions.last_key_value().is_some_and(|(&last, _)| session > last);
            if !carrier.is_present() || Some(session) <= after || is_past_page {
                continue;
            }
            let info = SessionInfo {
                id: session.to_bytes(),
                identity: Some(carrier.identity.clone()),
                proxy: self.request.proxy_address.clone(),
                lease_left_ms: Some(to_ms(carrier.deadline - now)),
                handles: 0,
            };
            self.sessions.insert(session, info);
            if self.sessions.len() > PAGE_SESSIONS + 1 {
                self.sessions.pop_last();
            }
        }
    }

    pub fn into_reply(self) -> InspectReply {
        InspectReply {
            more_sessions: self.sessions.len() > PAGE_SESSIONS,
            sessions: self.sessions.into_values().take(PAGE_SESSIONS).collect(),
            delays: self.delays,
            ..InspectReply::default()
        }
    }
}
