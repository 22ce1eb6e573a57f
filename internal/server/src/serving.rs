//! Accepting connections, and stopping with every task ended and every connection closed.

use std::{sync::Arc, time::Duration};

use metrics::Counter;
use rimlock_transport::{Backlog, net};
use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::service::Routes;

use crate::{
    Admission, Backend, Listener, Security,
    connection::Connection,
    datagrams,
    http2::{self, Services},
    pages,
    port::{Port, Slot, Standing, file_limit},
};

/// How long a connection whose calls are all refused stays open. Without a limit, somebody with no
/// certificate could use up the process's connections.
const REFUSAL_TIME: Duration = Duration::from_secs(5);
/// The most connections to the port for metrics and probes.
const MAX_HTTP_CONNECTIONS: u64 = 128;

/// The tasks and connections of one server or proxy. They end when this is dropped.
#[derive(Default)]
pub struct Serving {
    stopped: CancellationToken,
    tasks: TaskTracker,
}

impl Serving {
    /// Runs `task` until it ends or the process stops serving.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Serves gRPC, and `backend`'s KeepAlives over UDP.
    pub fn serve_grpc(
        &self,
        listener: Listener,
        routes: Routes,
        backend: Arc<dyn Backend>,
        admission: &Arc<Admission>,
        recorder: &dyn metrics::Recorder,
        security: Option<Security>,
    ) {
        let (tcp, udp) = listener.into_sockets();
        if let Some(socket) = udp {
            self.spawn(datagrams::serve(socket, backend.clone()));
        }
        let port = Port::for_grpc(recorder);
        self.spawn(port.clone().review(admission.backlog().clone()));
        let services = Services { backend, routes: routes.prepare(), admission: admission.clone() };
        let shared = Arc::new((services, security));
        self.spawn(accept(tcp, port, move |tcp, slot| serve_connection(tcp, slot, shared.clone())));
    }

    /// Serves `pages` over HTTP.
    pub fn serve_http(&self, listener: Listener, pages: axum::Router) {
        let (tcp, _) = listener.into_sockets();
        let limit = (file_limit() / 16).clamp(1, MAX_HTTP_CONNECTIONS);
        let port = Port::with_limit(limit as usize, Counter::noop());
        self.spawn(port.clone().review(Backlog::default()));
        let pages = pages.with_state(());
        self.spawn(accept(tcp, port, move |tcp, slot| pages::serve(tcp, slot, pages.clone())));
    }

    /// Ends the tasks and frees the ports. Connections are closed without warning.
    pub async fn stop(&self) {
        self.stopped.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.stopped.cancel();
    }
}

/// Runs `serve` in a task of its own for each connection. Dropping the future closes them all.
async fn accept<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    port: Arc<Port>,
    serve: impl Fn(TcpStream, Slot) -> F,
) {
    let mut incoming = net::incoming(listener);
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = connections.join_next() => {}
            (tcp, peer) = port.accept(&mut incoming) => {
                let slot = port.slot(peer, Standing::Peer).await;
                let slot = slot.expect("no standing is higher than a peer's");
                Arc::clone(&slot).set_task(connections.spawn(serve(tcp, slot)));
            }
        }
    }
}

async fn serve_connection(tcp: TcpStream, slot: Slot, shared: Arc<(Services, Option<Security>)>) {
    let (services, security) = &*shared;
    let opening = Box::pin(Connection::open(tcp, security.as_ref(), &slot, &services.admission));
    let connection = match opening.await {
        Ok(connection) => connection,
        Err(error) => return tracing::debug!("a connection was refused: {error}"),
    };
    let ended = if connection.caller.is_ok() {
        http2::serve(connection, &slot, services).await
    } else {
        let refuse = tokio::time::timeout(REFUSAL_TIME, http2::serve(connection, &slot, services));
        Box::pin(refuse).await.unwrap_or(Ok(()))
    };
    if let Err(error) = ended {
        tracing::debug!("a connection has failed: {error}");
    }
}
