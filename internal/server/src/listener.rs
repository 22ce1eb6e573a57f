//! Listening, and stopping with every connection closed.

use std::{io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use futures_util::StreamExt;
use rimlock_proto::Endpoint;
use rimlock_transport::net;
use tokio::{
    net::{TcpListener, UdpSocket},
    task::JoinSet,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::service::Routes;

use crate::{Backend, Security, connection::Connection, http2};

const MAX_HANDSHAKES: usize = 4096;
/// Somebody with no certificate must not be able to use up our connections.
const REFUSAL_TIME: Duration = Duration::from_secs(5);

/// A port that is bound. Binding comes first, so that a port that is taken changes nothing.
pub struct Listener {
    tcp: TcpListener,
    udp: Option<UdpSocket>,
    address: SocketAddr,
}

impl Listener {
    /// Binds `address`. Port 0 picks a free one.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let tcp = net::listen(address)?;
        Ok(Self { address: tcp.local_addr()?, tcp, udp: None })
    }

    /// Binds `address` for TCP and for UDP.
    pub fn bind_with_udp(address: SocketAddr) -> io::Result<Self> {
        let mut tries = if address.port() == 0 { 20 } else { 1 };
        loop {
            let listener = Self::bind(address)?;
            tries -= 1;
            match std::net::UdpSocket::bind(listener.address) {
                Ok(udp) => {
                    udp.set_nonblocking(true)?;
                    return Ok(Self { udp: Some(UdpSocket::from_std(udp)?), ..listener });
                }
                Err(error) if tries == 0 => {
                    return Err(io::Error::new(
                        error.kind(),
                        format!("cannot listen on {address} for UDP: {error}"),
                    ));
                }
                Err(_) => {}
            }
        }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Its sockets, for another protocol.
    pub fn into_sockets(self) -> (TcpListener, Option<UdpSocket>) {
        (self.tcp, self.udp)
    }
}

/// The tasks and connections of one server or proxy. Dropping it ends them.
#[derive(Default)]
pub struct Serving {
    stopped: CancellationToken,
    tasks: TaskTracker,
}

impl Serving {
    /// Runs `task` until the stop.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Serves gRPC, and `backend`'s KeepAlives over UDP.
    pub fn serve_grpc(
        &self,
        listener: Listener,
        routes: Routes,
        backend: Arc<dyn Backend>,
        security: Option<Security>,
    ) {
        if let Some(socket) = listener.udp {
            self.spawn(crate::datagrams::serve(socket, backend.clone()));
        }
        let opening = net::incoming(listener.tcp).filter_map(|accepted| async move {
            if let Err(error) = &accepted {
                // Most likely no file descriptor is left, and trying again at once would spin.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            accepted.ok()
        });
        let opened = opening.map(move |tcp| Connection::open(tcp, security.clone()));
        let routes = routes.prepare();
        self.spawn(async move {
            let mut opened = pin!(opened.buffer_unordered(MAX_HANDSHAKES));
            // Dropped at the stop, which closes them all.
            let mut connections = JoinSet::new();
            loop {
                tokio::select! {
                    Some(_) = connections.join_next() => {}
                    Some(opened) = opened.next() => match opened {
                        Ok(opened) => {
                            connections.spawn(serve_connection(opened, backend.clone(), routes.clone()));
                        }
                        Err(error) => tracing::debug!("a connection was refused: {error}"),
                    },
                    else => return,
                }
            }
        });
    }

    /// Serves HTTP.
    pub fn serve_http(&self, listener: Listener, pages: axum::Router) {
        let stopped = self.stopped.clone().cancelled_owned();
        self.spawn(async move {
            if let Err(error) =
                axum::serve(listener.tcp, pages).with_graceful_shutdown(stopped).await
            {
                tracing::error!("the HTTP server has stopped: {error}");
            }
        });
    }

    /// Ends the tasks and frees the ports. Connections close with no goodbye.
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

async fn serve_connection(connection: Connection, backend: Arc<dyn Backend>, routes: Routes) {
    let ended = if connection.peer.is_ok() {
        http2::serve(connection, backend, routes).await
    } else {
        let refuse = http2::serve(connection, backend, routes);
        tokio::time::timeout(REFUSAL_TIME, refuse).await.unwrap_or(Ok(()))
    };
    if let Err(error) = ended {
        tracing::debug!("a connection has failed: {error}");
    }
}

/// Where others are told to reach a process that listens on `address`.
pub fn advertised(given: Option<Endpoint>, address: SocketAddr) -> Result<Endpoint, String> {
    match given {
        None if address.ip().is_unspecified() => Err(format!(
            "others cannot dial {address}: say where they reach this process with --advertise"
        )),
        given => Ok(given.unwrap_or_else(|| address.into())),
    }
}
