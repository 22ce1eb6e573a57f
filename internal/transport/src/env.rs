//! The clock, the network and the random numbers of a process.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    Backlog, Budgets, Clock, Network, batch::client::GrpcNetwork, lease_network::LeaseNetwork,
    net::Dialer,
};

/// A process's clock, network and random numbers. Code that reaches these only through an `Env` can
/// run in a simulation, which replaces all three.
#[derive(Clone)]
pub struct Env {
    /// The process's clock.
    pub clock: Clock,
    /// Carries the process's calls to masters and proxies.
    pub network: Arc<dyn Network>,
    /// What has reached the process, and has yet to be read.
    pub backlog: Backlog,
    /// Bounds the retries and the datagrams of all the sessions of the process.
    pub budgets: Arc<Budgets>,
    /// Makes the connections for calls to the admin service, which no simulation makes.
    pub dialer: Dialer,
    rng: Arc<Mutex<StdRng>>,
}

impl Env {
    /// Makes an environment with the machine's clock and a new pool of real connections.
    pub fn real(dialer: Dialer) -> Self {
        let backlog = Backlog::default();
        let network = Arc::new(GrpcNetwork::new(dialer.clone(), backlog.clone(), true));
        Self::with_real_clock(dialer, backlog, network)
    }

    /// As [`real`](Self::real), but the calls that keep the proxy's own leases get connections of
    /// their own, which run on `lease_runtime`. The others run on the present runtime.
    pub fn for_proxy(dialer: Dialer, lease_runtime: tokio::runtime::Handle) -> Self {
        let backlog = Backlog::default();
        // A proxy passes each request to slow down on to the client whose call was refused. A
        // throttle in the proxy would let one greedy client take the room of all.
        let unthrottled = || Arc::new(GrpcNetwork::new(dialer.clone(), backlog.clone(), false));
        let (leases, others) = (unthrottled(), unthrottled());
        let main_runtime = tokio::runtime::Handle::current();
        let network = Arc::new(LeaseNetwork { leases, lease_runtime, others, main_runtime });
        Self::with_real_clock(dialer, backlog, network)
    }

    fn with_real_clock(dialer: Dialer, backlog: Backlog, network: Arc<dyn Network>) -> Self {
        static BUDGETS: LazyLock<Arc<Budgets>> = LazyLock::new(Arc::default);
        let rng = Arc::new(Mutex::new(rand::make_rng()));
        Self { clock: Clock::default(), network, backlog, budgets: BUDGETS.clone(), dialer, rng }
    }

    /// Makes an environment for a simulation. All its random numbers follow from `seed`.
    pub fn simulated(clock: Clock, network: Arc<dyn Network>, backlog: Backlog, seed: u64) -> Self {
        Self {
            clock,
            network,
            backlog,
            budgets: Arc::default(),
            dialer: Dialer::default(),
            rng: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))),
        }
    }

    /// Returns a random duration between zero and `longest`.
    pub fn random_up_to(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random())
    }

    /// Returns a random duration between half of `longest` and all of it.
    pub(crate) fn upper_half_of(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random_range(0.5..1.0))
    }

    /// Returns a new random generator, seeded from this environment's, for a component to keep.
    pub fn fork_rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.rng.lock())
    }
}
