//! One TCP connection. hickory's own listener has no limit on their number.

use std::{io, net::SocketAddr, time::Duration};

use futures_util::StreamExt;
use hickory_server::{
    net::{BufDnsStreamHandle, runtime::TokioTime, xfer::Protocol},
    proto::{
        op::{Header, Message, MessageType, ResponseCode},
        serialize::binary::BinDecodable,
    },
    server::{Request, RequestHandler, ResponseHandle},
};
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
pub(super) async fn serve(connection: Connection, handler: Handler) {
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
    let answer = answer(query, peer, handler).await.ok_or(io::ErrorKind::InvalidData)?;
    let length = u16::try_from(answer.len()).map_err(io::Error::other)?;
    stream.write_all(&[&length.to_be_bytes(), &*answer].concat()).await
}

/// None for what is no query.
async fn answer(query: Vec<u8>, peer: SocketAddr, handler: &Handler) -> Option<Vec<u8>> {
    let asked = Header::from_bytes(&query).ok()?.metadata;
    if asked.message_type != MessageType::Query {
        return None;
    }
    let Ok(request) = Request::from_bytes(query, peer, Protocol::Tcp) else {
        handler.meters.answered_dns(ResponseCode::FormErr);
        return Message::error_msg(asked.id, asked.op_code, ResponseCode::FormErr).to_vec().ok();
    };
    let (sender, mut answers) = BufDnsStreamHandle::new(peer);
    let responder = ResponseHandle::new(peer, sender, Protocol::Tcp);
    handler.handle_request::<_, TokioTime>(&request, responder).await;
    Some(answers.next().await?.into_parts().0)
}
