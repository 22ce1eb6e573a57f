//! Closes an open connection once its peer's certificate would no longer pass a handshake.
//!
//! TLS checks a certificate only at the handshake, and a connection can last for months. Without
//! this, a peer would stay connected after its certificate had expired or its authority was
//! removed.

use std::{
    io,
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll},
};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::parse_x509_certificate;

use super::{
    authorities::{Authorities, Side},
    explain,
};

/// The other end of one open connection.
pub(super) struct Peer {
    /// The certificates that the peer presented in the handshake.
    chain: Vec<CertificateDer<'static>>,
    /// The part that the peer plays, and not that of this process.
    side: Side,
    verified: Mutex<Verified>,
    /// Why the peer is no longer trusted. Once this is set, every read and write fails.
    refusal: OnceLock<String>,
    /// Wakes the task that drives the connection, so that an idle connection closes too.
    task: AtomicWaker,
}

/// The last verification of a chain. It need not be repeated until an authority is removed or a
/// certificate expires.
struct Verified {
    against: Arc<Authorities>,
    /// When the chain's next certificate expires, in seconds since 1970.
    until: u64,
}

impl Peer {
    /// Records a peer whose chain has passed a handshake that began at `began`.
    pub fn new(
        chain: Vec<CertificateDer<'static>>,
        side: Side,
        against: Arc<Authorities>,
        began: UnixTime,
    ) -> Self {
        let verified = Mutex::new(Verified { against, until: next_expiry(&chain, began) });
        Self { chain, side, verified, refusal: OnceLock::new(), task: AtomicWaker::new() }
    }

    /// Closes the connection unless `authorities` accept the peer at the time `now`.
    pub fn reverify(&self, authorities: &Arc<Authorities>, now: UnixTime) {
        let mut verified = self.verified.lock();
        let still_trusted =
            Arc::ptr_eq(authorities, &verified.against) || authorities.include(&verified.against);
        if !still_trusted || now.as_secs() > verified.until {
            if let Err(error) = authorities.verify(&self.chain, &self.side, now) {
                self.refusal.get_or_init(|| explain::peer_no_longer_valid(&error));
                self.task.wake();
                return;
            }
            verified.until = next_expiry(&self.chain, now);
        }
        verified.against = authorities.clone();
    }

    /// Fails if the peer has been refused, and otherwise has the task woken if it ever is.
    fn ensure_trusted(&self, cx: &Context<'_>) -> io::Result<()> {
        self.task.register(cx.waker());
        match self.refusal.get() {
            Some(why) => Err(io::Error::new(io::ErrorKind::ConnectionAborted, why.clone())),
            None => Ok(()),
        }
    }
}

/// Returns when the next certificate in `chain` expires, in seconds since 1970. A chain may carry
/// certificates that it does not need, so those that have expired already do not count. If none is
/// left the result is 0, which has the chain verified again at the first chance.
fn next_expiry(chain: &[CertificateDer<'_>], now: UnixTime) -> u64 {
    let expiry = |der: &CertificateDer<'_>| {
        let (_, certificate) = parse_x509_certificate(der).ok()?;
        u64::try_from(certificate.validity().not_after.timestamp()).ok()
    };
    chain.iter().filter_map(expiry).filter(|&time| time >= now.as_secs()).min().unwrap_or(0)
}

/// A TLS stream whose reads and writes fail once its peer is refused.
pub(super) struct CheckedStream<S> {
    pub stream: S,
    pub peer: Arc<Peer>,
}

impl<S: AsyncRead + Unpin> AsyncRead for CheckedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.peer.ensure_trusted(cx)?;
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for CheckedStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.peer.ensure_trusted(cx)?;
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.peer.ensure_trusted(cx)?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.peer.ensure_trusted(cx)?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.peer.ensure_trusted(cx)?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
