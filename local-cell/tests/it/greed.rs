//! Clients that ask for too much, or that do not read their answers.

use std::net::SocketAddr;

use futures_util::{StreamExt, future::join_all, stream};
use rimlock_client::MAX_FILE_BYTES;
use rimlock_local_cell::LocalCell;
use rimlock_proto::{
    Failure, Reply, Request,
    v1::{
        Answers, AwaitMasterRequest, Call, Calls, ReadDirRequest, ReadRequest, SetContentsRequest,
    },
};
use rimlock_transport::{
    batch::{BATCH_PATH, frame},
    net::Dialer,
};
use tonic::{
    Streaming,
    codegen::{Bytes, http},
};

use crate::support::{connect, grpc, soon, total, until};

const MIB: f64 = 1024.0 * 1024.0;

/// A cell of one server and one proxy, in which the directory `/d` has four of the largest files.
async fn cell_with_large_files() -> LocalCell {
    let cell = LocalCell::builder().servers(1).start().await.unwrap();
    let client = connect(cell.endpoints()).await;
    client.mkdir("/d").await.unwrap();
    for name in ["/d/0", "/d/1", "/d/2", "/d/3"] {
        client.put(name, vec![7; MAX_FILE_BYTES]).await.unwrap();
    }
    client.close().await;
    cell
}

fn held_mib(metrics: &str, pool: &str) -> f64 {
    total(metrics, "rimlock_connection_memory_bytes", pool) / MIB
}

fn closed_for_memory(metrics: &str) -> f64 {
    total(metrics, "rimlock_connections_closed_total", "memory")
}

fn large_read() -> ReadRequest {
    ReadRequest { path: "/d/0".into(), tenure: 0 }
}

fn copies(request: &Request, count: u64) -> Calls {
    let calls = (1..=count).map(|id| Call { id, cell: 0, request: Some(request.clone()) });
    Calls { calls: calls.collect(), abandoned: Vec::new() }
}

/// Sends `calls` on a `Batch` stream of a new connection, and leaves the stream open.
async fn batch(address: SocketAddr, calls: Calls) -> Streaming<Answers> {
    let calls = stream::iter([calls]).chain(stream::pending());
    soon(grpc(address).await.batch(calls)).await.unwrap().into_inner()
}

/// Opens `count` streams on a new connection, and sends `data` on each. Returns the streams, whose
/// responses nothing reads, and the task that ends with the connection.
async fn raw_streams(
    address: SocketAddr,
    path: &str,
    count: usize,
    data: &Bytes,
    is_whole: bool,
) -> (Vec<impl Sized + use<>>, tokio::task::JoinHandle<()>) {
    let (mut opener, connection) = Dialer::default().http2(&address.into()).await.unwrap();
    let task = tokio::spawn(async { drop(connection.await) });
    let mut streams = Vec::new();
    for _ in 0..count {
        let request = http::Request::post(format!("http://rimlock{path}"))
            .header("content-type", "application/grpc");
        opener = opener.ready().await.unwrap();
        let (response, mut body) = opener.send_request(request.body(()).unwrap(), false).unwrap();
        body.send_data(data.clone(), is_whole).unwrap();
        streams.push((response, body));
    }
    (streams, task)
}

