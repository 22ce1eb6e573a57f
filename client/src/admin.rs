//! For operators: forming a cell, its health, and who is connected, holds and waits.
//!
//! Reports are gathered from many processes, each at its own moment. They are for people, and no
//! program should base a decision about a lock on them.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use futures_util::future::join_all;
use rimlock_proto::{
    Expected, Request, SessionId,
    limits::CALL_HOLD,
    time::from_ms,
    v1::{self, EvictRequest, InspectReply, InspectRequest},
};
pub use rimlock_types::{
    CellId, CellStatus, Endpoint, Epoch, InitOptions, InvalidEndpoint, Level, PartitionId,
    PartitionStatus, ReplicaStatus, ServerId, ServerStatus,
};

use crate::{
    Builder, Client, Error, Mode, Result,
    files::parse,
    session::{Failed, Limit},
};

/// A report leaves out a partition that takes longer than this, so that it works in an outage.
const PATIENCE: Duration = Duration::from_secs(5);

/// A session, and the process that has it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SessionInfo {
    /// As [`Client::session_id`] gives it.
    pub id: String,
    /// The host name that the client gave.
    pub host: String,
    /// Its process id there.
    pub pid: u32,
    /// Who it is, in a cell with TLS.
    pub principal: Option<String>,
    /// The proxy that carries it, if one does.
    pub proxy: Option<String>,
    /// How long its lease has left, if its grantor answered.
    pub lease_left: Option<Duration>,
    /// The handles that masters keep for it.
    pub handles: u32,
}

/// A lock that is held, awaited or in lock-delay.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LockInfo {
    /// Its node.
    pub path: String,
    /// How it is held, if it is.
    pub mode: Option<Mode>,
    /// Its lock generation.
    pub generation: u64,
    /// Who holds it.
    pub holders: Vec<SessionInfo>,
    /// The first hundred waiters, in order of arrival.
    pub waiters: Vec<SessionInfo>,
    /// How many wait in all.
    pub waiting: u32,
    /// What is left of its lock-delay.
    pub lock_delay_left: Duration,
}

/// A client or proxy that holds up a change, since it may have the node cached and is silent.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delay {
    /// The node or directory whose changes wait.
    pub path: String,
    /// The session's id, or the proxy's.
    pub id: String,
    /// Its host name.
    pub host: String,
    /// Its process id there.
    pub pid: u32,
    /// Who it is, in a cell with TLS.
    pub principal: Option<String>,
    /// The proxy that carries it, or its own address if it is one.
    pub proxy: Option<String>,
    /// Whether it is a proxy that names no client to blame.
    pub is_proxy: bool,
    /// How long until the change goes ahead without it.
    pub left: Duration,
}

/// What [`sessions`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Sessions {
    /// In order of their ids.
    pub sessions: Vec<SessionInfo>,
    /// What the report lacks, and why.
    pub gaps: Vec<String>,
}

/// What [`locks`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Locks {
    /// In order of their paths.
    pub locks: Vec<LockInfo>,
    /// What changes are waiting for.
    pub delays: Vec<Delay>,
    /// What the report lacks, and why.
    pub gaps: Vec<String>,
}

/// What one master or proxy has served since its process started, without these reports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Calls of every kind.
    pub calls: u64,
    /// The KeepAlives among them.
    pub keep_alives: u64,
}

/// What [`traffic`] found.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CellTraffic {
    /// At the master of each partition that answered.
    pub partitions: BTreeMap<u32, Traffic>,
    /// At each proxy that holds a lease, if it answered.
    pub proxies: BTreeMap<String, Option<Traffic>>,
    /// What the report lacks, and why.
    pub gaps: Vec<String>,
}

/// Forms a cell from the blank servers that `cell` names, and returns when every partition has a
/// master. It is safe to repeat.
pub async fn init(cell: &Builder, options: InitOptions) -> Result<CellStatus> {
    let (dialer, endpoints) = cell.contacts()?;
    rimlock_admin::init(&dialer, &endpoints, options).await.map_err(Error::of)
}

/// How the servers and partitions of `cell` are doing. It needs no quorum.
pub async fn status(cell: &Builder) -> Result<CellStatus> {
    let (dialer, endpoints) = cell.contacts()?;
    rimlock_admin::status(&dialer, &endpoints).await.map_err(Error::of)
}

