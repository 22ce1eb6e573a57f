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

use rimlock_proto::Request;
use rimlock_transport::net::Io;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{port::Occupant, read_turns::Intake};

/// About how much is read between two calls of [`Allowance::renew`].
const ALLOWANCE_BYTES: usize = 16 * 1024;
/// How much is read while the other end takes nothing that is written.
const MAX_READ_WHILE_BLOCKED: usize = 64 * 1024;
const UNLIMITED: usize = usize::MAX;
/// A call counts as at least this many bytes, since even the shortest takes time to serve.
const LEAST_CALL_BYTES: usize = 48;

/// How many more bytes may be read. No wake-up is arranged for a read that finds it spent, so its
/// owner must renew it and poll again.
#[derive(Clone)]
pub(crate) struct Allowance(Arc<Counts>);

struct Counts {
    left: AtomicUsize,
    /// What short calls have cost beyond their bytes, and renewals have yet to make up for.
    owed: AtomicUsize,
    bytes_read: AtomicUsize,
    keep_alives: AtomicUsize,
    other_calls: AtomicUsize,
}

impl Allowance {
    fn new() -> Self {
        Self(Arc::new(Counts {
            left: ALLOWANCE_BYTES.into(),
            owed: 0.into(),
            bytes_read: 0.into(),
            keep_alives: 0.into(),
            other_calls: 0.into(),
        }))
    }

    pub fn is_spent(&self) -> bool {
        self.0.left.load(Relaxed) == 0
    }

    /// Allows more, less what is owed. So the allowance may still be spent afterwards.
    pub fn renew(&self) {
        if self.0.left.load(Relaxed) == UNLIMITED {
            return;
        }
        let owed = self.0.owed.update(Relaxed, Relaxed, |it| it.saturating_sub(ALLOWANCE_BYTES));
        self.0.left.store(ALLOWANCE_BYTES.saturating_sub(owed), Relaxed);
    }

    /// Takes note of a call on any of the connection's streams.
    pub fn note_call(&self, request: &Request) {
        let Counts { owed, keep_alives, other_calls, .. } = &*self.0;
        owed.fetch_add(LEAST_CALL_BYTES.saturating_sub(request.encoded_len()), Relaxed);
        let is_keep_alive = matches!(request, Request::KeepAlive(_));
        if is_keep_alive { keep_alives } else { other_calls }.fetch_add(1, Relaxed);
    }

    /// What has been read since this was last asked.
    pub fn take_intake(&self) -> Intake {
        Intake {
            bytes: self.0.bytes_read.swap(0, Relaxed),
            keep_alives: self.0.keep_alives.swap(0, Relaxed),
            other_calls: self.0.other_calls.swap(0, Relaxed),
        }
    }

    /// Ends all limits on reading.
    pub fn lift(&self) {
        self.0.left.store(UNLIMITED, Relaxed);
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
        let allowance = Allowance::new();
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
        let allowed = self.allowance.0.left.load(Relaxed);
        if allowed == 0 || (allowed != UNLIMITED && self.waits_for_write()) {
            return Poll::Pending;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.io).poll_read(cx, buffer))?;
        let bytes = buffer.filled().len() - before;
        self.occupant.note_activity();
        self.occupant.note_moved(bytes);
        if allowed != UNLIMITED {
            self.allowance.0.left.store(allowed.saturating_sub(bytes), Relaxed);
            self.allowance.0.bytes_read.fetch_add(bytes, Relaxed);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_short_calls_is_paid_for_before_more_is_read() {
        let allowance = Allowance::new();
        let call = Request::GetCell(rimlock_proto::v1::GetCellRequest::default());
        (0..1100).for_each(|_| allowance.note_call(&call));
        let renewals = std::iter::repeat_with(|| {
            allowance.renew();
            allowance.is_spent()
        });
        assert_eq!(renewals.take_while(|&is_spent| is_spent).count(), 3);
    }
}
