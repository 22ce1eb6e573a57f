//! gRPC on one accepted connection. `Batch` is served here, and every other method by `plain`.

use std::{sync::Arc, task::Poll, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{Reason, RecvStream, server::SendResponse};
use http::Request;
use rimlock_proto::Failure;
use rimlock_transport::{
    Backlog,
    batch::{BATCH_PATH, Batch},
    deadline, drive,
    memory::{Charge, Quota, no_room},
    net,
};
use tokio::{
    task::{JoinSet, coop::Unconstrained, unconstrained},
    time::{Instant, timeout},
};
use tonic::{Status, service::Routes};

use crate::{
    Admission, Backend,
    client::{BATCHED_CALL_BYTES, Client},
    connection::Connection,
    paced_io::{Allowance, PacedIo},
    plain::{self, Service},
    port::Occupant,
    read_turns::Unread,
};

/// How many `Batch` streams run in their connection's own task. That is enough for a carrier's
/// three. A load balancer may open many more, which would slow each other, so each of those gets a
/// task.
const INLINE_BATCHES: usize = 3;
/// What a `Batch` stream with a task of its own costs.
const BATCH_BYTES: usize = 2048;
/// On a connection that carries sessions, this many streams are a part of what the sessions cost.
const SESSION_STREAMS: usize = 1024;
/// A busy connection yields after it has accepted this many streams. Each gets a task, and Raft's
/// tasks wait behind those of all the connections together.
const MAX_STREAMS_PER_STEP: usize = 16;
/// How long a client has to send the first bytes of HTTP/2.
const PREFACE_TIMEOUT: Duration = Duration::from_secs(10);

/// What serves the calls of all the connections of a port.
pub(crate) struct Services {
    pub backend: Arc<dyn Backend>,
    pub routes: Routes,
    pub admission: Arc<Admission>,
}

/// Serves a connection until it ends. Dropping the future closes the connection and hangs up its
/// calls.
pub(crate) async fn serve(
    Connection { io, caller }: Connection,
    occupant: &Arc<Occupant>,
    services: &Services,
) -> Result<(), h2::Error> {
    occupant.note_served();
    let (io, allowance) = PacedIo::new(io, occupant.clone());
    let client = caller.map(|caller| Arc::new(Client::new(caller, occupant.clone())));
    let handshake = Box::pin(timeout(PREFACE_TIMEOUT, net::accept_http2(io)));
    let mut http2 = handshake.await.map_err(|_| Reason::SETTINGS_TIMEOUT)??;
    let mut streams = Streams {
        services,
        client,
        allowance,
        has_unaccepted: false,
        inline: Vec::new(),
        tasks: JoinSet::new(),
    };
    let mut unread = Unread::default();
    drive(services.admission.backlog(), |cx| {
        let (allowances, _turn) = unread.begin_step(cx);
        let (mut accepted, mut reads) = (0, 0);
        if allowances > 0 && !streams.has_unaccepted {
            streams.allowance.renew();
            reads += 1;
        }
        while accepted < MAX_STREAMS_PER_STEP {
            match http2.poll_accept(cx)? {
                Poll::Ready(None) => return Poll::Ready(Ok(())),
                Poll::Ready(Some((request, respond))) => {
                    streams.start(request, respond);
                    accepted += 1;
                }
                // More is read only once every stream that has been read has been started.
                Poll::Pending if streams.allowance.is_spent() && reads < allowances => {
                    streams.allowance.renew();
                    reads += 1;
                }
                Poll::Pending => break,
            }
        }
        streams.has_unaccepted = accepted == MAX_STREAMS_PER_STEP;
        streams.inline.retain_mut(|batch| batch.poll_unpin(cx).is_pending());
        if allowances > 0 {
            let mut intake = streams.allowance.take_intake();
            intake.other_calls += accepted;
            unread = match streams.allowance.is_spent() {
                false => Unread::Nothing,
                true if occupant.is_peer() => Unread::Urgent,
                true => services.admission.read_turns.classify(intake),
            };
        }
        if streams.has_unaccepted || (allowances > 0 && streams.allowance.is_spent()) {
            cx.waker().wake_by_ref();
        }
        occupant.note_renewals();
        if occupant.must_close() {
            return Poll::Ready(Err(Reason::ENHANCE_YOUR_CALM.into()));
        }
        Poll::Pending
    })
    .await
}

/// The open streams of one connection.
struct Streams<'a> {
    services: &'a Services,
    /// Who is at the other end, or why every call on the connection is refused.
    client: Result<Arc<Client>, Failure>,
    allowance: Allowance,
    /// Whether streams may have been read that have yet to be started.
    has_unaccepted: bool,
    /// The streams that share the connection's task. A busy one must not use up Tokio's budget for
    /// the stream that has the KeepAlives.
    inline: Vec<Unconstrained<Batch>>,
    tasks: JoinSet<()>,
}