/// The addresses of the proxies that hold a lease. A dead one is listed until that runs out.
pub async fn proxies(client: &Client) -> Result<Vec<String>> {
    let replies = ask_masters(client, InspectRequest::default(), &mut Vec::new()).await?;
    Ok(proxies_in(&replies).into_iter().collect())
}

/// The calls that masters and proxies have served.
pub async fn traffic(client: &Client) -> Result<CellTraffic> {
    let counts = |reply: &InspectReply| {
        let v1::Traffic { calls, keep_alives } = reply.traffic.unwrap_or_default();
        Traffic { calls, keep_alives }
    };
    let (request, mut gaps) = (InspectRequest::default(), Vec::new());
    let replies = ask_masters(client, request.clone(), &mut gaps).await?;
    let known = proxies_in(&replies);
    let mut proxies: BTreeMap<_, _> = known.iter().map(|proxy| (proxy.clone(), None)).collect();
    let answers = ask_proxies(client, via(&replies), known, request, &mut gaps).await;
    proxies.extend(answers.into_iter().map(|(proxy, reply)| (proxy, Some(counts(&reply)))));
    let partitions =
        replies.iter().map(|(partition, reply)| (partition.0, counts(reply))).collect();
    Ok(CellTraffic { partitions, proxies, gaps })
}

/// Every session, those behind proxies included.
pub async fn sessions(client: &Client) -> Result<Sessions> {
    let request = InspectRequest { sessions: true, ..InspectRequest::default() };
    let (mut gaps, mut sessions) = (Vec::new(), BTreeMap::<_, SessionInfo>::new());
    let replies = ask_masters(client, request.clone(), &mut gaps).await?;
    let at_masters = replies.iter().flat_map(|(_, reply)| &reply.sessions);
    for found in at_masters.map(SessionInfo::from_wire) {
        let session = sessions.entry(found.id.clone());
        let session = session.or_insert(SessionInfo { handles: 0, ..found.clone() });
        session.handles = session.handles.saturating_add(found.handles);
        session.lease_left = session.lease_left.into_iter().chain(found.lease_left).min();
    }
    for (proxy, reply) in
        ask_proxies(client, via(&replies), proxies_in(&replies), request, &mut gaps).await
    {
        for mut found in reply.sessions.iter().map(SessionInfo::from_wire) {
            found.handles = sessions.get(&found.id).map_or(0, |known| known.handles);
            found.proxy = Some(proxy.clone());
            sessions.insert(found.id.clone(), found);
        }
    }
    Ok(Sessions { sessions: sessions.into_values().collect(), gaps })
}

/// The locks at and under `path`, and whatever is holding up a change there.
pub async fn locks(client: &Client, path: &str) -> Result<Locks> {
    let path = parse(path)?.to_string();
    let request = InspectRequest { path, locks: true, ..InspectRequest::default() };
    let mut found = Locks::default();
    let replies = ask_masters(client, request.clone(), &mut found.gaps).await?;
    for (partition, reply) in &replies {
        found.locks.extend(reply.locks.iter().map(LockInfo::from_wire));
        if reply.more_locks {
            found.gaps.push(format!("partition {partition} has more locks: give a longer path"));
        }
        found.delays.extend(reply.delays.iter().map(Delay::from_wire));
    }
    let delaying = found.delays.iter().filter_map(|delay| delay.proxy.clone()).collect();
    for (proxy, reply) in
        ask_proxies(client, via(&replies), delaying, request, &mut found.gaps).await
    {
        for mut delay in reply.delays.iter().map(Delay::from_wire) {
            delay.proxy = Some(proxy.clone());
            // The proxy is only waiting for this client.
            let passed_on =
                |d: &Delay| d.is_proxy && (&d.proxy, &d.path) == (&delay.proxy, &delay.path);
            found.delays.retain(|known| !passed_on(known));
            found.delays.push(delay);
        }
    }
    found.locks.sort_by(|a, b| a.path.cmp(&b.path));
    found.delays.sort_by(|a, b| (&a.path, &a.id, b.left).cmp(&(&b.path, &b.id, a.left)));
    found.delays.dedup_by(|a, b| (&a.path, &a.id) == (&b.path, &b.id));
    add_leases(client, via(&replies), &mut found).await;
    Ok(found)
}

