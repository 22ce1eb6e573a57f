//! Serves DNS over UDP, with a task for each query.

use std::sync::Arc;

use hickory_server::net::xfer::Protocol;
use rimlock_server::ReplySocket;
use tokio::task::JoinSet;

use super::{handler::Handler, reply::MAX_DATAGRAM_BYTES};

/// The most queries that are handled at once. Further ones stay in the socket's buffer. This is
/// more than the number that may wait for the cell, so that an outage does not hold up cached
/// names.
const MAX_IN_FLIGHT: usize = 16 * 1024;

pub(super) async fn serve(socket: ReplySocket, handler: Arc<Handler>) {
    let socket = Arc::new(socket);
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES.into()];
    let mut running = JoinSet::new();
    loop {
        while running.try_join_next().is_some() {}
        if running.len() >= MAX_IN_FLIGHT {
            running.join_next().await;
        }
        // An error here concerns only one datagram, and the socket still works.
        let Ok((length, return_path)) = socket.receive(&mut buffer).await else { continue };
        let query = buffer[..length].to_vec();
        let socket = socket.clone();
        let handler = handler.clone();
        running.spawn(async move {
            if let Some(reply) = handler.respond(query, return_path.peer(), Protocol::Udp).await
                && let Err(error) = socket.reply(&reply, return_path).await
            {
                tracing::debug!("cannot answer {}: {error}", return_path.peer());
            }
        });
    }
}
