//! DNS over UDP and TCP. It is authoritative for one domain, and refuses questions about others.

mod address;
mod answers;
mod handler;
mod hosts;
mod members;
mod memory;
mod names;
mod node;
mod omissions;
mod search;
mod spelling;
mod tcp;
mod udp;
mod zone;

use std::{io, sync::Arc};

use answers::Answers;
use handler::Handler;
use hosts::Hosts;
pub use hosts::Resolver;
pub(crate) use hosts::SystemResolver;
pub(crate) use names::Names;
use rimlock_server::{Listener, ReplySocket, Serving};
pub(crate) use zone::Zone;

use crate::{connections::accept, meters::Meters};

/// Serves on a listener that was bound for UDP too.
pub(crate) fn serve(
    serving: &Serving,
    listener: Listener,
    most_connections: usize,
    zone: Zone,
    names: Arc<Names>,
    resolver: Arc<dyn Resolver>,
    meters: Arc<Meters>,
) -> io::Result<()> {
    let (tcp, udp) = listener.into_sockets();
    let refused = meters.refused.clone();
    let answers = Answers { zone, names, hosts: Hosts::new(resolver) };
    let handler = Arc::new(Handler::new(answers, meters));
    if let Some(socket) = udp {
        serving.spawn(udp::serve(ReplySocket::new(socket)?, handler.clone()));
    }
    let serve = move |connection| tcp::serve(connection, handler.clone());
    serving.spawn(accept(tcp, most_connections, refused, serve));
    Ok(())
}
