//! Serves DNS over UDP and TCP. The gateway is authoritative for one domain, and refuses questions
//! about all others.
//!
//! A query passes through these modules:
//!
//! 1. `udp` or `tcp` receives the query, and `handler` decodes and checks it.
//! 2. `answerer` chooses the records, in three steps:
//!    - `zone` turns the name into a path.
//!    - `finder` finds the `node` for that path: in the cell by `search` and `spelling` or, during
//!      an outage, among the `stale` answers.
//!    - `members` reads an `address` from each file, `hosts` resolves those that are host names,
//!      and `zone` builds the records. `omissions` describes the files that were left out.
//! 3. `reply` fits the records into a message.

mod address;
mod answerer;
mod finder;
mod handler;
mod hosts;
mod members;
mod node;
mod omissions;
mod reply;
mod search;
mod spelling;
mod stale;
mod tcp;
mod udp;
mod zone;

use std::{io, sync::Arc};

pub(crate) use answerer::Answerer;
pub(crate) use finder::NodeFinder;
use handler::Handler;
pub use hosts::Resolver;
pub(crate) use hosts::SystemResolver;
use rimlock_server::{Listener, ReplySocket, Serving};
pub(crate) use zone::Zone;

use crate::{connections::accept, meters::Meters};

/// Starts the tasks that serve DNS on `listener`: over TCP, and over UDP if it was bound for that.
pub(crate) fn serve(
    serving: &Serving,
    listener: Listener,
    max_connections: usize,
    answerer: Answerer,
    meters: Arc<Meters>,
) -> io::Result<()> {
    let (tcp, udp) = listener.into_sockets();
    let refused = meters.connections_refused.clone();
    let handler = Arc::new(Handler::new(answerer, meters));
    if let Some(socket) = udp {
        serving.spawn(udp::serve(ReplySocket::new(socket)?, handler.clone()));
    }
    let serve = move |connection| tcp::serve(connection, handler.clone());
    serving.spawn(accept(tcp, max_connections, refused, serve));
    Ok(())
}
