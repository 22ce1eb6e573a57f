//! Connects one session to its carrier: grants go to the session's leases, and events to its
//! watches.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rimlock_carrier::{
    CacheAtCheckIn, LeaseHandler, Links, Notice, Plan, ReceivedGrants, Scope, Urgency,
};
use rimlock_partition_map::Key;
use rimlock_proto::{
    Failure,
    limits::MAX_SUBSCRIPTIONS,
    time::{Time, from_ms},
    v1::KeepAliveRequest,
};
use rimlock_transport::Signal;
use tokio::runtime::Handle;
use tracing::Level;

use super::{
    events::{Condition, SessionEventSource},
    leases::{End, SessionLeases},
};
use crate::{Error, Result, watch::EventBuffer};

/// The part of a session's state that is kept under the carrier's lock.
pub(crate) struct SessionHandler {
    pub leases: SessionLeases,
    /// Raised once the session has expired or been closed.
    pub ended: Arc<Signal>,
    /// This is `None` once an unused session has been closed, which is no event for the
    /// application.
    pub events: Option<Arc<SessionEventSource>>,
    /// The buffer of each watch, under each key that the watch subscribes to.
    watches: BTreeMap<Key, Vec<Arc<EventBuffer>>>,
    /// The condition that was last logged.
    logged: Condition,
    has_warned_of_short_lease: bool,
    runtime: Handle,
}

impl SessionHandler {
    pub fn new(leases: SessionLeases, events: Arc<SessionEventSource>, runtime: Handle) -> Self {
        Self {
            leases,
            ended: Arc::default(),
            events: Some(events),
            watches: BTreeMap::new(),
            logged: Condition::Safe,
            has_warned_of_short_lease: false,
            runtime,
        }
    }

    /// Brings the leases up to `now`, and reports any change to the application and the log.
    pub fn refresh(&mut self, now: Time, links: &Links) {
        self.leases.apply_grace_period(now);
        let condition = match self.leases.end() {
            Some(End::Expired(_)) => Condition::Expired,
            Some(End::Closed) => Condition::Closed,
            None if self.leases.lapsed_partition(now).is_some() => Condition::Jeopardy,
            None => Condition::Safe,
        };
        if condition != self.logged {
            assert!(!self.logged.is_final(), "a session that has ended never comes back");
            self.logged = condition;
            self.log_condition(now, links);
        }
        if let Some(events) = &self.events {
            events.publish(condition, self.leases.take_fail_overs());
        }
        if condition.is_final() {
            self.ended.raise();
            links.wake_lease_waiters();
        }
    }

    #[cold]
    fn log_condition(&self, now: Time, links: &Links) {
        if !tracing::enabled!(Level::INFO) {
            return;
        }
        let session = links.carrier_id();
        match (self.leases.end().cloned(), self.leases.lapsed_partition(now)) {
            (Some(End::Expired(why)), _) => {
                self.log_later(move || tracing::info!(%session, why, "the session has expired"));
            }
            // Closing is logged where its cause is known.
            (Some(End::Closed), _) => {}
            (None, Some(partition)) => {
                let last_failure = links.last_failure(partition).map(Failure::to_string);
                self.log_later(move || {
                    tracing::info!(
                        %session,
                        %partition,
                        last_failure,
                        "the session is in jeopardy: its lease on a partition has run out"
                    );
                });
            }
            (None, None) => {
                self.log_later(move || tracing::info!(%session, "the session is safe again"));
            }
        }
    }

    /// Writes a line of the log from a task of its own. The application's subscriber may block, or
    /// may call the client, so it must not run under the carrier's lock. The holder of a lock could
    /// then not learn of jeopardy.
    fn log_later(&self, write_line: impl FnOnce() + Send + 'static) {
        self.runtime.spawn(async { write_line() });
    }

    /// Fails if the session has ended, with the error that its calls get.
    pub fn check(&self) -> Result<()> {
        match self.leases.end() {
            None => Ok(()),
            Some(End::Closed) => Err(Error::Closed),
            Some(End::Expired(why)) => {
                Err(Error::Expired(format!("the session has expired: {why}")))
            }
        }
    }

    /// Sends the events of `key` to `buffer`. The buffer gets a recheck once the subscription is in
    /// force.
    pub fn watch(&mut self, links: &mut Links, key: &Key, buffer: &Arc<EventBuffer>) -> Result<()> {
        if self.watches.len() >= MAX_SUBSCRIPTIONS && !self.watches.contains_key(key) {
            return Err(Error::Limit("the session has as many watches as it may".into()));
        }
        self.watches.entry(key.clone()).or_default().push(buffer.clone());
        let is_in_force = links.subscribe(key);
        if is_in_force {
            buffer.add_recheck(key);
        }
        Ok(())
    }

    /// Stops sending the events of `key` to `buffer`, if they were being sent.
    pub fn unwatch(&mut self, links: &mut Links, key: &Key, buffer: &Arc<EventBuffer>) {
        let Some(buffers) = self.watches.get_mut(key) else { return };
        buffers.retain(|other| !Arc::ptr_eq(other, buffer));
        if buffers.is_empty() {
            self.watches.remove(key);
            links.unsubscribe(key);
        }
    }

    fn buffers(&self, key: &Key) -> impl Iterator<Item = &Arc<EventBuffer>> {
        self.watches.get(key).into_iter().flatten()
    }

    fn warn_once_of_short_lease(&mut self, received: &ReceivedGrants<'_>) {
        let asked = from_ms(received.request.lease_ms);
        let given = received.lease;
        if !self.has_warned_of_short_lease && !given.is_zero() && given < asked {
            self.has_warned_of_short_lease = true;
            self.log_later(move || {
                tracing::warn!(
                    "asked for a lease of {asked:?} and got {given:?}, which is the --max-lease of \
                     the proxy or master"
                );
            });
        }
    }
}

impl LeaseHandler for SessionHandler {
    fn on_check_in(&mut self, _: &Scope) -> CacheAtCheckIn {
        CacheAtCheckIn::Flush
    }

    fn prepare_request(
        &mut self,
        _: Time,
        scope: &Scope,
        request: &mut KeepAliveRequest,
    ) -> Urgency {
        request.joins = self.leases.joins(scope);
        Urgency::WhenDue
    }

    fn on_notice(&mut self, now: Time, links: &mut Links, _: &Scope, notice: Notice) {
        match notice {
            Notice::Invalidated { .. } | Notice::Unused(_) => {}
            Notice::Event { subscription, path, event } => {
                for buffer in self.buffers(&subscription) {
                    buffer.add_event(&path, &event);
                }
            }
            Notice::Recheck(key) => {
                for buffer in self.buffers(&key) {
                    buffer.add_recheck(&key);
                }
            }
            Notice::Evicted { .. } => {
                self.leases.finish(End::Expired("an admin has evicted it".into()));
                self.refresh(now, links);
            }
        }
    }

    fn on_grants(
        &mut self,
        now: Time,
        links: &mut Links,
        scope: &Scope,
        received: ReceivedGrants<'_>,
    ) -> Plan {
        self.warn_once_of_short_lease(&received);
        // A jeopardy is reported before the grant that ends it, even if the process slept through
        // it.
        self.refresh(now, links);
        let plan = self.leases.take_grants(now, scope, &received);
        self.refresh(now, links);
        plan
    }

    fn on_overloaded(&mut self, now: Time, scope: &Scope) {
        self.leases.note_within_reach(now, scope.partitions());
    }

    fn holds_safe_until(&self, scope: &Scope, tcp_silence: Duration) -> Option<Time> {
        self.leases.holds_safe_until(scope, tcp_silence)
    }
}
