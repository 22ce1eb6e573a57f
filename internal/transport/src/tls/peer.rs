//! The peer of an open connection, which is closed once its certificate would no longer pass a
//! handshake.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, OnceLock, PoisonError},
    task::{Context, Poll},
};

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::parse_x509_certificate;

use super::{
    authorities::{Authorities, Side},
    explain,
};

pub(super) struct Peer {
    chain: Vec<CertificateDer<'static>>,
    side: Side,
    verified: Mutex<Verified>,
    /// Why the connection must close, once it must.
    refusal: OnceLock<String>,
    /// The task that drives the connection.
    task: AtomicWaker,
}

/// The last verification of a chain. It stands until an authority goes or a certificate expires.
struct Verified {
    against: Arc<Authorities>,
    /// In seconds since 1970.
    until: u64,
}

impl Peer {
    /// A peer whose chain has passed a handshake that began at `began`.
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
    pub fn review(&self, authorities: &Arc<Authorities>, now: UnixTime) {
        let mut verified = self.verified.lock().unwrap_or_else(PoisonError::into_inner);
        let still_trusted =
            Arc::ptr_eq(authorities, &verified.against) || authorities.include(&verified.against);
        if !still_trusted || now.as_secs() > verified.until {
            if let Err(error) = authorities.verify(&self.chain, &self.side, now) {
                self.refusal.get_or_init(|| explain::lapse(&error));
                return self.task.wake();
            }
            verified.until = next_expiry(&self.chain, now);
        }
        verified.against = authorities.clone();
    }

    fn check(&self, cx: &Context<'_>) -> io::Result<()> {
        self.task.register(cx.waker());
        match self.refusal.get() {
            Some(why) => Err(io::Error::new(io::ErrorKind::ConnectionAborted, why.clone())),
            None => Ok(()),
        }
    }
}

/// A chain may carry certificates that it does not need, so those that have expired do not count.
fn next_expiry(chain: &[CertificateDer<'_>], now: UnixTime) -> u64 {
    let expiry = |der: &CertificateDer<'_>| {
        let (_, certificate) = parse_x509_certificate(der).ok()?;
        u64::try_from(certificate.validity().not_after.timestamp()).ok()
    };
    chain.iter().filter_map(expiry).filter(|&time| time >= now.as_secs()).min().unwrap_or(0)
}

/// A TLS stream whose reads and writes fail once its peer is refused.
pub(super) struct Reviewed<S> {
    pub stream: S,
    pub peer: Arc<Peer>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Reviewed<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.peer.check(cx)?;
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Reviewed<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.peer.check(cx)?;
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.peer.check(cx)?;
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.peer.check(cx)?;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.peer.check(cx)?;
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
