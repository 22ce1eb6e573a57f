//! Tests of the limits on connections and long polls.

use futures_util::future::join_all;
use hickory_server::proto::{
    op::{Message, ResponseCode},
    rr::RecordType,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::support::*;

/// Starts a gateway with room for 9 HTTP connections, 8 long polls and 1 DNS connection.
async fn start_small() -> Fixture {
    let Fixture { cell, client, .. } = start().await;
    client.put("/f", "10.0.0.7").await.unwrap();
    let gateway = TestGateway::start(cell.endpoints(), |config| config.max_connections = 10).await;
    Fixture { cell, client, gateway }
}

async fn read_to_end(stream: &mut TcpStream) -> String {
    let mut text = String::new();
    soon(stream.read_to_string(&mut text)).await.unwrap();
    text
}

#[tokio::test]
async fn a_long_poll_past_the_limit_is_refused_and_leaves_room_for_reads() {
    let Fixture { cell: _cell, client, gateway } = start_small().await;
    let line = "GET /v1/file/new?wait=5m";
    let known = "If-None-Match: absent\r\n";
    let mut polls = join_all((0..8).map(|_| gateway.begin(line, known))).await;
    until(async || gateway.metric("long_polls") == 8.0).await;
    let refusal = gateway.send(line, known).await;
    assert_eq!((refusal.code, refusal.header("retry-after")), (429, "1"));
    assert_eq!(refusal.json()["error"], "8 requests are already waiting");
    assert_eq!(gateway.get("/v1/file/f").await.text(), (200, "10.0.0.7"));

    client.put("/new", "here").await.unwrap();
    for poll in &mut polls {
        assert!(read_to_end(poll).await.ends_with("here"));
    }
    assert_eq!(gateway.send(line, known).await.text(), (200, "here"));
}

#[tokio::test]
async fn silent_connections_make_room_for_a_new_one_and_long_polls_do_not() {
    let Fixture { cell: _cell, client, gateway } = start_small().await;
    let mut poll = gateway.begin("GET /v1/file/new?wait=5m", "If-None-Match: absent\r\n").await;
    until(async || gateway.metric("long_polls") == 1.0).await;
    let connect = async |_| TcpStream::connect(gateway.0.http_address().unwrap()).await.unwrap();
    let _silent = join_all((0..12).map(connect)).await;
    assert_eq!(gateway.get("/v1/file/f").await.text(), (200, "10.0.0.7"));
    assert_eq!(gateway.metric("connections_refused_total"), 5.0);

    client.put("/new", "here").await.unwrap();
    assert!(read_to_end(&mut poll).await.ends_with("here"));
}

#[tokio::test]
async fn a_silent_dns_connection_makes_room_for_a_new_one() {
    let Fixture { cell: _cell, client: _client, gateway } = start_small().await;
    let mut silent = TcpStream::connect(gateway.dns()).await.unwrap();
    let mut open = TcpStream::connect(gateway.dns()).await.unwrap();
    assert_eq!(read_to_end(&mut silent).await, "");
    until(async || gateway.metric("connections_refused_total") == 1.0).await;

    // Three queries are sent at once, and the second of them is cut short.
    let good = query("f.rimlock", RecordType::A).to_vec().unwrap();
    let frame = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
    open.write_all(&[&good, &good[..15], &good].map(frame).concat()).await.unwrap();
    for code in [ResponseCode::NoError, ResponseCode::FormErr, ResponseCode::NoError] {
        let mut reply = vec![0; soon(open.read_u16()).await.unwrap().into()];
        open.read_exact(&mut reply).await.unwrap();
        assert_eq!(reply[..2], good[..2]);
        assert_eq!(Message::from_vec(&reply).unwrap().metadata.response_code, code);
    }
    assert_eq!(gateway.dig("f.rimlock", RecordType::A).await, "10.0.0.7");
}
