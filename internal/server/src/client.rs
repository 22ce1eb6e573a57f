//! Bounds the memory that the calls of one connection take, on `Batch` streams and plain gRPC alike.
//!
//! A request is in memory by the time that its size is known, so one for which there is no room is
//! refused. A read's reply is not, so a read waits. It starts once the replies that are expected
//! for the connection's running reads fit in a window. If its reply then finds no room among the
//! unsent answers, the reply is dropped, and the read is made again once there is room. So reads
//! of small files are never held up by a client's large answers, and nothing large piles up.

use std::{
    future::{poll_fn, ready},
    sync::{Arc, OnceLock},
    task::Poll,
    time::Duration,
};

use futures_util::{FutureExt, future::BoxFuture};
use rimlock_proto::{
    CellId, Failure, Outcome, Reply, Request,
    limits::{MAX_FILE_BYTES, PAGE_BYTES},
};
use rimlock_transport::{
    batch::reply_memory,
    memory::{Charge, Pool, Quota, SMALL_MESSAGE_BYTES, no_room},
};
use tokio::sync::{Mutex, OwnedSemaphorePermit};

use crate::{Backend, Caller, port::Occupant, read_window::Window};

/// What a running call costs beside its request, on a `Batch` stream and on a stream of its own.
pub(crate) const BATCHED_CALL_BYTES: usize = 768;
pub(crate) const PLAIN_CALL_BYTES: usize = 4096;
/// A request of more bytes than this is large.
const SMALL_REQUEST_BYTES: usize = 8 * 1024;
/// A reply of at most this size takes no more memory than its call did.
const TINY_REPLY_BYTES: usize = 1024;
/// A read that waits for room looks again after a pause, which doubles from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LAST_PAUSE: Duration = Duration::from_millis(256);

/// The other end of one connection.
pub(crate) struct Client {
    pub caller: Caller,
    pub occupant: Arc<Occupant>,
    /// This is made for the first read, so that a quiet connection does without it.
    reads: OnceLock<Box<Reads>>,
}

struct Reads {
    files: Window,
    pages: Window,
    /// Held by the first of the reads that wait for room for their replies.
    waiting_for_room: Mutex<()>,
}

impl Client {
    pub fn new(caller: Caller, occupant: Arc<Occupant>) -> Self {
        if caller.is_proved_peer() {
            occupant.note_peer();
        }
        Self { caller: caller.on_connection(occupant.number), occupant, reads: OnceLock::new() }
    }

