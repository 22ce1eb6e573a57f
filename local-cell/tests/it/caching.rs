//! The caches of clients and proxies, which save calls and are never stale.

use futures_util::future::join_all;
use rimlock_client::{Client, Connections};
use rimlock_local_cell::{Direction, Relay};

use crate::support::{both_ways, cache, cell, connect, masters_reads, quick_cell, reads, soon};

#[tokio::test]
async fn a_repeated_read_makes_no_call() {
    let cell = cell().await;
    let calls = || masters_reads(&cell) + reads(&cell.proxy_metrics(0));
    for client in both_ways(&cell).await {
        client.put("/d/f", "x").await.unwrap();
        let read = async || {
            assert_eq!(client.get("/d/f").await.unwrap().contents, "x");
            assert!(!client.exists("/d/missing").await.unwrap());
            assert_eq!(client.list("/d").await.unwrap().len(), 1);
        };
        cache(&cell, &client, "/d/other").await;
        read().await;
        let before = calls();
        read().await;
        client.put("/d/f", "y").await.unwrap();
        assert_eq!(client.get("/d/f").await.unwrap().contents, "y", "the write refilled the cache");
        assert_eq!(calls(), before);
    }
    cell.stop().await;
}

#[tokio::test]
async fn a_listing_with_contents_answers_for_all_its_children() {
    let cell = cell().await;
    let client = connect(cell.endpoints()).await;
    join_all((0..50).map(async |n| client.put(&format!("/job/{n}"), n.to_string()).await.unwrap()))
        .await;
    cache(&cell, &client, "/job/other").await;
    let before = reads(&cell.proxy_metrics(0));
    client.list_with_contents("/job").await.unwrap();
    for n in 0..50 {
        assert_eq!(client.get(&format!("/job/{n}")).await.unwrap().contents, n.to_string());
    }
    assert!(!client.exists("/job/50").await.unwrap());
    assert_eq!(reads(&cell.proxy_metrics(0)), before + 1.0);

    connect(cell.server_endpoints()).await.put("/job/7", "new").await.unwrap();
    assert_eq!(client.get("/job/7").await.unwrap().contents, "new");
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_thousand_readers_behind_a_proxy_cost_the_master_one_read() {
    let cell = cell().await;
    let writer = connect(cell.server_endpoints()).await;
    writer.put("/f", "old").await.unwrap();
    let builder = Client::builder(cell.endpoints()).connections(Connections::new());
    let clients = join_all((0..1000).map(async |_| builder.clone().connect().await.unwrap())).await;
    let read_all = async |value| {
        soon(join_all(
            clients
                .iter()
                .map(async |client| assert_eq!(client.get("/f").await.unwrap().contents, value)),
        ))
        .await
    };
    cache(&cell, &clients[0], "/other").await;
    let before = masters_reads(&cell);
    read_all("old").await;
    assert_eq!(masters_reads(&cell), before + 1.0);

    writer.put("/f", "new").await.unwrap();
    read_all("new").await;
    assert_eq!(masters_reads(&cell), before + 2.0);
    cell.stop().await;
}

#[tokio::test]
async fn once_a_write_has_returned_nobody_reads_the_old_value() {
    let cell = quick_cell(2).await;
    let proxies = cell.proxy_addresses();
    let clients = [
        connect(proxies[0]).await,
        connect(proxies[1]).await,
        connect(cell.server_endpoints()).await,
    ];
    for round in 0..60 {
        let writer = &clients[round % 3];
        let value = round.to_string();
        writer.put("/d/f", &value).await.unwrap();
        for reader in &clients {
            assert_eq!(reader.get("/d/f").await.unwrap().contents, value);
            assert_eq!(
                reader.list_with_contents("/d").await.unwrap()[0].contents.as_ref().unwrap(),
                &value
            );
        }
    }
    cell.stop().await;
}

#[tokio::test]
async fn a_silent_cacher_holds_up_only_what_it_cached_and_never_serves_it_afterwards() {
    let cell = cell().await;
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let writer = connect(cell.endpoints()).await;
    writer.put("/d/cached", "old").await.unwrap();
    let lease = std::time::Duration::from_secs(5);
    let silent = Client::builder(relay.address().to_string()).lease(lease).connect().await.unwrap();
    cache(&cell, &silent, "/d/cached").await;
    relay.cut(Direction::Both);

    let mut held_up = Box::pin(writer.put("/d/cached", "new"));
    tokio::select! {
        biased;
        _ = &mut held_up => panic!("the write did not wait for the cacher"),
        other = writer.put("/d/other", "x") => drop(other.unwrap()),
    }
    soon(held_up).await.unwrap();
    let read = silent.with_timeout(std::time::Duration::from_millis(100)).get("/d/cached").await;
    assert!(matches!(read, Err(rimlock_client::Error::Unavailable(_))), "{read:?}");
    relay.heal();
    assert_eq!(soon(silent.get("/d/cached")).await.unwrap().contents, "new");
    cell.stop().await;
}
