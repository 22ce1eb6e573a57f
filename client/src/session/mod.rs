//! One session: how it starts, how it reports its status, and how it ends.
//!
//! A session is a [`Carrier`] whose handler keeps the session's leases. The other files here are:
//!
//! | File | Job |
//! |---|---|
//! | `leases.rs`, `planner.rs` | Decide whether the session is safe, and when to renew or move |
//! | `handler.rs` | Connects those decisions and the watches to the carrier's links |
//! | `events.rs` | Tells the application of jeopardy, expiry and fail-overs |
//! | `calls.rs`, `retry.rs`, `slots.rs` | Read, and make changes that take effect once |
//! | `handles.rs`, `remote_handle.rs` | Open and close handles at the masters |

mod calls;
mod events;
mod handler;
mod handles;
mod leases;
mod planner;
mod remote_handle;
mod retry;
mod settings;
mod slots;

use std::{sync::Arc, time::Duration};

pub(crate) use calls::CacheUse;
pub(crate) use events::{Condition, SessionEventSource};
pub use events::{SessionEvent, SessionEvents};
use futures_util::future::join_all;
use handler::SessionHandler;
pub use leases::Status;
use leases::{End, SessionLeases};
use parking_lot::Mutex;
use remote_handle::IdleHandles;
pub(crate) use remote_handle::{IdleHandle, RemoteHandle};
pub(crate) use retry::{CallFailure, RetryLimit};
use rimlock_carrier::{Carrier, CarrierState, Profile, Readers, Router, describe_replacement};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{JoinNumber, PartitionId, Request, time::Time, v1::EndSessionRequest};
use rimlock_transport::{Backoff, Signal};
pub(crate) use settings::Settings;
pub(crate) use slots::Slot;
use slots::Slots;

use crate::{Error, Result};

/// How long a closing session tries to tell the masters. A master that has not been told ends the
/// session when its lease runs out.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

/// One session. Every handle, lock, watch and call has a reference to it, and dropping the last
/// reference closes it.
pub(crate) struct Session {
    pub carrier: Arc<Carrier<SessionHandler>>,
    /// The map that the session started with. Later maps put every path in the same partition.
    pub map: PartitionMap,
    pub runtime: tokio::runtime::Handle,
    settings: Settings,
    /// Raised once the session has expired or been closed.
    ended: Arc<Signal>,
    slots: Slots,
    idle_handles: Mutex<IdleHandles>,
}

/// Why a session is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CloseCause {
    /// The application has closed the client.
    Requested,
    /// The last reference was dropped. The client may start another session, so the readers of its
    /// session events are not told.
    Unused,
}

impl Session {
    /// Creates a session. The cell hears of the session only once it uses a partition.
    pub fn new(
        router: Arc<Router>,
        settings: Settings,
        events: Arc<SessionEventSource>,
        runtime: tokio::runtime::Handle,
    ) -> Self {
        let map = router.map();
        let leases = SessionLeases::new(map.partitions().len(), router.via(), settings.grace);
        let handler = SessionHandler::new(leases, events, runtime.clone());
        let ended = handler.ended.clone();
        let profile = Profile {
            lease: settings.lease,
            cache_term: settings.cache_term,
            cache_bytes: settings.cache_bytes,
            readers: Readers::One,
            proxy_address: None,
        };
        let carrier = Carrier::new(router, profile, handler);
        runtime.spawn(report_status_on_time(carrier.clone()));
        Self {
            carrier,
            map,
            runtime,
            settings,
            ended,
            slots: Slots::default(),
            idle_handles: Mutex::default(),
        }
    }

    /// Starts to keep a lease on `partition`, unless the session does already.
    pub fn use_partition(
        &self,
        state: &mut CarrierState<SessionHandler>,
        now: Time,
        partition: PartitionId,
    ) {
        if state.handler.leases.use_partition(now, partition) {
            self.carrier.start_link(state, partition);
            state.links.wake_lease_waiters();
        }
    }

    /// Brings the leases up to the present time, and runs `action` on them under the carrier's
    /// lock.
    pub fn with_leases<T>(&self, action: impl FnOnce(&mut SessionLeases, Time) -> T) -> T {
        let (mut state, now) = self.carrier.lock_now();
        let CarrierState { links, handler, .. } = &mut *state;
        handler.refresh(now, links);
        action(&mut handler.leases, now)
    }

    /// Fails if the session has ended, with the error that its calls get.
    pub fn check(&self) -> Result<()> {
        self.carrier.lock().handler.check()
    }

    /// Waits for the session to end, and returns the error that its calls get.
    pub async fn ended(&self) -> Error {
        self.ended.wait_for(|| self.check().err()).await
    }

