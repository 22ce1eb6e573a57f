//! Dials and accepts gRPC connections. Every connection is made here, so all of them get the same
//! TCP and HTTP/2 settings.

use std::{io, net::SocketAddr, time::Duration};

use bytes::Bytes;
use h2::client::SendRequest;
use http::{Uri, uri::Scheme};
use hyper_util::rt::TokioIo;
use rimlock_proto::Endpoint;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    time::timeout,
};
use tokio_rustls::rustls::pki_types::ServerName;
use tonic::transport::{Channel, server::TcpIncoming};

pub use crate::io::Io;
use crate::tls::Tls;

/// How long one address may take to accept a TCP connection, before the next is tried.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const TLS_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
/// How many unread bytes HTTP/2 lets one stream have.
const STREAM_WINDOW: u32 = 2 * 1024 * 1024;
/// How many unread bytes all the streams of a connection may have. It is far more than one stream's
/// window, so that a stream which is not being read does not stop the others.
const CONNECTION_WINDOW: u32 = 16 * 1024 * 1024;
/// About how many bytes the kernel takes from a dialled connection before it can send them. The rest
/// stay in HTTP/2, where a small call on another stream can overtake them.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 128 * 1024;
/// The most streams on an accepted connection. Each call that is not in a `Batch` takes a stream
/// for as long as it is held.
const MAX_STREAMS: u32 = 128 * 1024;
const MAX_HEADER_BYTES: u32 = 16 * 1024;
/// The most streams that a caller may open and reset before the server has accepted them. Past
/// this, h2 closes the connection.
const MAX_EARLY_RESETS: usize = 10_000;
/// How long a connection is idle before the kernel probes its peer. That closes the sockets of
/// peers that have vanished, and costs this process no wake-ups.
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);
/// How many connections may wait to be accepted. Thousands of clients may start at once.
const LISTEN_BACKLOG: u32 = 8192;

/// Makes connections. They use TLS if the dialer holds a [`Tls`], which by default it does not.
#[derive(Clone, Debug, Default)]
pub struct Dialer(pub Option<Tls>);

impl Dialer {
    /// Returns a tonic channel that connects on first use and again after a failure. It resolves
    /// the endpoint's name each time.
    pub fn channel(&self, endpoint: &Endpoint) -> Channel {
        let origin = self.uri(endpoint, "/");
        let dialer = self.clone();
        let endpoint = endpoint.clone();
        let connector = tower::service_fn(move |_| {
            let dialer = dialer.clone();
            let endpoint = endpoint.clone();
            async move { dialer.connect(&endpoint).await.map(TokioIo::new) }
        });
        // The connector ignores this URL.
        tonic::transport::Endpoint::from_static("http://rimlock")
            .origin(origin)
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .connect_with_connector_lazy(connector)
    }

    /// Makes an HTTP/2 connection without tonic. Returns the handle that opens streams, and the
    /// connection itself, which the caller must keep polling.
    pub async fn http2(
        &self,
        endpoint: &Endpoint,
    ) -> io::Result<(SendRequest<Bytes>, h2::client::Connection<Box<dyn Io>>)> {
        let io = self.connect(endpoint).await?;
        let mut http2 = h2::client::Builder::new();
        http2
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_header_list_size(MAX_HEADER_BYTES)
            .enable_push(false);
        http2.handshake(io).await.map_err(io::Error::other)
    }

    /// The URI of a request for `path` at `endpoint`. Servers and proxies read only the path. A load
    /// balancer may route by the host, and may refuse one that differs from the name in the TLS
    /// handshake.
    pub(crate) fn uri(&self, endpoint: &Endpoint, path: &'static str) -> Uri {
        let scheme = if self.0.is_some() { Scheme::HTTPS } else { Scheme::HTTP };
        let authority = match self.0.as_ref().and_then(Tls::server_name) {
            Some(ServerName::DnsName(name)) => format!("{}:{}", name.as_ref(), endpoint.port()),
            _ => endpoint.to_string(),
        };
        let at = |authority: &str| {
            Uri::builder().scheme(scheme.clone()).authority(authority).path_and_query(path).build()
        };
        // A resolver may know a host whose name is not allowed in a URI.
        at(&authority).or_else(|_| at("rimlock")).expect("the path is a valid constant")
    }

    async fn connect(&self, endpoint: &Endpoint) -> io::Result<Box<dyn Io>> {
        let tcp = dial(endpoint).await?;
        let Some(tls) = &self.0 else { return Ok(Box::new(tcp)) };
        timeout(TLS_HANDSHAKE_TIMEOUT, tls.connect(endpoint, tcp)).await.map_err(|_| {
            io::Error::new(io::ErrorKind::TimedOut, "no answer to the TLS handshake")
        })?
    }
}

/// Looks up the addresses that `endpoint` stands for at present.
pub async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let addresses = tokio::net::lookup_host((endpoint.host(), endpoint.port())).await?;
    #[cfg(feature = "faults")]
    let addresses = addresses.map(redirects::follow);
    Ok(addresses.collect())
}

/// Lets a fault campaign put a relay between each pair of processes, by redirecting what a process
/// dials. A relay in front of a server would not do, since it could not cut the connections that
/// the server itself dials.
#[cfg(feature = "faults")]
pub mod redirects {
    use std::{collections::HashMap, net::SocketAddr, sync::OnceLock};

    static REDIRECTS: OnceLock<HashMap<SocketAddr, SocketAddr>> = OnceLock::new();

    /// Makes this process dial the second address of each pair in place of the first. Later calls
    /// of this function do nothing.
    pub fn set(redirects: impl IntoIterator<Item = (SocketAddr, SocketAddr)>) {
        REDIRECTS.get_or_init(|| redirects.into_iter().collect());
    }

    pub(super) fn follow(address: SocketAddr) -> SocketAddr {
        *REDIRECTS.get().and_then(|redirects| redirects.get(&address)).unwrap_or(&address)
    }
}

/// Connects to the first address of `endpoint` that accepts. It starts at a random address, so that
/// a name with several spreads its callers, and a host that hangs does not get every attempt.
async fn dial(endpoint: &Endpoint) -> io::Result<TcpStream> {
    let mut addresses = resolve(endpoint).await?;
    let start = rand::random_range(0..addresses.len().max(1));
    addresses.rotate_left(start);
    let mut error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    for address in addresses {
        match timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => {
                stream.set_nodelay(true)?;
                // A kernel that lacks this option only makes small calls wait longer.
                #[cfg(target_os = "linux")]
                let _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
                return Ok(stream);
            }
            Ok(Err(refused)) => error = refused,
            Err(_) => error = io::Error::new(io::ErrorKind::TimedOut, "connecting timed out"),
        }
    }
    Err(error)
}

/// Reserves `address` with a socket that does not listen yet. The socket has `SO_REUSEADDR`, so on
/// Linux [`listen`] can take the same address while the reservation is still held.
pub fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// Listens on `address`. The error names the address.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    bind(address).and_then(|socket| socket.listen(LISTEN_BACKLOG)).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

/// Returns the stream of connections that `listener` accepts, with their TCP options set.
pub fn incoming(listener: TcpListener) -> TcpIncoming {
    TcpIncoming::from(listener).with_nodelay(Some(true)).with_keepalive(Some(TCP_KEEPALIVE))
}

/// Starts HTTP/2 on a connection that was accepted.
pub async fn accept_http2<T: Io>(io: T) -> Result<h2::server::Connection<T, Bytes>, h2::Error> {
    let mut http2 = h2::server::Builder::new();
    http2
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_pending_accept_reset_streams(MAX_EARLY_RESETS);
    http2.handshake(io).await
}