/// A gRPC call that its caller may make.
struct Admitted {
    client: Arc<Client>,
    deadline: Option<Instant>,
    /// What the stream costs, if it is a `Batch` stream that has to be counted.
    charge: Option<Charge>,
}

impl Streams<'_> {
    fn start(&mut self, mut request: Request<RecvStream>, mut respond: SendResponse<Bytes>) {
        while self.tasks.try_join_next().is_some() {}
        let Admitted { client, deadline, charge } = match self.admit(&request) {
            Ok(admitted) => admitted,
            Err(refusal) => {
                let _ = respond.send_response(refusal.into_http(), true);
                return;
            }
        };
        let account = client.occupant.account.clone();
        let backlog = self.services.admission.backlog();
        if request.uri().path() != BATCH_PATH {
            if Service::of(request.uri().path()) == Service::Raft {
                client.occupant.note_peer();
                self.allowance.lift();
            }
            request.extensions_mut().insert(client);
            let routes = self.services.routes.clone();
            let call = plain::serve(routes, Box::new(request), deadline, respond, account);
            self.tasks.spawn(in_backlog(backlog, Box::pin(call), None));
            return;
        }
        let backend = self.services.backend.clone();
        let allowance = self.allowance.clone();
        let handler = move |cell, request| {
            allowance.note_call(&request);
            client.call(&backend, BATCHED_CALL_BYTES, cell, request)
        };
        match Batch::open(Box::new(handler), account, deadline, request.into_body(), respond) {
            Ok(batch) if self.inline.len() < INLINE_BATCHES => {
                self.inline.reserve_exact(1);
                self.inline.push(unconstrained(batch));
            }
            Ok(batch) => _ = self.tasks.spawn(in_backlog(backlog, batch, charge)),
            Err(_) => {}
        }
    }

    /// Checks that the connection's caller may use the method of `request`, and reads its deadline.
    fn admit(&self, request: &Request<RecvStream>) -> Result<Admitted, Status> {
        let client = self.client.clone()?;
        let path = request.uri().path();
        client.caller.check_method(path)?;
        let occupant = &client.occupant;
        let is_free = self.inline.len() < INLINE_BATCHES
            || (occupant.has_had_session() && self.tasks.len() < SESSION_STREAMS);
        let charge = (path == BATCH_PATH && !is_free).then(|| {
            occupant.account.try_charge(Quota::WAIT, BATCH_BYTES).ok_or_else(|| no_room("streams"))
        });
        let deadline = deadline::from_headers(request.headers())?;
        Ok(Admitted { charge: charge.transpose()?, client, deadline })
    }
}

/// Makes a stream's task count in `backlog`, so that a sweep covers a KeepAlive that has reached
/// the stream. `charge` is held until the stream ends.
fn in_backlog<F: Future + Unpin>(
    backlog: &Backlog,
    mut stream: F,
    charge: Option<Charge>,
) -> impl Future<Output = ()> + use<F> {
    drive(backlog, move |cx| {
        let _held = &charge;
        stream.poll_unpin(cx).map(drop)
    })
}
