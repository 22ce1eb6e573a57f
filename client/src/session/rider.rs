//! One session, as the carrier's load.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rimlock_carrier::{News, Plan, Renewal, Rider, Scope, Uplink};
use rimlock_partition_map::Key;
use rimlock_proto::{
    limits::MAX_SUBSCRIPTIONS,
    time::{Time, from_ms},
    v1::KeepAliveRequest,
};
use rimlock_transport::Signal;

use super::{Bulletin, End, Standing};
use crate::{Error, Result, watch::Inbox};

pub(crate) struct Passenger {
    pub standing: Standing,
    pub ended: Arc<Signal>,
    /// None once the session has ended from idleness, which is not news.
    pub bulletin: Option<Arc<Bulletin>>,
    watches: BTreeMap<Key, Vec<Arc<Inbox>>>,
    /// Whether the log has been told that the lease is shorter than the one asked for.
    short_lease_logged: bool,
}

impl Passenger {
    pub fn new(standing: Standing, bulletin: Arc<Bulletin>) -> Self {
        Self {
            standing,
            ended: Arc::default(),
            bulletin: Some(bulletin),
            watches: BTreeMap::new(),
            short_lease_logged: false,
        }
    }

    /// Brings the standing up to `now`, and tells the application.
    pub fn refresh(&mut self, now: Time, uplink: &Uplink) {
        self.standing.tick(now);
        let (status, end) = (self.standing.status(now), self.standing.end());
        let (over, expired) = (end.is_some(), matches!(end, Some(End::Expired(_))));
        if let Some(bulletin) = &self.bulletin {
            bulletin.post(status, expired, std::mem::take(&mut self.standing.fail_overs));
        }
        if over {
            self.ended.raise();
            uplink.announce();
        }
    }

    /// The error of a call that comes after the session's end.
    pub fn check(&self) -> Result<()> {
        match self.standing.end() {
            None => Ok(()),
            Some(End::Closed) => Err(Error::Closed),
            Some(End::Expired(why)) => {
                Err(Error::Expired(format!("the session has expired: {why}")))
            }
        }
    }

    pub fn watch(&mut self, uplink: &mut Uplink, key: &Key, inbox: &Arc<Inbox>) -> Result<()> {
        if self.watches.len() >= MAX_SUBSCRIPTIONS && !self.watches.contains_key(key) {
            return Err(Error::Limit("the session has as many watches as it may".into()));
        }
        self.watches.entry(key.clone()).or_default().push(inbox.clone());
        if uplink.subscribe(key) {
            inbox.recheck(key);
        }
        Ok(())
    }

    pub fn unwatch(&mut self, uplink: &mut Uplink, key: &Key, inbox: &Arc<Inbox>) {
        let Some(inboxes) = self.watches.get_mut(key) else { return };
        inboxes.retain(|other| !Arc::ptr_eq(other, inbox));
        if inboxes.is_empty() {
            self.watches.remove(key);
            uplink.unsubscribe(key);
        }
    }

    fn inboxes(&self, key: &Key) -> impl Iterator<Item = &Arc<Inbox>> {
        self.watches.get(key).into_iter().flatten()
    }
}

impl Rider for Passenger {
    fn check_in(&mut self, _: &Scope) -> Option<Vec<Key>> {
        None
    }

    fn prepare(&mut self, _: Time, scope: &Scope, request: &mut KeepAliveRequest) -> bool {
        request.joins = self.standing.joins(scope);
        false
    }

    fn holds_until(&self, scope: &Scope, silent: Duration) -> Option<Time> {
        self.standing.holds_until(scope, silent)
    }

    fn hear(&mut self, now: Time, uplink: &mut Uplink, _: &Scope, news: News) {
        match news {
            News::Invalidated(..) | News::Unused(_) => {}
            News::Event(key, path, event) => {
                self.inboxes(&key).for_each(|inbox| inbox.put(&path, &event))
            }
            News::Recheck(key) => self.inboxes(&key).for_each(|inbox| inbox.recheck(&key)),
            News::Evicted(..) => {
                self.standing.finish(End::Expired("an admin has evicted it".into()));
                self.refresh(now, uplink);
            }
        }
    }

    fn renewed(
        &mut self,
        now: Time,
        uplink: &mut Uplink,
        scope: &Scope,
        renewal: Renewal<'_>,
    ) -> Plan {
        let asked = from_ms(renewal.request.lease_ms);
        let is_short = !renewal.lease.is_zero() && renewal.lease < asked;
        if is_short && !std::mem::replace(&mut self.short_lease_logged, true) {
            tracing::warn!(
                "asked for a lease of {asked:?} and got {:?}, which is the --max-lease of the \
                 proxy or master",
                renewal.lease
            );
        }
        // A lapse is reported even if the process slept through it.
        self.refresh(now, uplink);
        let plan = self.standing.renewed(now, scope, &renewal);
        self.refresh(now, uplink);
        plan
    }
}
