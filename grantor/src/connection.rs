//! One accepted connection: who is at the other end, and closing it when the process stops.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use rimlock_proto::{Code, Failure, net::Io, tls::Tls};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};
use tonic::transport::server::Connected;

use crate::{Caller, Roles};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The first byte of every TLS connection.
const TLS_HANDSHAKE: u8 = 0x16;

/// How a process tells who is calling.
#[derive(Clone, Debug)]
pub struct Security {
    /// Its certificate and authorities.
    pub tls: Tls,
    /// Who has which role.
    pub roles: Arc<Roles>,
}

/// Who is at the other end, or why every call is refused.
pub(crate) type Peer = Result<Caller, Failure>;

pub(crate) struct Connection {
    io: Box<dyn Io>,
    peer: Peer,
    /// tonic's own shutdown waits for streams to end, which ours never do.
    stopped: Pin<Box<WaitForCancellationFutureOwned>>,
}

impl Connection {
    pub async fn open(
        tcp: TcpStream,
        security: Option<Security>,
        stopped: CancellationToken,
    ) -> io::Result<Self> {
        let (io, peer) = match security {
            None => (Box::new(tcp) as Box<dyn Io>, Ok(Caller::default())),
            Some(security) => {
                tokio::time::timeout(HANDSHAKE_TIMEOUT, identify(tcp, security)).await??
            }
        };
        if peer.is_err() {
            // Somebody with no certificate must not be able to use up our connections.
            let stopped = stopped.clone();
            tokio::spawn(async move {
                tokio::time::sleep(HANDSHAKE_TIMEOUT).await;
                stopped.cancel();
            });
        }
        Ok(Self { io, peer, stopped: Box::pin(stopped.cancelled_owned()) })
    }
}

async fn identify(
    tcp: TcpStream,
    Security { tls, roles }: Security,
) -> io::Result<(Box<dyn Io>, Peer)> {
    let mut first = [TLS_HANDSHAKE];
    tcp.peek(&mut first).await?;
    if first != [TLS_HANDSHAKE] {
        // It is let in only so far as to be told why it is not.
        let refusal = Failure::new(
            Code::Denied,
            "this cell needs TLS, and the caller is not using it: give --tls",
        );
        return Ok((Box::new(tcp), Err(refusal)));
    }
    let (stream, principal) = tls.accept(tcp).await?;
    Ok((Box::new(stream), Ok(roles.caller(&principal))))
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.stopped.as_mut().poll(cx).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