    /// Starts a call that costs `base` bytes beside its request, or refuses it.
    pub fn call(
        self: &Arc<Self>,
        backend: &Arc<dyn Backend>,
        base: usize,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome> {
        self.note_standing(&request);
        let quota = match &request {
            Request::KeepAlive(_) | Request::Transact(_)
                if let Err(refusal) = request.check_size() =>
            {
                return ready(Err(refusal)).boxed();
            }
            // These keep sessions, so only the limits on sessions and on the gate bound them.
            Request::KeepAlive(_) | Request::Attach(_) | Request::ChangeBody(_) => {
                return backend.clone().call_as(&self.caller, cell, request);
            }
            Request::AwaitMaster(_) => Quota::WAIT,
            Request::Release(_) | Request::Close(_) | Request::EndSession(_) => Quota::RELEASE,
            _ => Quota::CALL,
        };
        let quota = if self.occupant.is_peer() { quota.for_peer() } else { quota };
        let charges = match self.charge(quota, base, request.memory_bytes()) {
            Ok(charges) => charges,
            Err(refusal) => return ready(Err(refusal)).boxed(),
        };
        let start = |request| backend.clone().call_as(&self.caller, cell, request);
        let Some(window) = self.window_for(&request) else {
            return start(request).inspect(|_| drop(charges)).boxed();
        };
        let started = window.try_enter().map(|permit| (permit, start(request.clone())));
        let read = Read { client: self.clone(), backend: backend.clone(), cell, request };
        read.run(started, charges).boxed()
    }

    /// Without TLS, a connection is believed about what it is.
    fn note_standing(&self, request: &Request) {
        let claims_to_be_proxy = match request {
            Request::KeepAlive(call) if call.is_check_in() => {
                self.occupant.note_check_in();
                call.identity.as_ref().is_some_and(|it| !it.proxy_address.is_empty())
            }
            request => matches!(request, Request::Attach(_)),
        };
        if claims_to_be_proxy && self.caller.is_unchecked() {
            self.occupant.note_peer();
        }
    }

    fn charge(&self, quota: Quota, base: usize, bytes: usize) -> Result<Charges, Failure> {
        let charge = |quota, bytes, what| {
            self.occupant.account.try_charge(quota, bytes).ok_or_else(|| no_room(what))
        };
        if bytes <= SMALL_REQUEST_BYTES {
            return Ok((charge(quota, base + bytes, "calls")?, None));
        }
        let request = charge(Quota::LARGE_REQUEST, bytes, "large requests")?;
        Ok((charge(quota, base, "calls")?, Some(request)))
    }

    fn reads(&self) -> &Reads {
        self.reads.get_or_init(|| {
            Box::new(Reads {
                files: Window::new(2048, MAX_FILE_BYTES),
                // A page is built for its reader, while a file's contents are shared.
                pages: Window::new(PAGE_BYTES / 8, PAGE_BYTES),
                waiting_for_room: Mutex::new(()),
            })
        })
    }

    /// The window for `request`, if its reply may be large.
    fn window_for(&self, request: &Request) -> Option<&Window> {
        match request {
            Request::GetContentsAndStat(_) => Some(&self.reads().files),
            Request::ReadDir(_) | Request::Inspect(_) => Some(&self.reads().pages),
            _ => None,
        }
    }

    /// Whether a reply may join the unsent answers, without passing large ones that wait to.
    fn has_room_for(&self, bytes: usize) -> bool {
        let may_pass =
            || bytes <= SMALL_MESSAGE_BYTES || self.reads().waiting_for_room.try_lock().is_ok();
        bytes <= TINY_REPLY_BYTES
            || (self.occupant.account.has_room(answer_quota(bytes), bytes) && may_pass())
    }

    /// Reserves room for a reply. The wait polls, since any connection's progress may end it.
    async fn await_room(&self, bytes: usize) -> Charge {
        let _first = self.reads().waiting_for_room.lock().await;
        let account = &self.occupant.account;
        let mut pause = FIRST_PAUSE;
        while !account.has_room(answer_quota(bytes), bytes) {
            tokio::time::sleep(pause).await;
            pause = LAST_PAUSE.min(2 * pause);
        }
        account.charge(Pool::Buffers, bytes)
    }
}

/// What a running call counts as: itself, and its request if that is large.
type Charges = (Charge, Option<Charge>);

fn answer_quota(bytes: usize) -> Quota {
    if bytes <= SMALL_MESSAGE_BYTES { Quota::BUFFER } else { Quota::LARGE_ANSWER }
}

/// A call whose reply may be large, and which may be made any number of times.
struct Read {
    client: Arc<Client>,
    backend: Arc<dyn Backend>,
    cell: CellId,
    request: Request,
}

/// A read that is under way, with its part of the window.
type Started = (OwnedSemaphorePermit, BoxFuture<'static, Outcome>);

impl Read {
    fn start(&self) -> BoxFuture<'static, Outcome> {
        self.backend.clone().call_as(&self.client.caller, self.cell, self.request.clone())
    }

    /// Ends with a reply for which there is room. The waits are boxed, so that they do not make
    /// the future of every read larger.
    async fn run(self, started: Option<Started>, _charges: Charges) -> Outcome {
        let window = self.client.window_for(&self.request).expect("only such a call is a read");
        let (permit, outcome) = match started {
            Some(started) => started,
            None => (Box::pin(window.enter()).await, self.start()),
        };
        let (bytes, is_page) = {
            let reply = outcome.await.inspect_err(|_| window.learn(0))?;
            let bytes = reply_memory(&reply);
            window.learn(bytes);
            if self.client.has_room_for(bytes) {
                return Ok(reply);
            }
            (bytes, !matches!(reply, Reply::Read(_)))
        };
        if is_page {
            // Building a page takes time, and a stream counts only the replies that it gets.
            yield_once().await;
        }
        drop(permit);
        Box::pin(self.run_again(bytes)).await
    }

    async fn run_again(&self, mut bytes: usize) -> Outcome {
        loop {
            let _room = self.client.await_room(bytes).await;
            let reply = self.start().await?;
            let reserved = std::mem::replace(&mut bytes, reply_memory(&reply));
            if self.client.has_room_for(bytes.saturating_sub(reserved)) {
                return Ok(reply);
            }
        }
    }
}

/// Wakes itself and is pending once, which makes a set of futures end its poll early.
async fn yield_once() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
