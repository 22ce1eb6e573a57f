//! One TCP connection. hickory's own listener has no limit on their number.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use hickory_server::net::xfer::Protocol;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::Handler;
use crate::connections::Connection;

/// The time for one query to arrive and for its answer to be taken.
const PATIENCE: Duration = Duration::from_secs(10);

/// Answers queries in turn. A connection past the limit is closed, and its caller tries again.
pub(super) async fn serve(connection: Connection, handler: Arc<Handler>) {
    let Connection { mut stream, peer, admitted: true, stop } = connection else { return };
    let queries = async {
        while let Ok(Ok(())) = timeout(PATIENCE, exchange(&mut stream, peer, &handler)).await {}
    };
    tokio::select! {
        () = queries => {}
        () = stop.come() => {}
    }
}

async fn exchange(stream: &mut TcpStream, peer: SocketAddr, handler: &Handler) -> io::Result<()> {
    let mut query = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut query).await?;
    let answer = handler.respond(query, peer, Protocol::Tcp).await;
    let answer = answer.ok_or(io::ErrorKind::InvalidData)?;
    let length = u16::try_from(answer.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), &*answer].concat()).await
}
