//! One session: a carrier, its standing, and the calls made in its name.

mod bulletin;
mod calls;
mod handles;
mod rider;
mod standing;

use std::{sync::Arc, time::Duration};

pub(crate) use bulletin::Bulletin;
pub use bulletin::{SessionEvent, SessionEvents};
pub(crate) use calls::{Failed, Limit, Slot};
use futures_util::future::join_all;
pub(crate) use handles::Remote;
use parking_lot::Mutex;
use rider::Passenger;
use rimlock_carrier::{Carrier, Core, Profile, Router, replacement};
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{JoinNumber, PartitionId, Request, time::Time, v1::EndSessionRequest};
use rimlock_transport::{Backoff, Signal};
pub use standing::Status;
use standing::{End, Standing};

use crate::{Error, builder::Settings};

/// How long closing tries. After that the lease does the job.
const CLOSE_PATIENCE: Duration = Duration::from_secs(3);

/// Dropping the last reference closes it.
pub(crate) struct Session {
    pub carrier: Arc<Carrier<Passenger>>,
    pub map: PartitionMap,
    pub runtime: tokio::runtime::Handle,
    settings: Settings,
    ended: Arc<Signal>,
    slots: Arc<Mutex<calls::Slots>>,
    idle_handles: Mutex<handles::IdleHandles>,
}

impl Session {
    /// The cell hears of it only once it uses a partition.
    pub fn new(
        router: Arc<Router>,
        settings: Settings,
        bulletin: Arc<Bulletin>,
        runtime: tokio::runtime::Handle,
    ) -> Self {
        let map = router.map();
        let standing = Standing::new(map.partitions().len(), router.is_proxied(), settings.grace);
        let rider = Passenger::new(standing, bulletin);
        let ended = rider.ended.clone();
        let profile = Profile {
            lease: settings.lease,
            cache_bytes: settings.cache_bytes,
            proxy_address: None,
        };
        let carrier = Carrier::new(router, profile, rider);
        runtime.spawn(keep_time(carrier.clone()));
        Self {
            carrier,
            map,
            runtime,
            settings,
            ended,
            slots: Arc::default(),
            idle_handles: Mutex::default(),
        }
    }

    pub fn use_partition(&self, core: &mut Core<Passenger>, now: Time, partition: PartitionId) {
        if core.rider.standing.use_partition(now, partition) {
            self.carrier.engage(core, partition);
            core.uplink.announce();
        }
    }

    /// Looks at the standing as it is now.
    pub fn standing<T>(&self, look: impl FnOnce(&mut Standing, Time) -> T) -> T {
        let (mut core, now) = self.carrier.lock_now();
        let Core { uplink, rider, .. } = &mut *core;
        rider.refresh(now, uplink);
        look(&mut rider.standing, now)
    }

    pub fn check(&self) -> Result<(), Error> {
        self.carrier.lock().rider.check()
    }

    /// Ends when the session does, with the error that its calls get.
    pub async fn ended(&self) -> Error {
        self.ended.wait_for(|| self.check().err()).await
    }

    /// Ends once what was got under `join` has a status that `wanted` accepts.
    pub async fn await_status(
        &self,
        partition: PartitionId,
        join: JoinNumber,
        wanted: impl Fn(Status) -> bool,
    ) -> Status {
        let check = || {
            let (status, _) =
                self.standing(|standing, now| standing.status_of(now, partition, join));
            wanted(status).then_some(status)
        };
        self.carrier.leases_changed().wait_for(check).await
    }

    /// Ends the session. Its locks report their loss before the cell is told to free them.
    pub fn close(&self, quietly: bool) -> impl Future<Output = ()> + use<> {
        let (mut core, now) = self.carrier.lock_now();
        let Core { uplink, rider, .. } = &mut *core;
        rider.standing.tick(now);
        let live = rider.standing.end().is_none();
        rider.standing.finish(End::Closed);
        rider.bulletin.take_if(|_| quietly && live);
        rider.refresh(now, uplink);
        let joins: Vec<_> = self.map.partitions().map(|p| (p, rider.standing.join(p))).collect();
        drop(core);
        let (carrier, farewells) = (self.carrier.clone(), self.carrier.stop());
        async move {
            // Others stop waiting for our cache first, since freeing our locks invalidates it.
            let told: Vec<_> = farewells.iter().map(|(_, request)| request.partition).collect();
            join_all(farewells.into_iter().map(|(to, request)| carrier.say_farewell(&to, request)))
                .await;
            let known = joins
                .into_iter()
                .filter(|(p, join)| live && (join.is_some() || told.contains(&p.0)));
            let ends =
                join_all(known.map(|(partition, join)| end_session(&carrier, partition, join)));
            carrier.clock().within(CLOSE_PATIENCE, ends).await;
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.runtime.spawn(self.close(true));
    }
}

async fn end_session(
    carrier: &Carrier<Passenger>,
    partition: PartitionId,
    join: Option<JoinNumber>,
) {
    let (router, mut backoff) = (carrier.router(), Backoff::default());
    let request = EndSessionRequest {
        partition: partition.0,
        join: join.unwrap_or_default().0,
        secret: carrier.secret().to_bytes(),
        ..EndSessionRequest::default()
    };
    while let tried = router.current(partition)
        && let Err(failure) =
            router.attempt(partition, Request::EndSession(request.clone()), CLOSE_PATIENCE).await
        && failure.is_transient()
    {
        router.pause(partition, tried.as_ref(), &mut backoff).await;
    }
}

/// Announces jeopardy and expiry on time. No promise rests on it: every look reads the clock.
async fn keep_time(carrier: Arc<Carrier<Passenger>>) {
    let mut lapsed = false;
    loop {
        let (raised, next) = {
            let (mut core, now) = carrier.lock_now();
            let Core { uplink, rider, .. } = &mut *core;
            if let Some(successor) = carrier.router().successor() {
                rider.standing.finish(End::Expired(replacement(uplink.map(), &successor.map())));
            }
            rider.refresh(now, uplink);
            match rider.standing.end() {
                Some(End::Closed) => return,
                Some(End::Expired(_)) => break,
                None if lapsed => uplink.announce(),
                None => {}
            }
            (carrier.leases_changed().raised(), rider.standing.next_change(now))
        };
        lapsed = tokio::select! {
            biased;
            raised = carrier.clock().before(next, raised) => raised.is_none(),
            _ = carrier.router().replaced() => false,
        };
    }
    // Its locks are left to their leases, so that lock-delay applies.
    let farewells =
        carrier.stop().into_iter().map(|(to, request)| carrier.say_farewell(&to, request));
    join_all(farewells).await;
}
