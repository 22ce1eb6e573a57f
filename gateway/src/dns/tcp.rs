//! Serves DNS on one TCP connection. hickory's own listener is not used, since it cannot limit the
//! number of connections.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use hickory_server::net::xfer::Protocol;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::handler::Handler;
use crate::connections::{Admission, Connection};

/// The time allowed for one query to arrive, be answered, and have its answer sent.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(10);

/// Answers queries one at a time. At the limit, the connection that has been quiet longest is
/// closed, which makes its caller try again.
pub(super) async fn serve(connection: Connection, handler: Arc<Handler>) {
    let Connection { mut stream, peer, admission, shutdown } = connection;
    let Admission::Admitted(slot) = admission else { return };
    let queries = async {
        while let Ok(Ok(())) =
            timeout(EXCHANGE_TIMEOUT, exchange(&mut stream, peer, &handler)).await
        {
            slot.note_activity();
        }
    };
    tokio::select! {
        () = queries => {}
        () = shutdown.wait() => {}
    }
}

/// Answers one query. Over TCP, each message is preceded by its length in two bytes.
async fn exchange(stream: &mut TcpStream, peer: SocketAddr, handler: &Handler) -> io::Result<()> {
    let mut query = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut query).await?;
    let answer = handler.respond(query, peer, Protocol::Tcp).await;
    let answer = answer.ok_or(io::ErrorKind::InvalidData)?;
    let length = u16::try_from(answer.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), &*answer].concat()).await
}
