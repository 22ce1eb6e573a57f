//! Who is connected, who holds and waits, and what is holding up a change.

use std::collections::BTreeSet;

use rimlock_grantor::{Concern, delays};
use rimlock_partition_map::Path;
use rimlock_proto::{
    Failure, SessionId,
    limits::PAGE_KEYS,
    time::to_ms,
    v1::{InspectReply, InspectRequest, LockInfo, SessionInfo},
};

use super::{Now, Reign};
use crate::state::{HandleRef, Node};

/// The most holders, and the most waiters, that are named for one lock.
const MAX_NAMED: usize = 100;
/// The most sessions that are named for all locks together.
const MAX_NAMED_IN_ALL: usize = 4 * PAGE_KEYS;

impl Reign {
    /// The sessions known here: those in the log, and direct clients that only read.
    pub fn session_count(&self, now: Now<'_>) -> usize {
        now.state.live_sessions().len() + self.readers(now).count()
    }

    fn readers(&self, now: Now<'_>) -> impl Iterator<Item = SessionId> {
        let direct = self
            .grantor
            .lessees()
            .filter(|(_, lessee)| !lessee.is_proxy())
            .map(|(_, lessee)| lessee.carrier.session());
        direct.filter(move |&id| now.state.live_session(id, None).is_none())
    }

    pub(super) fn inspect(
        &mut self,
        now: Now<'_>,
        request: &InspectRequest,
    ) -> Result<InspectReply, Failure> {
        let under =
            if request.path.is_empty() { Path::root() } else { Path::parse(&request.path)? };
        let identities = now.state.carriers().filter_map(|(_, carrier)| carrier.identity.as_ref());
        let proxies =
            identities.filter(|identity| !identity.proxy_address.is_empty()).take(PAGE_KEYS);
        let mut reply =
            InspectReply { proxies: proxies.cloned().collect(), ..InspectReply::default() };
        reply.traffic = Some(self.metrics.traffic());
        if request.sessions {
            let after = SessionId::from_bytes(&request.after_session).ok();
            let ids = now.state.live_sessions().map(|(id, _)| id).chain(self.readers(now));
            let ids: BTreeSet<_> = ids.filter(|&id| Some(id) > after).collect();
            reply.more_sessions = ids.len() > 2 * PAGE_KEYS;
            reply.sessions =
                ids.into_iter().take(2 * PAGE_KEYS).map(|id| self.describe(now, id)).collect();
        }
        if request.locks {
            self.list_locks(now, &under, &mut reply);
            reply.delays = delays(&self.grantor, now.time, &under);
        }
        Ok(reply)
    }

    fn describe(&mut self, now: Now<'_>, id: SessionId) -> SessionInfo {
        let mut info = SessionInfo { id: id.to_bytes(), ..SessionInfo::default() };
        if let Some((_, lessee)) = self.grantor.find(id.into()) {
            (info.identity, info.lease_left_ms) =
                (Some(lessee.identity.clone()), Some(to_ms(lessee.deadline - now.time)));
        }
        if let Some((_, session)) = now.state.live_session(id, None) {
            let carrier = session.carrier().and_then(|id| now.state.carrier(id)?.identity.as_ref());
            info.proxy = carrier.map(|identity| identity.proxy_address.clone()).unwrap_or_default();
            (info.identity, info.handles) =
                (session.identity.clone(), session.handles.len() as u32);
        }
        info
    }

    fn list_locks(&mut self, now: Now<'_>, under: &Path, reply: &mut InspectReply) {
        let inside = now.state.directories().filter(|(directory, _)| directory.is_within(under));
        let inside = inside.flat_map(|(directory, body)| {
            body.children.iter().map(move |(name, node)| (directory, name, node))
        });
        let in_use = |node: &Node| node.lock().is_some_and(|lock| lock.is_in_use());
        let inside = inside.filter(|(_, name, node)| !name.is_empty() && in_use(node));
        let inside =
            inside.filter_map(|(directory, name, node)| Some((directory.join(name).ok()?, node)));
        let itself =
            now.state.node(under).filter(|node| in_use(node)).map(|node| (under.clone(), node));
        let mut named = 0;
        for (path, node) in itself.into_iter().chain(inside) {
            reply.more_locks = named >= MAX_NAMED_IN_ALL;
            let Some(lock) = node.lock().filter(|_| !reply.more_locks) else { return };
            let mut describe = |handles: &mut dyn Iterator<Item = HandleRef>| -> Vec<_> {
                let sessions =
                    handles.take(MAX_NAMED).filter_map(|handle| now.state.session(handle.join));
                sessions
                    .map(|session| SessionInfo {
                        identity: session.identity.clone(),
                        ..self.describe(now, session.id())
                    })
                    .collect()
            };
            let holders = describe(&mut lock.holders.iter().copied());
            let waiters = describe(&mut lock.waiters.values().map(|waiter| waiter.handle));
            named += 1 + holders.len() + waiters.len();
            let (stat, time) = (node.stat(), self.partition_time(now));
            reply.locks.push(LockInfo {
                path: path.to_string(),
                mode: stat.lock,
                generation: stat.lock_generation,
                holders,
                waiters,
                waiting: lock.waiters.len() as u32,
                lock_delay_left_ms: lock.delayed_until.map_or(0, |until| to_ms(until - time)),
            });
        }
    }

    /// Who is keeping changes waiting, for a caller who has waited long.
    pub(super) fn explain(&self, now: Now<'_>, concern: &Concern) -> String {
        let debts = self.grantor.debts().filter(|(_, owed, _)| *owed == concern);
        let Some((lessee, _, until)) = debts.max_by_key(|(.., until)| *until) else {
            return "its cachers".into();
        };
        let identity = &lessee.identity;
        let who = match lessee.is_proxy() {
            true => format!("the proxy at {} or one of its clients", identity.proxy_address),
            false => format!("pid {} on {}", identity.pid, identity.host),
        };
        let what = match concern {
            Concern::Directory(_) | Concern::Partition => "check in after a fail-over",
            Concern::Key(_) | Concern::Session(_) => "drop it from its cache",
        };
        format!("{who} to {what}, for at most {} s more", (until - now.time).as_secs() + 1)
    }
}
