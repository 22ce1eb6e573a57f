//! Answering KeepAlives that come over UDP.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use rimlock_proto::{
    CellId, PartitionId, Request,
    datagram::{MAX_DATAGRAM_BYTES, Unproved, seal_answer},
};
use tokio::net::UdpSocket;

use crate::{Backend, ReplySocket};

const MAX_IN_FLIGHT: usize = 4096;
/// Nothing says when a caller has given up, so a call is hung up for it after this long.
const PATIENCE: Duration = Duration::from_secs(2);

/// Starts the call in `datagram`, whose future gives the answer. Only a session that has checked
/// in here over TCP is known well enough to be believed: anything else gets no answer at all.
pub fn answer_datagram(
    backend: &Arc<dyn Backend>,
    datagram: &[u8],
) -> Option<impl Future<Output = Option<Bytes>> + use<>> {
    let unproved = Unproved::parse(datagram)?;
    let secret = backend.secret_of(PartitionId(unproved.partition), unproved.session)?;
    let request = unproved.prove(secret.clone())?;
    let (number, outcome) =
        (request.call, backend.clone().call(CellId(0), Request::KeepAlive(request)));
    Some(async move { seal_answer(&secret, number, outcome.await) })
}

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
                let answer = answer_datagram(&backend, &buffer[..length]);
                let socket = &socket;
                running.extend(answer.map(|answer| async move {
                    if let Ok(Some(answer)) = tokio::time::timeout(PATIENCE, answer).await {
                        let _ = socket.reply(&answer, path).await;
                    }
                }));
            }
            Some(()) = running.next() => {}
        }
    }
}
