//! DNS over UDP and TCP. It is authoritative for one domain, and never recurses.

mod address;
mod handler;
mod memory;
mod names;
mod node;
mod tcp;
mod zone;

use std::{io, sync::Arc, time::Duration};

use handler::Handler;
use hickory_server::Server;
pub(crate) use names::Names;
use rimlock_grantor::{Listener, Serving};
use tokio::net::UdpSocket;
pub(crate) use zone::Zone;

use crate::{connections::accept, meters::Meters};

const RESTART_PAUSE: Duration = Duration::from_millis(100);

/// Serves on a listener that was bound for UDP too.
pub(crate) fn serve(
    serving: &Serving,
    listener: Listener,
    most_connections: usize,
    zone: Zone,
    names: Arc<Names>,
    meters: Arc<Meters>,
) -> io::Result<()> {
    let ((tcp, udp), refused) = (listener.into_sockets(), meters.refused.clone());
    let handler = Handler { zone: zone.into(), names, meters };
    if let Some(udp) = udp.map(UdpSocket::into_std).transpose()? {
        serving.spawn(serve_udp(udp, handler.clone()));
    }
    let serve = move |connection| tcp::serve(connection, handler.clone());
    serving.spawn(accept(tcp, most_connections, refused, serve));
    Ok(())
}

/// hickory gives a socket up after errors that one caller can cause.
async fn serve_udp(socket: std::net::UdpSocket, handler: Handler) {
    loop {
        let serve = async {
            let mut server = Server::new(handler.clone());
            server.register_socket(socket.try_clone()?.try_into()?);
            server.block_until_done().await.map_err(io::Error::other)
        };
        if let Err(error) = serve.await {
            tracing::warn!("starting to serve DNS again: {error}");
        }
        tokio::time::sleep(RESTART_PAUSE).await;
    }
}
