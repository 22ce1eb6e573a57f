//! Queries over UDP.

use std::sync::Arc;

use hickory_server::net::xfer::Protocol;
use rimlock_server::ReplySocket;
use tokio::task::JoinSet;

use super::{Handler, handler::MAX_DATAGRAM};

/// Past this many, queries stay in the socket's buffer. It is more than may wait for the cell.
const MAX_IN_FLIGHT: usize = 16 * 1024;

pub(super) async fn serve(socket: ReplySocket, handler: Arc<Handler>) {
    let socket = Arc::new(socket);
    let mut buffer = vec![0; MAX_DATAGRAM.into()];
    let mut running = JoinSet::new();
    loop {
        while running.try_join_next().is_some() {}
        if running.len() >= MAX_IN_FLIGHT {
            running.join_next().await;
        }
        // An error is about one datagram, and the socket still works.
        let Ok((length, path)) = socket.receive(&mut buffer).await else { continue };
        let query = buffer[..length].to_vec();
        let socket = socket.clone();
        let handler = handler.clone();
        running.spawn(async move {
            if let Some(reply) = handler.respond(query, path.peer(), Protocol::Udp).await
                && let Err(error) = socket.reply(&reply, path).await
            {
                tracing::debug!("cannot answer {}: {error}", path.peer());
            }
        });
    }
}
