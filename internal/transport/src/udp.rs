//! The client's side of a KeepAlive over UDP: one datagram out, and one back.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
};

use bytes::Bytes;
use futures_util::future::select_ok;
use rimlock_proto::{Endpoint, datagram::MAX_DATAGRAM_BYTES};
use tokio::{net::UdpSocket, sync::Semaphore};

use crate::net::resolve;

/// How many exchanges a process has under way at once. Each takes a port, and a process with many
/// sessions must not use up the machine's ports.
const MAX_EXCHANGES: usize = 512;

static EXCHANGES: Semaphore = Semaphore::const_new(MAX_EXCHANGES);

/// Sends `datagram` to each address of `endpoint`, and returns the first datagram that comes back.
/// It has no timeout of its own.
pub(crate) async fn exchange(endpoint: &Endpoint, datagram: &[u8]) -> io::Result<Bytes> {
    let _permit = EXCHANGES.acquire().await.expect("the semaphore is never closed");
    let addresses = resolve(endpoint).await?;
    if addresses.is_empty() {
        return Err(io::ErrorKind::NotFound.into());
    }
    let attempts = addresses.into_iter().map(|address| Box::pin(exchange_with(address, datagram)));
    let (answer, _) = select_ok(attempts).await?;
    Ok(answer)
}

async fn exchange_with(peer: SocketAddr, datagram: &[u8]) -> io::Result<Bytes> {
    let socket = UdpSocket::bind((local_ip_for(peer), 0)).await?;
    socket.connect(peer).await?;
    socket.send(datagram).await?;
    let mut answer = Vec::with_capacity(MAX_DATAGRAM_BYTES);
    socket.recv_buf(&mut answer).await?;
    Ok(answer.into())
}

/// Chooses the address to bind. A socket for a peer on this machine is kept off the network.
fn local_ip_for(peer: SocketAddr) -> IpAddr {
    match peer.ip() {
        ip if ip.is_loopback() => ip,
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::join_all};

    use super::*;

    #[tokio::test]
    async fn exchanges_past_the_limit_wait_for_a_turn() {
        let peer = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let to = Endpoint::from(peer.local_addr().unwrap());
        let others = EXCHANGES.acquire_many(MAX_EXCHANGES as u32 - 1).await.unwrap();
        let both = join_all([b"a", b"b"].map(|datagram| exchange(&to, datagram)));
        let echo = async {
            for _ in 0..2 {
                let mut datagram = [0];
                let (_, from) = peer.recv_from(&mut datagram).await.unwrap();
                tokio::task::yield_now().await;
                assert!(peer.peek_sender().now_or_never().is_none(), "two were under way");
                peer.send_to(&datagram, from).await.unwrap();
            }
        };
        let (answers, ()) = tokio::join!(both, echo);
        assert_eq!(Vec::from_iter(answers.into_iter().flatten()), ["a", "b"]);
        drop(others);
    }
}
