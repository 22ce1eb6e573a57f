//! Accepts TCP connections for HTTP and for DNS, up to a limit on their number. At the limit, a
//! new connection takes the place of one that has no request under way.

use std::{net::SocketAddr, sync::Arc};

use metrics::Counter;
use rimlock_server::{Port, Slot, Standing};
use rimlock_transport::{Backlog, net};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
};

/// The most connections past the limit that are kept open at once, so that they can be sent a
/// refusal. Any further ones are closed without an answer.
const MAX_BEING_REFUSED: usize = 32;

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

pub(crate) enum Admission {
    /// The connection must keep its slot for as long as it is open.
    Admitted(Slot),
    /// Every other connection is busy. This one may be sent a refusal, and must end quickly.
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

/// Runs `serve` in a task of its own for each connection. `refused` counts the connections that
/// are closed or refused because `limit` are open.
pub(crate) async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    limit: usize,
    refused: Counter,
    serve: impl Fn(Connection) -> F,
) {
    let port = Port::with_limit(limit, refused.clone());
    let being_refused = Arc::new(Semaphore::new(MAX_BEING_REFUSED));
    let listening = watch::Sender::new(());
    let mut incoming = net::incoming(listener);
    let accepting = async {
        loop {
            let (stream, peer) = port.accept(&mut incoming).await;
            let shutdown = Shutdown(listening.subscribe());
            let connection = |admission| Connection { stream, peer, admission, shutdown };
            if let Some(slot) = port.slot(peer, Standing::Idle).await {
                let occupant = Arc::clone(&slot);
                let task = tokio::spawn(serve(connection(Admission::Admitted(slot))));
                occupant.set_task(task.abort_handle());
                continue;
            }
            refused.increment(1);
            let Ok(permit) = being_refused.clone().try_acquire_owned() else { continue };
            let served = serve(connection(Admission::OverLimit));
            tokio::spawn(async move {
                served.await;
                drop(permit);
            });
        }
    };
    tokio::select! {
        () = accepting => {}
        () = port.clone().review(Backlog::default()) => {}
    }
}
