//! Tests of what a change to a large directory costs the cell.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
};

use futures_util::future::try_join_all;
use hickory_server::proto::rr::RecordType::A;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::support::*;

const MEMBERS: usize = 1000;

/// Forwards connections to `target`. Returns its own address, and the bytes that `target` has sent.
async fn counting_relay(target: SocketAddr) -> (SocketAddr, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let bytes = Arc::new(AtomicUsize::new(0));
    let counter = bytes.clone();
    tokio::spawn(async move {
        while let Ok((caller, _)) = listener.accept().await {
            let callee = TcpStream::connect(target).await.unwrap();
            caller.set_nodelay(true).and(callee.set_nodelay(true)).unwrap();
            let (mut from_caller, mut to_caller) = caller.into_split();
            let (mut from_callee, mut to_callee) = callee.into_split();
            tokio::spawn(async move { tokio::io::copy(&mut from_caller, &mut to_callee).await });
            let counter = counter.clone();
            tokio::spawn(async move {
                let mut buffer = vec![0; 16 << 10];
                while let Ok(length @ 1..) = from_callee.read(&mut buffer).await {
                    counter.fetch_add(length, SeqCst);
                    to_caller.write_all(&buffer[..length]).await?;
                }
                std::io::Result::Ok(())
            });
        }
    });
    (address, bytes)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_to_a_large_directory_shows_at_once_and_is_fetched_alone() {
    let Fixture { cell, client, .. } = start().await;
    client.mkdir("/web").await.unwrap();
    let paths = Vec::from_iter((0..MEMBERS).map(|number| format!("/web/m{number:04}")));
    try_join_all(paths.iter().map(|path| client.put(path, "10.0.0.1:80"))).await.unwrap();
    let (relay, bytes) = counting_relay(cell.proxy_addresses()[0]).await;
    let gateway = TestGateway::start(relay.to_string(), |_| {}).await;
    until(async || gateway.dig("web.rimlock", A).await == "10.0.0.1").await;
    until(async || gateway.dig("new.web.rimlock", A).await == "NXDomain").await;
    let listings = bytes.swap(0, SeqCst);
    assert!(listings > 40 * MEMBERS, "the relay has counted only {listings} bytes");

    for round in 2..7 {
        let address = format!("10.0.0.{round}");
        let (polled, _) =
            gateway.poll_across("/v1/dir/web", client.put("/web/New", &address)).await;
        assert_eq!(polled.json().as_array().unwrap().len(), MEMBERS + 1);
        assert_eq!(polled.json()[0]["value"], *address);
        assert_eq!(gateway.dig("web.rimlock", A).await, format!("10.0.0.1, {address}"));
        assert_eq!(gateway.dig("new.web.rimlock", A).await, address);

        client.delete("/web/New").await.unwrap();
        assert_eq!(gateway.dig("web.rimlock", A).await, "10.0.0.1");
        assert_eq!(gateway.dig("new.web.rimlock", A).await, "NXDomain");
        assert_eq!(gateway.get("/v1/dir/web").await.json().as_array().unwrap().len(), MEMBERS);
        let fetched = bytes.swap(0, SeqCst);
        println!("two changes took {fetched} bytes, and the listings {listings}");
        assert!(fetched < 8 << 10, "two changes took {fetched} bytes");
    }

    try_join_all(paths.iter().map(|path| client.delete(path))).await.unwrap();
    assert_eq!(gateway.get("/v1/dir/web").await.text(), (200, "[]\n"));
    client.delete("/web").await.unwrap();
    assert_eq!(gateway.get("/v1/dir/web").await.code, 404);
    client.put("/web", "10.0.0.9").await.unwrap();
    assert_eq!(gateway.dig("web.rimlock", A).await, "10.0.0.9");
}
