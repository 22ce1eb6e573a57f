//! Resolves the host names that files hold, and caches their addresses.
//!
//! A forwarder such as dnsmasq passes an answer on as it is, and programs do not follow a CNAME by
//! themselves. So the gateway itself looks up the host names in files. It looks up no other names.

use std::{fmt::Debug, net::IpAddr, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use hickory_server::proto::rr::Name;
use moka::{policy::EvictionPolicy, sync::Cache};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};

/// How long queries wait for a look-up, counted from its start. After that they get the addresses
/// from the previous look-up, if there was one.
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(500);
/// How long addresses are used before they are looked up again. The system's resolver does not
/// report a TTL.
const MAX_AGE: Duration = Duration::from_secs(1);
/// A host that nobody has asked about for this long is forgotten.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_HOSTS: usize = 16 * 1024;
/// The most look-ups that run at once. Each takes a thread.
const MAX_RUNNING: usize = 64;

/// Looks up host names outside the gateway's domain.
pub trait Resolver: Debug + Send + Sync {
    /// Returns the addresses of `host`, or none if it cannot be resolved.
    fn resolve(&self, host: String) -> BoxFuture<'static, Vec<IpAddr>>;
}

/// Resolves names as any program on this machine does.
#[derive(Debug)]
pub(crate) struct SystemResolver;

impl Resolver for SystemResolver {
    fn resolve(&self, host: String) -> BoxFuture<'static, Vec<IpAddr>> {
        Box::pin(async move {
            let addresses = tokio::net::lookup_host((host, 0)).await;
            addresses.into_iter().flatten().map(|address| address.ip()).collect()
        })
    }
}

pub(super) struct HostCache {
    resolver: Arc<dyn Resolver>,
    /// Each host's state is in a watch channel, on which queries wait for a look-up to end.
    known: Cache<Name, watch::Sender<CachedHost>>,
    /// Each look-up holds one of these permits from when it is queued until it ends.
    queued: Arc<Semaphore>,
    /// Each look-up holds one of these permits while the resolver works on it.
    running: Arc<Semaphore>,
}

#[derive(Default)]
struct CachedHost {
    /// The result of the last look-up that ended.
    addresses: Vec<IpAddr>,
    lookup: Lookup,
}

/// The state of a host's latest look-up.
#[derive(Clone, Copy, Default)]
enum Lookup {
    #[default]
    Never,
    Began(Instant),
    Ended(Instant),
}

impl HostCache {
    pub fn new(resolver: Arc<dyn Resolver>) -> Self {
        let known = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            resolver,
            known: known.max_capacity(MAX_HOSTS as u64).time_to_idle(IDLE_TIMEOUT).build(),
            queued: Arc::new(Semaphore::new(MAX_HOSTS)),
            running: Arc::new(Semaphore::new(MAX_RUNNING)),
        }
    }

    /// Returns the addresses of `name`, or none if it cannot be resolved. All queries for one name
    /// share one look-up.
    pub async fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        let host = self.known.get_with_by_ref(name, watch::Sender::default);
        self.refresh(name, &host);
        let lookup = host.borrow().lookup;
        if let Lookup::Began(began) = lookup {
            let mut changes = host.subscribe();
            let ended = changes.wait_for(|host| matches!(host.lookup, Lookup::Ended(_)));
            let _ = timeout_at(began + LOOKUP_TIMEOUT, ended).await;
        }
        host.borrow().addresses.clone()
    }

    /// Starts a look-up if one is due and the queue has room.
    fn refresh(&self, name: &Name, host: &watch::Sender<CachedHost>) {
        let Ok(queued_permit) = self.queued.clone().try_acquire_owned() else { return };
        let is_due = host.send_if_modified(|host| {
            let is_due = match host.lookup {
                Lookup::Never => true,
                Lookup::Began(_) => false,
                Lookup::Ended(ended) => ended.elapsed() >= MAX_AGE,
            };
            if is_due {
                host.lookup = Lookup::Began(Instant::now());
            }
            is_due
        });
        if !is_due {
            return;
        }
        // With its last dot, a name would not be found in /etc/hosts.
        let text = name.to_ascii().trim_end_matches('.').to_owned();
        let resolver = self.resolver.clone();
        let running = self.running.clone();
        let host = host.clone();
        tokio::spawn(async move {
            let _running_permit = running.acquire().await;
            let addresses = resolver.resolve(text).await;
            host.send_replace(CachedHost { addresses, lookup: Lookup::Ended(Instant::now()) });
            drop(queued_permit);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

    use tokio::time::sleep;

    use super::*;

    /// A resolver that answers 10.0.0.1, then 10.0.0.2, and so on. Each answer waits for one
    /// permit.
    #[derive(Debug)]
    struct CountingResolver {
        permits: Arc<Semaphore>,
        calls: AtomicU8,
    }

    impl Resolver for CountingResolver {
        fn resolve(&self, _: String) -> BoxFuture<'static, Vec<IpAddr>> {
            let address = IpAddr::from([10, 0, 0, self.calls.fetch_add(1, SeqCst) + 1]);
            let permits = self.permits.clone();
            Box::pin(async move {
                permits.acquire().await.unwrap().forget();
                vec![address]
            })
        }
    }

    #[tokio::test]
    async fn queries_share_a_look_up_and_outlast_one_that_hangs() {
        let permits = Arc::new(Semaphore::new(0));
        let resolver =
            Arc::new(CountingResolver { permits: permits.clone(), calls: AtomicU8::new(0) });
        let hosts = HostCache::new(resolver.clone());
        let name = Name::from_ascii("db.example.").unwrap();
        let ask = async || format!("{:?}", hosts.addresses(&name).await);
        let answer_after = async |old: &str| {
            permits.add_permits(1);
            loop {
                sleep(Duration::from_millis(1)).await;
                match ask().await {
                    answer if answer == old => {}
                    answer => break answer,
                }
            }
        };
        assert_eq!(tokio::join!(ask(), ask()), ("[]".into(), "[]".into()));
        assert_eq!(resolver.calls.load(SeqCst), 1);
        assert_eq!(answer_after("[]").await, "[10.0.0.1]");

        sleep(MAX_AGE).await;
        assert_eq!(ask().await, "[10.0.0.1]");
        assert_eq!(answer_after("[10.0.0.1]").await, "[10.0.0.2]");
    }
}
