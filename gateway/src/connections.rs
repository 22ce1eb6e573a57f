//! Accepting TCP connections, up to a limit.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use metrics::Counter;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
};

/// How many connections past the limit may be hearing of it at once. Any more are just closed.
const MAX_REFUSED: usize = 32;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How many of each a gateway serves at once.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub http: usize,
    /// Fewer than `http`, so that probes and plain reads still get in.
    pub long_polls: usize,
    pub dns: usize,
}

impl Limits {
    pub fn of(max_connections: usize) -> Result<Self, String> {
        if !(10..=1_000_000).contains(&max_connections) {
            return Err("the limit on connections is from 10 to 1,000,000".into());
        }
        let tenth = max_connections / 10;
        Ok(Self { http: max_connections - tenth, long_polls: 8 * tenth, dns: tenth })
    }
}

pub(crate) struct Connection {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    /// If not, it is past the limit and must be ended quickly.
    pub admitted: bool,
    pub stop: Stop,
}

/// Tells a connection that its listener has gone.
pub(crate) struct Stop(watch::Receiver<()>);

impl Stop {
    pub async fn come(mut self) {
        let _ = self.0.changed().await;
    }
}

/// Runs `serve` for each connection, and counts in `refused` those that find `most` others open.
pub(crate) async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    most: usize,
    refused: Counter,
    serve: impl Fn(Connection) -> F,
) {
    let [places, spare] = [most, MAX_REFUSED].map(|count| Arc::new(Semaphore::new(count)));
    let listening = watch::Sender::new(());
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                // Most likely no file descriptor is left, and trying again at once would spin.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
                continue;
            }
        };
        let place = places.clone().try_acquire_owned();
        let admitted = place.is_ok();
        refused.increment((!admitted).into());
        let Ok(place) = place.or_else(|_| spare.clone().try_acquire_owned()) else { continue };
        let _ = stream.set_nodelay(true);
        let served =
            serve(Connection { stream, peer, admitted, stop: Stop(listening.subscribe()) });
        tokio::spawn(async move {
            served.await;
            drop(place);
        });
    }
}
