//! Listening, and stopping with every connection closed.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use axum::{
    extract::Request,
    middleware::{Next, from_fn},
    response::Response,
};
use futures_util::StreamExt;
use rimlock_proto::{Code, Endpoint, Failure, net};
use tokio::net::{TcpListener, UdpSocket};
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tonic::{Status, service::Routes};

use crate::{
    Backend, Security,
    connection::{Connection, Peer},
};

const MAX_HANDSHAKES: usize = 4096;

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
            self.spawn(crate::datagrams::serve(socket, backend));
        }
        let stopped = self.stopped.clone();
        let opening = net::incoming(listener.tcp).filter_map(async |accepted| {
            if let Err(error) = &accepted {
                // Most likely no file descriptor is left, and trying again at once would spin.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            accepted.ok()
        });
        let opening =
            opening.map(move |tcp| Connection::open(tcp, security.clone(), stopped.child_token()));
        let incoming = opening.buffer_unordered(MAX_HANDSHAKES).filter(|opened| {
            if let Err(error) = opened {
                tracing::debug!("a connection was refused: {error}");
            }
            std::future::ready(opened.is_ok())
        });
        let routes = Routes::from(routes.into_axum_router().layer(from_fn(check_method)));
        self.spawn(async move {
            if let Err(error) = net::server().add_routes(routes).serve_with_incoming(incoming).await
            {
                tracing::error!("the gRPC server has stopped: {}", net::root_cause(&error));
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

/// Refuses a call that the connection's principal may not make, before any service sees it.
async fn check_method(request: Request, next: Next) -> Response {
    let unknown = Err(Failure::new(Code::Denied, "the connection has no known peer"));
    let peer = request.extensions().get::<Peer>().unwrap_or(&unknown).clone();
    match peer.and_then(|caller| caller.check_method(request.uri().path())) {
        Ok(()) => next.run(request).await,
        Err(refusal) => Status::from(refusal).into_http(),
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
