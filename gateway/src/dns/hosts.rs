//! The addresses of the host names that files hold.
//!
//! A forwarder such as dnsmasq passes an answer on as it is, and programs do not follow a CNAME by
//! themselves. So the gateway looks up those names, and no others.

use std::{fmt::Debug, net::IpAddr, sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use hickory_server::proto::rr::Name;
use moka::{policy::EvictionPolicy, sync::Cache};
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};

/// Queries wait so long for a look-up, from its start. After that they get the addresses from the
/// look-up before it, if any.
const PATIENCE: Duration = Duration::from_millis(500);
/// How long addresses are used before they are looked up again. The system tells us no TTL.
const FRESH: Duration = Duration::from_secs(1);
/// A host that nobody has asked about for this long is forgotten.
const IDLE: Duration = Duration::from_secs(60);
const MAX_HOSTS: usize = 16 * 1024;
/// Each look-up that runs takes a thread.
const MAX_RUNNING: usize = 64;

/// Looks up host names outside the gateway's domain.
pub trait Resolver: Debug + Send + Sync {
    /// The addresses of `host`, or none if it cannot be resolved.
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

pub(super) struct Hosts {
    resolver: Arc<dyn Resolver>,
    known: Cache<Name, watch::Sender<Host>>,
    queued: Arc<Semaphore>,
    running: Arc<Semaphore>,
}

#[derive(Default)]
struct Host {
    addresses: Vec<IpAddr>,
    lookup: Lookup,
}

#[derive(Clone, Copy, Default)]
enum Lookup {
    #[default]
    Never,
    Began(Instant),
    Ended(Instant),
}

impl Hosts {
    pub fn new(resolver: Arc<dyn Resolver>) -> Self {
        let known = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            resolver,
            known: known.max_capacity(MAX_HOSTS as u64).time_to_idle(IDLE).build(),
            queued: Arc::new(Semaphore::new(MAX_HOSTS)),
            running: Arc::new(Semaphore::new(MAX_RUNNING)),
        }
    }

    /// All queries for one name share one look-up.
    pub async fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        let host = self.known.get_with_by_ref(name, watch::Sender::default);
        self.refresh(name, &host);
        let lookup = host.borrow().lookup;
        if let Lookup::Began(began) = lookup {
            let mut changes = host.subscribe();
            let ended = changes.wait_for(|host| matches!(host.lookup, Lookup::Ended(_)));
            let _ = timeout_at(began + PATIENCE, ended).await;
        }
        host.borrow().addresses.clone()
    }

    /// Starts a look-up if one is due, and there is room for it.
    fn refresh(&self, name: &Name, host: &watch::Sender<Host>) {
        let Ok(place) = self.queued.clone().try_acquire_owned() else { return };
        let is_due = host.send_if_modified(|host| {
            let is_due = match host.lookup {
                Lookup::Never => true,
                Lookup::Began(_) => false,
                Lookup::Ended(ended) => ended.elapsed() >= FRESH,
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
            let _turn = running.acquire().await;
            let addresses = resolver.resolve(text).await;
            host.send_replace(Host { addresses, lookup: Lookup::Ended(Instant::now()) });
            drop(place);
        });
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU8, Ordering::SeqCst};

    use tokio::time::sleep;

    use super::*;

    /// Its first answer is 10.0.0.1, its second 10.0.0.2, and so on. Each takes one permit.
    #[derive(Debug)]
    struct Counting {
        permits: Arc<Semaphore>,
        calls: AtomicU8,
    }

    impl Resolver for Counting {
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
        let resolver = Arc::new(Counting { permits: permits.clone(), calls: AtomicU8::new(0) });
        let hosts = Hosts::new(resolver.clone());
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

        sleep(FRESH).await;
        assert_eq!(ask().await, "[10.0.0.1]");
        assert_eq!(answer_after("[10.0.0.1]").await, "[10.0.0.2]");
    }
}