async fn assert_serves_others(address: SocketAddr) {
    let client = connect(address).await;
    client.put("/small", "x").await.unwrap();
    assert_eq!(client.get("/d/1").await.unwrap().contents.len(), MAX_FILE_BYTES);
    client.close().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn plain_reads_whose_answers_are_not_read_wait_and_take_little_memory() {
    let cell = cell_with_large_files().await;
    let targets: [(_, &dyn Fn() -> String); 2] = [
        (cell.proxy_addresses()[0], &|| cell.proxy_metrics(0)),
        (cell.server_addresses()[0], &|| cell.server_metrics(0)),
    ];
    for (address, metrics) in targets {
        let path = "/rimlock.v1.Rimlock/GetContentsAndStat";
        let unread = raw_streams(address, path, 2000, &frame(&large_read()), true).await;
        until(async || held_mib(&metrics(), "buffers") > 30.0).await;
        assert_serves_others(address).await;
        assert!(held_mib(&metrics(), "buffers") < 35.0);
        assert_eq!(closed_for_memory(&metrics()), 0.0);
        drop(unread);
        until(async || held_mib(&metrics(), "buffers") + held_mib(&metrics(), "calls") == 0.0)
            .await;
    }
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn listings_that_are_read_late_wait_and_are_all_answered() {
    const COUNT: usize = 100;
    let cell = cell_with_large_files().await;
    let list = ReadDirRequest { path: "/d".into(), with_contents: true, ..Default::default() };
    let calls = copies(&Request::ReadDir(list), COUNT as u64);
    let mut answers = batch(cell.server_addresses()[0], calls).await;
    until(async || held_mib(&cell.server_metrics(0), "buffers") > 30.0).await;
    assert!(held_mib(&cell.server_metrics(0), "buffers") < 35.0);
    let mut pages = 0;
    while pages < COUNT {
        for answer in soon(answers.message()).await.unwrap().unwrap().answers {
            assert!(matches!(answer.reply, Some(Reply::ReadDir(page)) if page.children.len() == 4));
            pages += 1;
        }
    }
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_that_together_leave_too_much_unread_are_closed() {
    let cell = cell_with_large_files().await;
    let proxy = cell.proxy_addresses()[0];
    let holder = connect(proxy).await;
    let lock = holder.lock("/lock").await.unwrap();
    let calls = frame(&copies(&Request::GetContentsAndStat(large_read()), 50));
    let _unread = join_all((0..6).map(|_| raw_streams(proxy, BATCH_PATH, 5, &calls, false))).await;
    until(async || closed_for_memory(&cell.proxy_metrics(0)) > 0.0).await;
    assert_serves_others(proxy).await;
    lock.release().await.unwrap();
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_never_arrive_in_full_are_refused_or_lose_their_connection() {
    let cell = cell_with_large_files().await;
    let server = cell.server_addresses()[0];
    let buffers = || held_mib(&cell.server_metrics(0), "buffers");
    let write = SetContentsRequest { contents: vec![0; 1 << 20].into(), ..Default::default() };
    let cut_short = |whole: Bytes| whole.slice(..whole.len() - 1);
    let plain = cut_short(frame(&write));
    let batched = cut_short(frame(&copies(&Request::SetContents(write), 1)));
    for (path, data) in [("/rimlock.v1.Rimlock/SetContents", &plain), (BATCH_PATH, &batched)] {
        let streams = raw_streams(server, path, 200, data, false).await;
        until(async || buffers() > 30.0).await;
        assert_serves_others(server).await;
        assert!(buffers() < 60.0);
        assert_eq!(closed_for_memory(&cell.server_metrics(0)), 0.0);
        drop(streams);
        until(async || buffers() == 0.0).await;
    }
    // A KeepAlive is never refused, so a connection that abuses that is closed.
    let keep_alive = "/rimlock.v1.Rimlock/KeepAlive";
    let (_streams, connection) = raw_streams(server, keep_alive, 200, &plain, false).await;
    soon(connection).await.unwrap();
    assert_serves_others(server).await;
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_with_too_many_held_calls_is_told_to_come_back() {
    let cell = cell_with_large_files().await;
    let server = cell.server_addresses()[0];
    let held = AwaitMasterRequest { partition: 0, epoch: u64::MAX, map_version: u64::MAX };
    let mut answers = batch(server, copies(&Request::AwaitMaster(held), 66_000)).await;
    let first = soon(answers.message()).await.unwrap().unwrap().answers.remove(0);
    assert!(first.id > 50_000, "{first:?}");
    let refusal: Failure = first.reply.unwrap().into_outcome().unwrap_err();
    assert!(refusal.retry_after().is_some(), "{refusal:?}");

    let past = AwaitMasterRequest { partition: 0, epoch: 0, map_version: 0 };
    soon(grpc(server).await.await_master(past)).await.unwrap();
    assert_serves_others(server).await;
    cell.stop().await;
}
