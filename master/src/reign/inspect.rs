//! Tells an operator who is connected, who holds and awaits locks, and what is holding up changes.

use std::collections::BTreeSet;

use rimlock_grantor::{Grantor, Metrics};
use rimlock_partition_map::Path;
use rimlock_proto::{
    Failure, SessionId,
    limits::PAGE_KEYS,
    time::to_ms,
    v1::{InspectReply, InspectRequest, LockInfo, SessionInfo},
};

use super::{context::Context, lease_record::LeaseRecord};
use crate::state::{DeletedHold, HandleRef, Node, State};

const SESSIONS_PER_PAGE: usize = 2 * PAGE_KEYS;
/// The most holders, and the most waiters, that are named for one lock.
const MAX_NAMED_PER_LOCK: usize = 100;
/// A reply takes no more locks once it has this many locks, holders and waiters together.
const MAX_NAMED_IN_ALL: usize = 4 * PAGE_KEYS;

/// Counts the sessions that are in the log, and the direct clients that only read.
pub(super) fn session_count(state: &State, grantor: &Grantor<LeaseRecord>) -> usize {
    state.live_sessions().len() + readers(state, grantor).count()
}

/// The direct clients whose session has not joined this partition.
fn readers(state: &State, grantor: &Grantor<LeaseRecord>) -> impl Iterator<Item = SessionId> {
    let clients = grantor.carriers().filter(|(_, carrier)| !carrier.is_proxy());
    let sessions = clients.map(|(_, carrier)| carrier.id.session());
    sessions.filter(|&id| state.live_session(id, None).is_none())
}

pub(super) fn inspect(
    cx: &mut Context<'_>,
    metrics: &Metrics,
    request: &InspectRequest,
) -> Result<InspectReply, Failure> {
    let under = if request.path.is_empty() { Path::root() } else { Path::parse(&request.path)? };
    let identities = cx.state.carriers().filter_map(|(_, entry)| entry.identity.as_ref());
    let proxies = identities.filter(|identity| !identity.proxy_address.is_empty());
    let mut reply = InspectReply {
        proxies: proxies.take(PAGE_KEYS).cloned().collect(),
        traffic: Some(metrics.traffic()),
        ..InspectReply::default()
    };
    if request.sessions {
        let after = SessionId::from_bytes(&request.after_session).ok();
        let ids = cx.state.live_sessions().map(|(id, _)| id).chain(readers(cx.state, cx.grantor));
        let ids: BTreeSet<_> = ids.filter(|&id| Some(id) > after).collect();
        reply.more_sessions = ids.len() > SESSIONS_PER_PAGE;
        let page = ids.into_iter().take(SESSIONS_PER_PAGE);
        reply.sessions = page.map(|id| describe_session(cx, id)).collect();
    }
    if request.locks {
        list_locks(cx, &under, &mut reply);
        reply.delays = cx.grantor.delays(cx.time, &under);
    }
    Ok(reply)
}

fn describe_session(cx: &mut Context<'_>, id: SessionId) -> SessionInfo {
    let mut info = SessionInfo { id: id.to_bytes(), ..SessionInfo::default() };
    if let Some((_, carrier)) = cx.grantor.find(id.into()) {
        info.identity = Some(carrier.identity.clone());
        info.lease_left_ms = Some(to_ms(carrier.deadline - cx.time));
    }
    if let Some((_, session)) = cx.state.live_session(id, None) {
        let carrier = session.carrier().and_then(|id| cx.state.carrier(id)?.identity.as_ref());
        info.proxy = carrier.map(|identity| identity.proxy_address.clone()).unwrap_or_default();
        info.identity = session.identity.clone();
        info.handles = session.handles.len() as u32;
    }
    info
}

/// Describes the sessions of the first few `handles`, some of which may have ended.
fn describe_owners(
    cx: &mut Context<'_>,
    handles: impl Iterator<Item = HandleRef>,
) -> Vec<SessionInfo> {
    let mut owners = Vec::new();
    for handle in handles.take(MAX_NAMED_PER_LOCK) {
        if let Some(session) = cx.state.session(handle.join) {
            let identity = session.identity.clone();
            owners.push(SessionInfo { identity, ..describe_session(cx, session.id()) });
        }
    }
    owners
}

/// The nodes at and under `under` whose lock is held, awaited or in lock-delay.
fn locked_nodes<'a>(state: &'a State, under: &'a Path) -> impl Iterator<Item = (Path, &'a Node)> {
    let in_use = |node: &Node| node.lock().is_some_and(|lock| lock.is_in_use());
    let itself = state.node(under).filter(|node| in_use(node)).map(|node| (under.clone(), node));
    let directories = state.directories().filter(|(directory, _)| directory.is_within(under));
    let inside = directories.flat_map(move |(directory, body)| {
        // The child with the empty name is `/` itself.
        let locked = body.children.iter().filter(move |(name, it)| !name.is_empty() && in_use(it));
        locked.filter_map(|(name, node)| Some((directory.join(name).ok()?, node)))
    });
    itself.into_iter().chain(inside)
}

fn list_locks(cx: &mut Context<'_>, under: &Path, reply: &mut InspectReply) {
    let time = cx.partition_time();
    let mut named = 0;
    for (path, node) in locked_nodes(cx.state, under) {
        if named >= MAX_NAMED_IN_ALL {
            reply.more_locks = true;
            return;
        }
        let lock = node.lock().expect("only nodes with a lock are listed");
        // The waiters for a new node may be waiting for the hold on one that was deleted.
        let (earlier_holder, delayed_until) = match cx.state.deleted_hold(&path) {
            Some(DeletedHold::Held(holder)) if lock.holders.is_empty() => (Some(holder), None),
            Some(DeletedHold::Delayed(until)) => (None, Some(until)),
            _ => (None, lock.delayed_until),
        };
        let holders = describe_owners(cx, lock.holders.iter().copied().chain(earlier_holder));
        let waiters = describe_owners(cx, lock.waiters.values().map(|waiter| waiter.handle));
        named += 1 + holders.len() + waiters.len();
        let stat = node.stat();
        reply.locks.push(LockInfo {
            path: path.to_string(),
            mode: stat.lock,
            generation: stat.lock_generation,
            holders,
            waiters,
            waiting: lock.waiters.len() as u32,
            lock_delay_left_ms: delayed_until.map_or(0, |until| to_ms(until - time)),
        });
    }
}
