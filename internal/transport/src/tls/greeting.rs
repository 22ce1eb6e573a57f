//! Learns whether the server has accepted a TLS connection, before any call is sent on it.
//!
//! In TLS 1.3 a server refuses a client's certificate only after the client's side of the handshake
//! is done. So the client waits for the server's first bytes of HTTP/2. Some servers, such as
//! HAProxy, send none until they have the client's preface, so the preface is sent here.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::explain;

/// The bytes with which every HTTP/2 client starts.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

/// A stream on which the preface has been sent. It skips the preface that HTTP/2 then writes.
pub(super) struct Greeted<S> {
    stream: S,
    /// What HTTP/2 has yet to write of its own preface.
    to_skip: &'static [u8],
}

/// Sends the preface, and waits for the server to speak. What it says is left to be read.
pub(super) async fn greet<S>(mut stream: S) -> io::Result<Greeted<S>>
where
    S: AsyncBufRead + AsyncWrite + Unpin,
{
    // A write fails if the server has hung up already, and then the read finds the reason.
    if stream.write_all(PREFACE).await.is_ok() {
        let _ = stream.flush().await;
    }
    match stream.fill_buf().await {
        Ok([]) => Err(explain::refusal(&io::ErrorKind::UnexpectedEof.into())),
        Ok(first) if first.starts_with(b"HTTP/") => Err(io::Error::other(explain::NO_HTTP2)),
        Ok(_) => Ok(Greeted { stream, to_skip: PREFACE }),
        Err(error) => Err(explain::refusal(&error)),
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Greeted<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Greeted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.to_skip.is_empty() {
            return Pin::new(&mut self.stream).poll_write(cx, bytes);
        }
        let count = bytes.len().min(self.to_skip.len());
        let rest = self.to_skip.strip_prefix(&bytes[..count]);
        self.to_skip = rest.expect("every connection that is dialled speaks HTTP/2");
        Poll::Ready(Ok(count))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match slices.iter().find(|slice| !slice.is_empty()) {
            Some(first) if !self.to_skip.is_empty() => self.poll_write(cx, first),
            _ => Pin::new(&mut self.stream).poll_write_vectored(cx, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
