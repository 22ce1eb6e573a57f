//! The relay by itself, between plain sockets.

use std::time::{Duration, Instant};

use rimlock_local_cell::{Direction, Relay};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::timeout;

/// How long to listen for something that must not come.
const QUIET: Duration = Duration::from_millis(100);

/// A relay, and the two ends of one connection through it.
struct Connected {
    relay: Relay,
    caller: TcpStream,
    target: TcpStream,
}

async fn connected() -> Connected {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let relay = Relay::start(listener.local_addr().unwrap()).await.unwrap();
    let caller = TcpStream::connect(relay.address()).await.unwrap();
    let (target, _) = listener.accept().await.unwrap();
    Connected { relay, caller, target }
}

#[tokio::test]
async fn a_cut_holds_one_direction_until_healed() {
    let Connected { relay, mut caller, mut target } = connected().await;
    relay.cut(Direction::Up);
    caller.write_u8(1).await.unwrap();
    drop(caller.shutdown().await);
    target.write_u8(2).await.unwrap();
    assert_eq!(caller.read_u8().await.unwrap(), 2);
    assert!(timeout(QUIET, target.read_u8()).await.is_err());
    relay.heal();
    let mut rest = Vec::new();
    target.read_to_end(&mut rest).await.unwrap();
    assert_eq!(rest, [1]);
}

#[tokio::test]
async fn severing_discards_held_bytes_even_if_healed_at_once() {
    let Connected { relay, mut caller, mut target } = connected().await;
    relay.cut(Direction::Both);
    caller.write_u8(1).await.unwrap();
    assert!(timeout(QUIET, target.read_u8()).await.is_err());
    relay.sever();
    relay.heal();
    assert!(target.read_u8().await.is_err());
    assert!(caller.read_u8().await.is_err());
}

#[tokio::test]
async fn a_delay_holds_bytes_for_that_long() {
    let Connected { relay, mut caller, mut target } = connected().await;
    relay.delay(Direction::Down, QUIET);
    let start = Instant::now();
    target.write_u8(1).await.unwrap();
    assert_eq!(caller.read_u8().await.unwrap(), 1);
    assert!(start.elapsed() >= QUIET);
}

#[tokio::test]
async fn a_new_target_gets_only_new_connections_and_dropping_closes_all() {
    let Connected { relay, mut caller, mut target } = connected().await;
    let other = TcpListener::bind("127.0.0.1:0").await.unwrap();
    relay.set_target(other.local_addr().unwrap());
    let _second = TcpStream::connect(relay.address()).await.unwrap();
    other.accept().await.unwrap();
    caller.write_u8(1).await.unwrap();
    assert_eq!(target.read_u8().await.unwrap(), 1);
    drop(relay);
    assert!(caller.read_u8().await.is_err());
}

#[tokio::test]
async fn datagrams_pass_a_tcp_cut_but_not_a_full_one() {
    let target = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let relay = Relay::start(target.local_addr().unwrap()).await.unwrap();
    let caller = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    caller.connect(relay.address()).await.unwrap();
    let mut byte = [0];

    relay.cut_tcp(Direction::Both);
    caller.send(&[1]).await.unwrap();
    let (_, from) = target.recv_from(&mut byte).await.unwrap();
    target.send_to(&[byte[0] + 1], from).await.unwrap();
    caller.recv(&mut byte).await.unwrap();
    assert_eq!(byte, [2]);

    relay.cut(Direction::Both);
    caller.send(&[3]).await.unwrap();
    target.send_to(&[4], from).await.unwrap();
    assert!(timeout(QUIET, target.recv(&mut byte)).await.is_err());
    assert!(timeout(QUIET, caller.recv(&mut byte)).await.is_err());
}
