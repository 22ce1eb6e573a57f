//! Limits how much HTTP/2 reads from a connection at a time.
//!
//! Left to itself, h2 reads all that has arrived before it hands over the first stream, and goes on
//! reading while it cannot write. Flow control bounds only data, so a flood of new streams would
//! take the thread and any amount of memory.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use rimlock_transport::net::Io;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::port::Occupant;

/// About how much is read between two calls of [`Allowance::renew`].
const ALLOWANCE_BYTES: usize = 16 * 1024;
/// How much is read while the other end takes nothing that is written.
const MAX_READ_WHILE_BLOCKED: usize = 64 * 1024;
const UNLIMITED: usize = usize::MAX;

/// How many more bytes may be read. No wake-up is arranged for a read that finds it spent, so its
/// owner must renew it and poll again.
#[derive(Clone)]
pub(crate) struct Allowance(Arc<AtomicUsize>);

impl Allowance {
    pub fn is_spent(&self) -> bool {
        self.0.load(Relaxed) == 0
    }

    pub fn renew(&self) {
        self.0.store(ALLOWANCE_BYTES, Relaxed);
    }

    /// Ends all limits on reading.
    pub fn lift(&self) {
        self.0.store(UNLIMITED, Relaxed);
    }
}

pub(crate) struct PacedIo {
    io: Box<dyn Io>,
    occupant: Arc<Occupant>,
    allowance: Allowance,
    /// How much has been read since a write had to wait, if one is waiting.
    read_while_blocked: Option<usize>,
}

impl PacedIo {
    pub fn new(io: Box<dyn Io>, occupant: Arc<Occupant>) -> (Self, Allowance) {
        let allowance = Allowance(Arc::new(ALLOWANCE_BYTES.into()));
        (Self { io, occupant, allowance: allowance.clone(), read_while_blocked: None }, allowance)
    }

    fn waits_for_write(&self) -> bool {
        self.read_while_blocked.is_some_and(|read| read >= MAX_READ_WHILE_BLOCKED)
    }

    fn after_output<T>(&mut self, cx: &Context<'_>, polled: Poll<T>) -> Poll<T> {
        if polled.is_pending() {
            self.read_while_blocked.get_or_insert(0);
            return polled;
        }
        if self.waits_for_write() {
            cx.waker().wake_by_ref();
        }
        self.read_while_blocked = None;
        polled
    }

    fn after_write(
        &mut self,
        cx: &Context<'_>,
        polled: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if let Poll::Ready(Ok(bytes)) = polled {
            self.occupant.note_moved(bytes);
        }
        self.after_output(cx, polled)
    }
}

impl AsyncRead for PacedIo {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let allowed = self.allowance.0.load(Relaxed);
        if allowed == 0 || (allowed != UNLIMITED && self.waits_for_write()) {
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?;
        let bytes = buffer.filled().len() - before;
        self.occupant.note_activity();
        self.occupant.note_moved(bytes);
        if allowed != UNLIMITED {
            self.allowance.0.store(allowed.saturating_sub(bytes), Relaxed);
            self.read_while_blocked = self.read_while_blocked.map(|read| read + bytes);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for PacedIo {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.io).poll_write(cx, bytes);
        self.after_write(cx, polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.io).poll_write_vectored(cx, slices);
        self.after_write(cx, polled)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.io).poll_flush(cx);
        self.after_output(cx, polled)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}