/// Only a session's own proxy knows how long it has left.
async fn add_leases(client: &Client, via: PartitionId, found: &mut Locks) {
    /// Each may take a call, for the page of sessions that starts with it.
    const MOST_SESSIONS: usize = 256;
    let Locks { locks, gaps, .. } = found;
    let ask = |session: &SessionInfo| {
        let before = u128::from_str_radix(&session.id, 16).ok()?.checked_sub(1)?;
        Some((session.proxy.clone()?, SessionId(before)))
    };
    let sessions = locks.iter().flat_map(|lock| lock.holders.iter().chain(&lock.waiters));
    let mut asks: Vec<_> = sessions.filter_map(ask).take(MOST_SESSIONS).collect();
    asks.sort();
    let mut leases = BTreeMap::new();
    for group in asks.chunk_by(|a, b| a.0 == b.0) {
        for (proxy, before) in group {
            if leases.contains_key(&SessionId(before.0 + 1).to_string()) {
                continue;
            }
            let (after_session, proxy_address) = (before.to_bytes(), proxy.clone());
            let request = InspectRequest {
                partition: via.0,
                sessions: true,
                after_session,
                proxy_address,
                ..Default::default()
            };
            match call_proxy::<InspectReply>(client, via, Request::Inspect(request)).await {
                Ok(page) => {
                    let sessions = page.sessions.iter().map(SessionInfo::from_wire);
                    leases.extend(sessions.map(|session| (session.id, session.lease_left)));
                }
                Err(error) => {
                    note(gaps, format!("nothing from behind {proxy}: {error}"));
                    break;
                }
            }
        }
    }
    for session in
        locks.iter_mut().flat_map(|lock| lock.holders.iter_mut().chain(&mut lock.waiters))
    {
        session.lease_left = session.lease_left.or(leases.get(&session.id).copied().flatten());
    }
}

/// Ends a session. Its locks go once it has heard, or its lease has run out, after their
/// lock-delay. It fails with [`Error::NotFound`] if nobody knows the session.
pub async fn evict(client: &Client, session: &str) -> Result<()> {
    let id = u128::from_str_radix(session, 16).ok().filter(|_| session.len() == 32);
    let id = id.ok_or_else(|| {
        Error::Invalid(format!("{session:?} is not a session's id: one has 32 hex digits"))
    })?;
    let request = |partition: PartitionId, proxy_address| {
        let (partition, session) = (partition.0, SessionId(id).to_bytes());
        Request::Evict(EvictRequest { partition, session, proxy_address })
    };
    let rosters = ask_masters(client, InspectRequest::default(), &mut Vec::new()).await?;
    let (via, limit) = (via(&rosters), client.limit());
    let at_master = |p| call_master::<v1::Done>(client, p, request(p, String::new()), limit);
    let mut results = join_all(client.router().map().partitions().map(at_master)).await;
    // Masters are enough for a session that holds anything, so a dead proxy is no obstacle.
    let evicted = results.iter().any(Result::is_ok);
    let at_proxy = |proxy| call_proxy::<v1::Done>(client, via, request(via, proxy));
    let at_proxies = join_all(proxies_in(&rosters).into_iter().map(at_proxy)).await;
    let evicted = evicted || at_proxies.iter().any(Result::is_ok);
    results.extend(at_proxies.into_iter().filter(|_| !evicted));
    match results.into_iter().filter_map(Result::err).find(|e| !matches!(e, Error::NotFound(_))) {
        Some(Error::Unavailable(why)) => Err(Error::OutcomeUnknown(format!(
            "the session {session} may not have ended everywhere: {why}"
        ))),
        Some(error) => Err(error),
        None if evicted => Ok(()),
        None => Err(Error::NotFound(format!("there is no session {session}"))),
    }
}

/// The reports of the partitions that answer. It fails if none does, or one refuses.
async fn ask_masters(
    client: &Client,
    request: InspectRequest,
    gaps: &mut Vec<String>,
) -> Result<Vec<(PartitionId, InspectReply)>> {
    let ask = |partition: PartitionId| {
        let request = InspectRequest { partition: partition.0, ..request.clone() };
        let pages = all_pages(request, move |page| {
            let soon = client.router().env().clock.now() + PATIENCE;
            call_master(client, partition, page, Limit::until(client.limit().deadline.min(soon)))
        });
        async move { (partition, pages.await) }
    };
    let mut replies = Vec::new();
    for (partition, reply) in join_all(client.router().map().partitions().map(ask)).await {
        match reply {
            Ok(reply) => replies.push((partition, reply)),
            Err(Error::Unavailable(why)) => gaps.push(why),
            Err(error) => return Err(error),
        }
    }
    if replies.is_empty() { Err(Error::Unavailable(gaps.join("; "))) } else { Ok(replies) }
}

