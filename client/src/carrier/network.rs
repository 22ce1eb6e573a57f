//! What a carrier needs from its surroundings.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use rimlock_proto::{CellId, Endpoint, Outcome, Request, net::Dialer, time::Clock};

use super::grpc::GrpcNetwork;

/// A call that got no answer.
#[derive(Clone, Debug)]
pub struct Broken {
    /// Whether the request may have reached the peer.
    pub sent: bool,
    /// What went wrong.
    pub cause: String,
}

/// Carries calls to masters and proxies.
pub trait Network: Send + Sync + 'static {
    /// Sends `request` at once. Dropping the future hangs up.
    fn call(
        &self,
        to: &Endpoint,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Result<Outcome, Broken>>;

    /// Later calls to `to` should take a new connection.
    fn redial(&self, to: &Endpoint);

    /// How long ago the connection to `to` brought an answer to any carrier's KeepAlive, if known.
    fn last_heard(&self, _to: &Endpoint) -> Option<Duration> {
        None
    }

    /// Sends a datagram, and ends with the first that comes back. By default UDP is blocked.
    fn ask(&self, _to: &Endpoint, _datagram: Bytes) -> BoxFuture<'static, Option<Bytes>> {
        Box::pin(std::future::ready(None))
    }
}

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
    pub(super) fn part_of(&self, longest: Duration) -> Duration {
        longest.mul_f64(self.rng.lock().random())
    }

    /// A generator of its own for one part.
    pub fn fork_rng(&self) -> StdRng {
        StdRng::from_rng(&mut *self.rng.lock())
    }
}

/// Growing pauses between attempts, spread so that many callers do not come back together.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    const FIRST: Duration = Duration::from_millis(10);
    /// Well under a third of the shortest lease, so that a carrier is back in time.
    const LONGEST: Duration = Duration::from_millis(500);

    /// The next pause.
    pub fn next(&mut self, env: &Env) -> Duration {
        self.0 = (self.0 * 2).clamp(Self::FIRST, Self::LONGEST);
        self.0.mul_f64(env.rng.lock().random_range(0.5..1.0))
    }
}
