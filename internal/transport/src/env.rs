//! The clock, the network and the random numbers of a process.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{Clock, Network, batch::client::GrpcNetwork, net::Dialer};

/// Time, the network and chance: all that a simulation replaces.
#[derive(Clone)]
pub struct Env {
    /// The process's clock.
    pub clock: Clock,
    /// Its network.
    pub network: Arc<dyn Network>,
    /// For calls to the admin service, which no simulation makes.
    pub dialer: Dialer,
    rng: Arc<Mutex<StdRng>>,
}

impl Env {
    /// The machine's own, with a new pool of connections.
    pub fn real(dialer: Dialer) -> Self {
        let rng = Arc::new(Mutex::new(rand::make_rng()));
        Self {
            clock: Clock::default(),
            network: Arc::new(GrpcNetwork::new(dialer.clone())),
            dialer,
            rng,
        }
    }

    /// One that draws all its chances from `seed`.
    pub fn simulated(clock: Clock, network: Arc<dyn Network>, seed: u64) -> Self {
        Self {
            clock,
            network,
            dialer: Dialer::default(),
            rng: Arc::new(Mutex::new(StdRng::seed_from_u64(seed))),
        }
    }

    /// A span of up to `longest`, by chance.
    pub fn part_of(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random())
    }

    /// A random span between half of `longest` and all of it.
    pub(crate) fn upper_half_of(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random_range(0.5..1.0))
    }

    /// A generator of its own for one part.
    pub fn fork_rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.rng.lock())
    }
}
