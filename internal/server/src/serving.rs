//! Accepting connections, and stopping with every task ended and every connection closed.

use std::{pin::pin, sync::Arc, time::Duration};

use futures_util::StreamExt;
use rimlock_transport::{Backlog, net};
use tokio::task::JoinSet;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::service::Routes;

use crate::{Admission, Backend, Listener, Security, connection::Connection, datagrams, http2};

/// The most TLS handshakes that are under way at once. Further connections wait to be accepted.
const MAX_HANDSHAKES: usize = 4096;
/// How long a connection whose calls are all refused stays open. Without a limit, somebody with no
/// certificate could use up the process's connections.
const REFUSAL_TIME: Duration = Duration::from_secs(5);
/// The pause after a failure to accept a connection.
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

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
        admission: &Admission,
        security: Option<Security>,
    ) {
        let (tcp, udp) = listener.into_sockets();
        if let Some(socket) = udp {
            self.spawn(datagrams::serve(socket, backend.clone()));
        }
        let accepted = net::incoming(tcp).filter_map(|accepted| async move {
            if let Err(error) = &accepted {
                // Most likely no file descriptor is left, and trying again at once would spin.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
            }
            accepted.ok()
        });
        let opened = accepted.map(move |tcp| Connection::open(tcp, security.clone()));
        let routes = routes.prepare();
        let backlog = admission.backlog().clone();
        self.spawn(async move {
            let mut opened = pin!(opened.buffer_unordered(MAX_HANDSHAKES));
            // Stopping drops this set, which closes every connection.
            let mut connections = JoinSet::new();
            let mut count = 0;
            loop {
                tokio::select! {
                    Some(_) = connections.join_next() => {}
                    Some(opened) = opened.next() => match opened {
                        Ok(mut opened) => {
                            count += 1;
                            opened.caller = opened.caller.map(|it| it.on_connection(count));
                            let backlog = backlog.clone();
                            let serve =
                                serve_connection(opened, backend.clone(), routes.clone(), backlog);
                            connections.spawn(serve);
                        }
                        Err(error) => tracing::debug!("a connection was refused: {error}"),
                    },
                    else => return,
                }
            }
        });
    }

    /// Serves `pages` over HTTP.
    pub fn serve_http(&self, listener: Listener, pages: axum::Router) {
        let (tcp, _) = listener.into_sockets();
        let stopped = self.stopped.clone().cancelled_owned();
        self.spawn(async move {
            if let Err(error) = axum::serve(tcp, pages).with_graceful_shutdown(stopped).await {
                tracing::error!("the HTTP server has stopped: {error}");
            }
        });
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

async fn serve_connection(
    connection: Connection,
    backend: Arc<dyn Backend>,
    routes: Routes,
    backlog: Backlog,
) {
    let ended = if connection.caller.is_ok() {
        http2::serve(connection, backend, routes, backlog).await
    } else {
        let refuse = http2::serve(connection, backend, routes, backlog);
        tokio::time::timeout(REFUSAL_TIME, refuse).await.unwrap_or(Ok(()))
    };
    if let Err(error) = ended {
        tracing::debug!("a connection has failed: {error}");
    }
}
