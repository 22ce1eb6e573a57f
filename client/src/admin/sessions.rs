//! The report of all sessions.

use std::{collections::BTreeMap, time::Duration};

use rimlock_proto::{
    time::from_ms,
    v1::{self, InspectRequest},
};

use super::inspect::{ask_masters, id_text, non_empty};
use crate::{Client, Result};

/// The report that [`sessions()`] returns.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sessions {
    /// The sessions, in order of their ids.
    pub sessions: Vec<SessionInfo>,
    /// What the report lacks, and why. This is empty if the report is complete.
    pub gaps: Vec<String>,
}

/// A session, and the process that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionInfo {
    /// The session's id, as [`Client::session_id`] returns it.
    pub id: String,
    /// The host name that the client gave.
    pub host: String,
    /// The client's process id on that host.
    pub pid: u32,
    /// The name in the client's certificate, if the cell uses TLS.
    pub principal: Option<String>,
    /// The address of the proxy that the client goes through, if it uses one.
    pub proxy: Option<String>,
    /// How long the session's lease has left, if the master or proxy that granted it has answered.
    pub lease_left: Option<Duration>,
    /// How many handles the masters keep for the session.
    pub handles: u32,
}

/// Lists every session of the cell, including those behind proxies.
pub async fn sessions(client: &Client) -> Result<Sessions> {
    let request = InspectRequest { sessions: true, ..InspectRequest::default() };
    let mut masters = ask_masters(client, &request).await?;
    let mut sessions = BTreeMap::<String, SessionInfo>::new();
    // A session appears once for each partition that it uses.
    let at_masters = masters.replies.iter().flat_map(|(_, reply)| &reply.sessions);
    for found in at_masters.map(SessionInfo::from_wire) {
        let session = sessions.entry(found.id.clone());
        let session = session.or_insert(SessionInfo { handles: 0, ..found.clone() });
        session.handles = session.handles.saturating_add(found.handles);
        session.lease_left = session.lease_left.into_iter().chain(found.lease_left).min();
    }
    // A proxy knows its clients best, but only the masters know their handles.
    let relay = masters.relay(client);
    for (proxy, reply) in relay.ask_proxies(masters.proxies(), &request, &mut masters.gaps).await {
        for mut found in reply.sessions.iter().map(SessionInfo::from_wire) {
            found.handles = sessions.get(&found.id).map_or(0, |known| known.handles);
            found.proxy = Some(proxy.clone());
            sessions.insert(found.id.clone(), found);
        }
    }
    Ok(Sessions { sessions: sessions.into_values().collect(), gaps: masters.gaps })
}

impl SessionInfo {
    pub(super) fn from_wire(session: &v1::SessionInfo) -> Self {
        let identity = session.identity.clone().unwrap_or_default();
        Self {
            id: id_text(&session.id),
            host: identity.host,
            pid: identity.pid,
            principal: non_empty(identity.principal),
            proxy: non_empty(session.proxy.clone()),
            lease_left: session.lease_left_ms.map(from_ms),
            handles: session.handles,
        }
    }
}