    /// Waits until what the session got under `join` is either safe or lost.
    pub async fn await_out_of_jeopardy(&self, partition: PartitionId, join: JoinNumber) {
        let is_decided = || {
            let status = self.with_leases(|leases, now| leases.status_of(now, partition, join));
            (status != Status::Jeopardy).then_some(())
        };
        self.carrier.leases_changed().wait_for(is_decided).await;
    }

    /// Ends the session at once, and returns a future that tells the cell. The session's locks thus
    /// report their loss before the cell can pass them on.
    pub fn close(&self, cause: CloseCause) -> impl Future<Output = ()> + use<> {
        let joins = self.mark_closed(cause);
        let carrier = self.carrier.clone();
        let leaves = carrier.stop();
        async move {
            let checked_in = Vec::from_iter(leaves.iter().map(|call| call.request.partition));
            // Freeing a lock invalidates its node. The carrier leaves first, so that the masters do
            // not wait for it to acknowledge that.
            join_all(leaves.into_iter().map(|call| carrier.send_leave(call))).await;
            let Some(joins) = joins else { return };
            let why = match cause {
                CloseCause::Requested => "the client was closed",
                CloseCause::Unused => "nothing uses it any more",
            };
            tracing::debug!(session = %carrier.secret().id(), "the session has ended: {why}");
            let ends =
                carrier.router().map().partitions().zip(joins).filter_map(|(partition, join)| {
                    let is_known_there = join.is_some() || checked_in.contains(&partition.0);
                    is_known_there.then(|| end_session(&carrier, partition, join))
                });
            carrier.clock().within(CLOSE_TIMEOUT, join_all(ends)).await;
        }
    }

    /// Marks the session as closed, and returns its join number in each partition. Returns `None`
    /// if the session had already ended.
    fn mark_closed(&self, cause: CloseCause) -> Option<Vec<Option<JoinNumber>>> {
        let (mut state, now) = self.carrier.lock_now();
        let CarrierState { links, handler, .. } = &mut *state;
        handler.leases.apply_grace_period(now);
        if handler.leases.end().is_some() {
            handler.refresh(now, links);
            return None;
        }

        handler.leases.finish(End::Closed);
        if cause == CloseCause::Unused {
            handler.events = None;
        }
        handler.refresh(now, links);
        Some(self.map.partitions().map(|partition| handler.leases.join(partition)).collect())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.runtime.spawn(self.close(CloseCause::Unused));
    }
}

/// Tells `partition` that the session has been closed, which frees its locks with no lock-delay.
async fn end_session(
    carrier: &Carrier<SessionHandler>,
    partition: PartitionId,
    join: Option<JoinNumber>,
) {
    let router = carrier.router();
    let mut backoff = Backoff::default();
    let request = EndSessionRequest {
        partition: partition.0,
        join: join.unwrap_or_default().0,
        secret: carrier.secret().to_bytes(),
        ..EndSessionRequest::default()
    };
    loop {
        let tried = router.current(partition);
        match router.attempt(partition, Request::EndSession(request.clone()), CLOSE_TIMEOUT).await {
            Err(failure) if failure.is_transient() => backoff.heed(&failure),
            _ => return,
        }
        router.pause(partition, tried.as_ref(), &mut backoff).await;
    }
}

/// Announces jeopardy and expiry when they are due, and stops the carrier after an expiry.
///
/// No promise rests on this task being on time, since every look at the status reads the clock.
async fn report_status_on_time(carrier: Arc<Carrier<SessionHandler>>) {
    let mut was_woken_by_timer = false;
    loop {
        let (leases_changed, next_change) = {
            let (mut state, now) = carrier.lock_now();
            let CarrierState { links, handler, .. } = &mut *state;
            if let Some(successor) = carrier.router().successor() {
                let why = describe_replacement(links.map(), &successor.map());
                handler.leases.finish(End::Expired(why));
            }
            handler.refresh(now, links);
            match handler.leases.end() {
                Some(End::Closed) => return,
                Some(End::Expired(_)) => break,
                // Nothing else tells the holders of locks that a lease has run out.
                None if was_woken_by_timer => links.wake_lease_waiters(),
                None => {}
            }
            (carrier.leases_changed().raised(), handler.leases.next_change(now))
        };
        was_woken_by_timer = tokio::select! {
            biased;
            changed = carrier.clock().before(next_change, leases_changed) => changed.is_none(),
            _ = carrier.router().replaced() => false,
        };
    }
    // No `EndSession` is sent. The masters wait for the lease to run out, so lock-delay applies.
    join_all(carrier.stop().into_iter().map(|call| carrier.send_leave(call))).await;
}
