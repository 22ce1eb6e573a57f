//! The report of locks, and of the silent cachers that are holding up changes.

use std::{collections::BTreeMap, time::Duration};

use rimlock_proto::{
    Request, SessionId,
    time::from_ms,
    v1::{self, InspectReply, InspectRequest},
};

use super::{
    SessionInfo,
    inspect::{Relay, ask_masters, id_text, non_empty, note_silent_proxy},
};
use crate::{Client, Mode, Result, arguments::parse_path};

/// The most sessions whose leases one report asks proxies for. Each may cost a call.
const MAX_LEASE_LOOKUPS: usize = 256;

/// The report that [`locks()`] returns.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Locks {
    /// The locks that are held, awaited or in lock-delay, in order of their paths.
    pub locks: Vec<LockInfo>,
    /// The clients and proxies that changes are waiting for.
    pub delays: Vec<Delay>,
    /// What the report lacks, and why. This is empty if the report is complete.
    pub gaps: Vec<String>,
}

/// A lock that is held, awaited or in lock-delay.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockInfo {
    /// The path of the lock's node.
    pub path: String,
    /// The mode in which the lock is held, or `None` if nobody holds it.
    pub mode: Option<Mode>,
    /// The node's [lock generation](crate::Stat::lock_generation).
    pub generation: u64,
    /// The sessions that hold the lock.
    pub holders: Vec<SessionInfo>,
    /// The first hundred sessions that wait for the lock, in order of arrival.
    pub waiters: Vec<SessionInfo>,
    /// How many wait for the lock in all.
    pub waiting: u32,
    /// How much longer the lock stays unavailable because its last holder's session was lost.
    pub lock_delay_left: Duration,
}

/// A client or a proxy that is holding up a change, because it may have the node cached and has not
/// acknowledged the invalidation.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delay {
    /// The node or directory whose changes are waiting.
    pub path: String,
    /// The id of the client's session, or of the proxy.
    pub id: String,
    /// The host name of the client or proxy.
    pub host: String,
    /// The process id on that host.
    pub pid: u32,
    /// The name in the certificate of the client or proxy, if the cell uses TLS.
    pub principal: Option<String>,
    /// For a client, the address of the proxy that it goes through. For a proxy, its own address.
    pub proxy: Option<String>,
    /// Whether this is a proxy that has not named a client of its own as the cause.
    pub is_proxy: bool,
    /// How long it is until the change goes ahead without the acknowledgement.
    pub left: Duration,
}

/// Lists the locks at and under `path`, and whoever is holding up a change there.
pub async fn locks(client: &Client, path: &str) -> Result<Locks> {
    let path = parse_path(path)?.to_string();
    let request = InspectRequest { path, locks: true, ..InspectRequest::default() };
    let masters = ask_masters(client, &request).await?;
    let relay = masters.relay(client);
    let mut report = Locks { gaps: masters.gaps, ..Locks::default() };
    for (partition, reply) in &masters.replies {
        report.locks.extend(reply.locks.iter().map(LockInfo::from_wire));
        if reply.more_locks {
            report.gaps.push(format!("partition {partition} has more locks: give a longer path"));
        }
        report.delays.extend(reply.delays.iter().map(Delay::from_wire));
    }
    let delaying = report.delays.iter().filter_map(|delay| delay.proxy.clone()).collect();
    for (proxy, reply) in relay.ask_proxies(delaying, &request, &mut report.gaps).await {
        for mut delay in reply.delays.iter().map(Delay::from_wire) {
            delay.proxy = Some(proxy.clone());
            // The proxy is only waiting for this client, so the client replaces it in the report.
            report.delays.retain(|known| {
                !(known.is_proxy && known.proxy == delay.proxy && known.path == delay.path)
            });
            report.delays.push(delay);
        }
    }
    report.locks.sort_by(|a, b| a.path.cmp(&b.path));
    // Of the delays that one cacher causes on one path, only the longest is kept.
    report
        .delays
        .sort_by(|a, b| a.path.cmp(&b.path).then(a.id.cmp(&b.id)).then(b.left.cmp(&a.left)));
    report.delays.dedup_by(|a, b| a.path == b.path && a.id == b.id);
    add_leases(relay, &mut report).await;
    Ok(report)
}

/// A session whose lease is known only to its proxy.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct LeaseLookup {
    proxy: String,
    session: SessionId,
}

impl LeaseLookup {
    fn of(session: &SessionInfo) -> Option<Self> {
        // A malformed id is shown as 0, and names no session.
        let id = u128::from_str_radix(&session.id, 16).ok().filter(|&id| id != 0)?;
        Some(Self { proxy: session.proxy.clone()?, session: SessionId(id) })
    }

    /// Asks for the page of the proxy's sessions that starts with this session.
    fn request(&self, relay: Relay<'_>) -> Request {
        Request::Inspect(InspectRequest {
            partition: relay.partition.0,
            sessions: true,
            after_session: SessionId(self.session.0 - 1).to_bytes(),
            proxy_address: self.proxy.clone(),
            ..InspectRequest::default()
        })
    }
}

/// Fills in how long the leases of the holders and waiters behind proxies have left.
async fn add_leases(relay: Relay<'_>, report: &mut Locks) {
    let Locks { locks, gaps, .. } = report;
    let sessions = locks.iter().flat_map(|lock| lock.holders.iter().chain(&lock.waiters));
    let mut lookups = Vec::from_iter(sessions.filter_map(LeaseLookup::of).take(MAX_LEASE_LOOKUPS));
    lookups.sort();
    let mut leases = BTreeMap::new();
    for at_one_proxy in lookups.chunk_by(|a, b| a.proxy == b.proxy) {
        for lookup in at_one_proxy {
            // The page for an earlier session may have covered this one.
            if leases.contains_key(&lookup.session.to_string()) {
                continue;
            }
            match relay.call::<InspectReply>(lookup.request(relay)).await {
                Ok(page) => {
                    let sessions = page.sessions.iter().map(SessionInfo::from_wire);
                    leases.extend(sessions.map(|session| (session.id, session.lease_left)));
                }
                Err(error) => {
                    note_silent_proxy(gaps, &lookup.proxy, &error);
                    break;
                }
            }
        }
    }
    for lock in locks {
        for session in lock.holders.iter_mut().chain(&mut lock.waiters) {
            session.lease_left = session.lease_left.or(leases.get(&session.id).copied().flatten());
        }
    }
}

impl LockInfo {
    fn from_wire(lock: &v1::LockInfo) -> Self {
        Self {
            path: lock.path.clone(),
            mode: lock.mode().mode(),
            generation: lock.generation,
            holders: lock.holders.iter().map(SessionInfo::from_wire).collect(),
            waiters: lock.waiters.iter().map(SessionInfo::from_wire).collect(),
            waiting: lock.waiting,
            lock_delay_left: from_ms(lock.lock_delay_left_ms),
        }
    }
}

impl Delay {
    fn from_wire(delay: &v1::DelayInfo) -> Self {
        let identity = delay.identity.clone().unwrap_or_default();
        let proxy = non_empty(identity.proxy_address);
        Self {
            path: delay.path.clone(),
            id: id_text(&delay.carrier),
            host: identity.host,
            pid: identity.pid,
            principal: non_empty(identity.principal),
            is_proxy: proxy.is_some(),
            proxy,
            left: from_ms(delay.left_ms),
        }
    }
}