async fn ask_proxies(
    client: &Client,
    via: PartitionId,
    proxies: BTreeSet<String>,
    request: InspectRequest,
    gaps: &mut Vec<String>,
) -> Vec<(String, InspectReply)> {
    let ask = |proxy: String| {
        let request =
            InspectRequest { partition: via.0, proxy_address: proxy.clone(), ..request.clone() };
        async move { (proxy, all_pages(request, |page| call_proxy(client, via, page)).await) }
    };
    let mut replies = Vec::new();
    for (proxy, reply) in join_all(proxies.into_iter().map(ask)).await {
        match reply {
            Ok(reply) => replies.push((proxy, reply)),
            Err(error) => note(gaps, format!("nothing from behind {proxy}: {error}")),
        }
    }
    replies
}

fn note(gaps: &mut Vec<String>, gap: String) {
    if !gaps.contains(&gap) {
        gaps.push(gap);
    }
}

async fn all_pages<F: Future<Output = Result<InspectReply>>>(
    mut request: InspectRequest,
    call: impl Fn(Request) -> F,
) -> Result<InspectReply> {
    let mut whole = call(Request::Inspect(request.clone())).await?;
    while let Some(last) = whole.sessions.last()
        && whole.more_sessions
        && last.id > request.after_session
    {
        request.after_session = last.id.clone();
        let page = call(Request::Inspect(request.clone())).await?;
        whole.sessions.extend(page.sessions);
        whole.more_sessions = page.more_sessions;
    }
    Ok(whole)
}

async fn call_master<T: Expected>(
    client: &Client,
    partition: PartitionId,
    request: Request,
    limit: Limit,
) -> Result<T> {
    let (session, _) = client.begin()?;
    let attempt = |slack| client.router().attempt(partition, request.clone(), slack);
    match session.retry(partition, limit, attempt).await {
        Ok(reply) => T::from_reply(reply).map_err(Error::of),
        Err(Failed::Refused(failure)) => Err(Error::of(failure)),
        Err(Failed::GaveUp { ended: Some(error), .. }) => Err(error),
        Err(Failed::GaveUp { last: Some(last), .. }) => {
            Err(Error::Unavailable(format!("partition {partition} did not answer: {last}")))
        }
        Err(_) => Err(Error::Unavailable(format!("partition {partition} did not answer"))),
    }
}

/// One attempt, which the master of `via` passes on to the proxy that the request names.
async fn call_proxy<T: Expected>(client: &Client, via: PartitionId, request: Request) -> Result<T> {
    let outcome = client.router().attempt(via, request, CALL_HOLD).await;
    outcome.and_then(T::from_reply).map_err(Error::of)
}

/// A partition whose master has just answered.
fn via(replies: &[(PartitionId, InspectReply)]) -> PartitionId {
    replies.first().map(|(partition, _)| *partition).unwrap_or_default()
}

fn proxies_in(replies: &[(PartitionId, InspectReply)]) -> BTreeSet<String> {
    let proxies = replies.iter().flat_map(|(_, reply)| &reply.proxies);
    proxies.map(|proxy| proxy.proxy_address.clone()).collect()
}

fn id_of(bytes: &[u8]) -> String {
    SessionId::from_bytes(bytes).unwrap_or_default().to_string()
}

impl SessionInfo {
    fn from_wire(session: &v1::SessionInfo) -> Self {
        let v1::Identity { host, pid, principal, .. } =
            session.identity.clone().unwrap_or_default();
        let principal = Some(principal).filter(|name| !name.is_empty());
        let proxy = Some(session.proxy.clone()).filter(|proxy| !proxy.is_empty());
        let lease_left = session.lease_left_ms.map(from_ms);
        Self {
            id: id_of(&session.id),
            host,
            pid,
            principal,
            proxy,
            lease_left,
            handles: session.handles,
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
        let v1::Identity { host, pid, proxy_address, principal } =
            delay.identity.clone().unwrap_or_default();
        let principal = Some(principal).filter(|name| !name.is_empty());
        let proxy = Some(proxy_address).filter(|proxy| !proxy.is_empty());
        let (path, id, left) = (delay.path.clone(), id_of(&delay.carrier), from_ms(delay.left_ms));
        Self { path, id, host, pid, principal, is_proxy: proxy.is_some(), proxy, left }
    }
}
