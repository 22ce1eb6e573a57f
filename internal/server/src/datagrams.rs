//! Answering KeepAlives that come over UDP.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_proto::{
    PartitionId, Request,
    datagram::{MAX_DATAGRAM_BYTES, UnverifiedRequest, seal_answer},
};
use tokio::net::UdpSocket;

use crate::{Backend, ReplySocket, backend::ANY_CELL};

/// The most KeepAlives over UDP that are under way at once. Further datagrams wait in the socket.
const MAX_IN_FLIGHT: usize = 4096;
/// UDP does not show that a caller has given up, so each call is dropped after this long.
const CALL_TIMEOUT: Duration = Duration::from_secs(2);

/// Starts the KeepAlive in `datagram`, and returns a future that gives the answer.
///
/// A datagram is proved with its session's secret, which is known only if the session has checked
/// in here over TCP. Any other datagram gets no answer at all.
pub fn answer_datagram(
    backend: &Arc<dyn Backend>,
    datagram: &[u8],
) -> Option<impl Future<Output = Option<Bytes>> + use<>> {
    let unverified = UnverifiedRequest::parse(datagram)?;
    let secret = backend.secret_of(PartitionId(unverified.partition), unverified.session)?;
    let request = unverified.verify(secret.clone())?;
    let call_number = request.call;
    let outcome = backend.clone().call(ANY_CELL, Request::KeepAlive(request));
    Some(async move { seal_answer(&secret, call_number, outcome.await) })
}

/// Answers the KeepAlives that come to `socket`, until the future is dropped.
pub(crate) async fn serve(socket: UdpSocket, backend: Arc<dyn Backend>) {
    let socket = match ReplySocket::new(socket) {
        Ok(socket) => socket,
        Err(error) => return tracing::error!("cannot serve KeepAlives over UDP: {error}"),
    };
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    let mut running = FuturesUnordered::new();
    loop {
        tokio::select! {
            received = socket.receive(&mut buffer), if running.len() < MAX_IN_FLIGHT => {
                let Ok((length, path)) = received else { continue };
                let Some(answer) = answer_datagram(&backend, &buffer[..length]) else { continue };
                let socket = &socket;
                running.push(async move {
                    if let Ok(Some(answer)) = tokio::time::timeout(CALL_TIMEOUT, answer).await {
                        let _ = socket.reply(&answer, path).await;
                    }
                });
            }
            Some(()) = running.next() => {}
        }
    }
}
