//! Accepts TCP connections for HTTP and for DNS, up to a limit on their number.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use metrics::Counter;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
};

/// The most connections past the limit that are kept open at once, so that they can be sent a
/// refusal. Any further ones are closed without an answer.
const MAX_BEING_REFUSED: usize = 32;
/// The pause after `accept` has failed.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How many connections and long polls a gateway serves at once.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub http: usize,
    /// This is less than `http`, so that long polls leave room for probes and plain reads.
    pub long_polls: usize,
    pub dns: usize,
}

impl Limits {
    /// Gives a tenth of `max_connections` to DNS and the rest to HTTP. Long polls may take eight
    /// tenths.
    pub fn share_out(max_connections: usize) -> Result<Self, String> {
        if !(10..=1_000_000).contains(&max_connections) {
            return Err("the limit on connections is from 10 to 1,000,000".into());
        }
        let tenth = max_connections / 10;
        Ok(Self { http: max_connections - tenth, long_polls: 8 * tenth, dns: tenth })
    }
}

/// A connection that has just been accepted.
pub(crate) struct Connection {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    pub admission: Admission,
    pub shutdown: Shutdown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Admission {
    Admitted,
    /// The limit had been reached. The connection may be sent a refusal, and must end quickly.
    OverLimit,
}

/// Tells a connection that the gateway has stopped listening.
pub(crate) struct Shutdown(watch::Receiver<()>);

impl Shutdown {
    pub async fn wait(mut self) {
        // Nothing is ever sent, so this ends only when `accept` drops the sender.
        let _ = self.0.changed().await;
    }
}

/// Runs `serve` in a task of its own for each connection. A connection that arrives while `limit`
/// others are open is counted in `refused`.
pub(crate) async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    limit: usize,
    refused: Counter,
    serve: impl Fn(Connection) -> F,
) {
    let admitted = Arc::new(Semaphore::new(limit));
    let being_refused = Arc::new(Semaphore::new(MAX_BEING_REFUSED));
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
        let mut admission = Admission::Admitted;
        let mut permit = admitted.clone().try_acquire_owned();
        if permit.is_err() {
            refused.increment(1);
            admission = Admission::OverLimit;
            permit = being_refused.clone().try_acquire_owned();
        }
        let Ok(permit) = permit else { continue };
        let _ = stream.set_nodelay(true);
        let shutdown = Shutdown(listening.subscribe());
        let served = serve(Connection { stream, peer, admission, shutdown });
        tokio::spawn(async move {
            served.await;
            drop(permit);
        });
    }
}
