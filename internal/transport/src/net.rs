//! The one place where gRPC connections are dialled and accepted.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::select_ok;
use h2::client::SendRequest;
use hyper_util::rt::TokioIo;
use rimlock_proto::{Endpoint, datagram::MAX_DATAGRAM_BYTES};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpSocket, TcpStream, UdpSocket},
    sync::Semaphore,
};
use tonic::transport::{Channel, server::TcpIncoming};

use crate::tls::Tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(4);
// One unread stream must not stop the others, so the connection's window is far the larger.
const STREAM_WINDOW: u32 = 2 * 1024 * 1024;
const CONNECTION_WINDOW: u32 = 16 * 1024 * 1024;
/// Each call that is not in a `Batch` takes one, however long it is held.
const MAX_STREAMS: u32 = 128 * 1024;
const MAX_HEADER_BYTES: u32 = 16 * 1024;
/// Streams that a caller opens and resets before we get to them. h2 hangs up past this.
const MAX_EARLY_RESETS: usize = 10_000;
/// Finds the sockets of peers that vanished, without a wake-up in this process.
const TCP_KEEPALIVE: Duration = Duration::from_secs(60);

/// Each exchange takes a port. A process with many sessions must not use up the machine's.
static EXCHANGES: Semaphore = Semaphore::const_new(512);

/// A connection, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Io for T {}

/// Makes connections: with TLS, or by default without.
#[derive(Clone, Debug, Default)]
pub struct Dialer(pub Option<Tls>);

impl Dialer {
    /// A channel that connects on first use and again after a failure, resolving the name each time.
    pub fn channel(&self, endpoint: &Endpoint) -> Channel {
        let (dialer, endpoint) = (self.clone(), endpoint.clone());
        let connector = tower::service_fn(move |_| {
            let (dialer, endpoint) = (dialer.clone(), endpoint.clone());
            async move { dialer.connect(&endpoint).await.map(TokioIo::new) }
        });
        tonic::transport::Endpoint::from_static("http://rimlock")
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .connect_with_connector_lazy(connector)
    }

    /// A bare HTTP/2 connection, which its caller must drive.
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

    async fn connect(&self, endpoint: &Endpoint) -> io::Result<Box<dyn Io>> {
        let tcp = dial(endpoint).await?;
        let Some(tls) = &self.0 else { return Ok(Box::new(tcp)) };
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "no answer to the TLS handshake");
        tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.connect(endpoint, tcp)).await.map_err(silent)?
    }
}

/// The addresses that `endpoint` stands for now.
pub async fn resolve(endpoint: &Endpoint) -> io::Result<Vec<SocketAddr>> {
    let addresses = tokio::net::lookup_host((endpoint.host(), endpoint.port())).await?;
    #[cfg(feature = "faults")]
    let addresses = addresses.map(detours::follow);
    Ok(addresses.collect())
}

/// Lets a fault campaign put a relay on each link. One in front of a server could not cut the
/// connections that the server itself dials.
#[cfg(feature = "faults")]
pub mod detours {
    use std::{collections::HashMap, net::SocketAddr, sync::OnceLock};

    static DETOURS: OnceLock<HashMap<SocketAddr, SocketAddr>> = OnceLock::new();

    /// Makes this process dial the second of each pair in place of the first. Only the first call
    /// counts.
    pub fn set(detours: impl IntoIterator<Item = (SocketAddr, SocketAddr)>) {
        DETOURS.get_or_init(|| detours.into_iter().collect());
    }

    pub(super) fn follow(address: SocketAddr) -> SocketAddr {
        *DETOURS.get().and_then(|detours| detours.get(&address)).unwrap_or(&address)
    }
}

/// Starts at a random address, so that one name spreads its callers and a hung host is got round.
async fn dial(endpoint: &Endpoint) -> io::Result<TcpStream> {
    let mut addresses = resolve(endpoint).await?;
    let start = rand::random_range(0..addresses.len().max(1));
    addresses.rotate_left(start);
    let mut error = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    for address in addresses {
        match tokio::time::timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await {
            Ok(Ok(stream)) => return stream.set_nodelay(true).map(|()| stream),
            Ok(Err(refused)) => error = refused,
            Err(_) => error = io::Error::new(io::ErrorKind::TimedOut, "connecting timed out"),
        }
    }
    Err(error)
}

/// Sends `datagram` to each address of `endpoint`, and returns the first that comes back.
pub async fn exchange(endpoint: &Endpoint, datagram: &[u8]) -> io::Result<Bytes> {
    let _turn = EXCHANGES.acquire().await.map_err(io::Error::other)?;
    let ask = async |address: SocketAddr| {
        let any: IpAddr = if address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let socket =
            UdpSocket::bind((if address.ip().is_loopback() { address.ip() } else { any }, 0))
                .await?;
        socket.connect(address).await?;
        socket.send(datagram).await?;
        let mut answer = Vec::with_capacity(MAX_DATAGRAM_BYTES);
        socket.recv_buf(&mut answer).await.map(|_| answer.into())
    };
    let addresses = resolve(endpoint).await?;
    if addresses.is_empty() {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(select_ok(addresses.into_iter().map(|address| Box::pin(ask(address)))).await?.0)
}

/// A socket that holds `address` and does not listen yet. It has `SO_REUSEADDR`, so on Linux
/// [`listen`] can take the address beside it.
pub fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// Binds `address`, with a backlog that takes a mass start-up. The error names the address.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    bind(address).and_then(|socket| socket.listen(8192)).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
    })
}

/// The connections of `listener`.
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

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::join_all};

    use super::*;

    #[tokio::test]
    async fn exchanges_past_the_limit_wait_for_a_turn() {
        let peer = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let to = Endpoint::from(peer.local_addr().unwrap());
        let others = EXCHANGES.acquire_many(511).await.unwrap();
        let both = join_all([b"a", b"b"].map(|datagram| exchange(&to, datagram)));
        let echo = async {
            for _ in 0..2 {
                let mut datagram = [0];
                let (_, from) = peer.recv_from(&mut datagram).await.unwrap();
                tokio::task::yield_now().await;
                assert!(peer.peek_sender().now_or_never().is_none(), "two were under way");
                peer.send_to(&datagram, from).await.unwrap();
            }
        };
        let (answers, ()) = tokio::join!(both, echo);
        assert_eq!(Vec::from_iter(answers.into_iter().flatten()), ["a", "b"]);
        drop(others);
    }
}
