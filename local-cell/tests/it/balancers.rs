//! The streams of a client's connection, behind a load balancer that treats each on its own.
//! `.ci/balancers` runs real ones.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use h2::{RecvStream, SendStream, server::SendResponse};
use http::{HeaderValue, Request, Response};
use rimlock_client::{Client, Connections, MAX_FILE_BYTES};
use rimlock_local_cell::LocalCell;
use rimlock_proto::{CellId, Endpoint, v1::SetContentsRequest};
use rimlock_transport::{Env, net::Dialer};
use tokio::{net::TcpListener, sync::watch, task::AbortHandle};

use crate::support::{HANG_TIMEOUT, connect, reads, soon, until};

/// The numbers of a client's streams, which open in this order in every test.
const SMALL: usize = 1;
const LARGE: usize = 2;

/// Sends streams to the proxies in turn, and holds back each response's headers until its first
/// data.
struct Balancer {
    address: SocketAddr,
    streams: Arc<Mutex<Vec<Carried>>>,
    /// The calls of the streams from this number on are not read.
    stalled_from: watch::Sender<usize>,
}

struct Carried {
    connection: HeaderValue,
    task: AbortHandle,
}

impl Balancer {
    async fn start(proxies: Vec<SocketAddr>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let streams = Arc::<Mutex<Vec<Carried>>>::default();
        let (stalled_from, stalls) = watch::channel(usize::MAX);
        let balancer = Self { address, streams: streams.clone(), stalled_from };
        let serve = async move |tcp| {
            let mut http2 = rimlock_transport::net::accept_http2(tcp).await.unwrap();
            while let Some(Ok((request, respond))) = http2.accept().await {
                let mut streams = streams.lock().unwrap();
                let number = streams.len();
                let connection = request.headers()["rimlock-connection"].clone();
                let proxy = proxies[number % proxies.len()];
                let task = tokio::spawn(carry(number, proxy, request, respond, stalls.clone()));
                streams.push(Carried { connection, task: task.abort_handle() });
            }
        };
        tokio::spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let serve = serve.clone();
                tokio::spawn(async move { serve(tcp).await });
            }
        });
        balancer
    }

    async fn client(&self) -> Client {
        let builder = Client::builder(self.address.to_string()).connections(Connections::new());
        builder.timeout(HANG_TIMEOUT).connect().await.unwrap()
    }

    fn has_ended(&self, number: usize) -> bool {
        self.streams.lock().unwrap()[number].task.is_finished()
    }

    /// Asserts that there have been `count` streams, and that all name the same connection.
    fn assert_one_connection_with(&self, count: usize) {
        let streams = self.streams.lock().unwrap();
        assert_eq!(streams.len(), count);
        assert!(streams.iter().all(|stream| stream.connection == streams[0].connection));
    }
}

async fn carry(
    number: usize,
    proxy: SocketAddr,
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    mut stalls: watch::Receiver<usize>,
) -> Option<()> {
    let (mut opener, http2) = Dialer::default().http2(&proxy.into()).await.ok()?;
    tokio::spawn(http2);
    let (head, mut calls) = request.into_parts();
    let (response, mut to_proxy) =
        opener.send_request(Request::from_parts(head, ()), false).ok()?;
    let pass_calls = async {
        while let Some(data) = calls.data().await {
            stalls.wait_for(|&from| number < from).await.ok()?;
            pass(data.ok()?, &mut calls, &mut to_proxy)?;
        }
        to_proxy.send_data(Bytes::new(), true).ok()?;
        std::future::pending().await
    };
    let pass_answers = async {
        let (mut head, mut answers) = response.await.ok()?.into_parts();
        // The proxies of a local cell are in one process, so they all give the same id.
        let process: u64 = head.headers["rimlock-process"].to_str().unwrap().parse().unwrap();
        head.headers.insert("rimlock-process", (process ^ u64::from(proxy.port())).into());
        let mut data = answers.data().await?.ok()?;
        let mut to_client = respond.send_response(Response::from_parts(head, ()), false).ok()?;
        loop {
            pass(data, &mut answers, &mut to_client)?;
            let Some(next) = answers.data().await else { break };
            data = next.ok()?;
        }
        to_client.send_trailers(answers.trailers().await.ok()??).ok()
    };
    tokio::select! {
        ended = pass_calls => ended,
        ended = pass_answers => ended,
    }
}

fn pass(data: Bytes, from: &mut RecvStream, to: &mut SendStream<Bytes>) -> Option<()> {
    from.flow_control().release_capacity(data.len()).ok()?;
    to.send_data(data, false).ok()
}

async fn start(proxies: usize) -> (LocalCell, Balancer) {
    let builder = LocalCell::builder().servers(1).partitions(1).proxies(proxies);
    let cell = builder.start().await.unwrap();
    let balancer = Balancer::start(cell.proxy_addresses()).await;
    (cell, balancer)
}

/// Reads `path`, and returns whether no proxy was asked.
async fn is_cached(cell: &LocalCell, client: &Client, path: &str) -> bool {
    let proxies = 0..cell.proxy_addresses().len();
    let calls = || proxies.clone().map(|proxy| reads(&cell.proxy_metrics(proxy))).sum::<f64>();
    let before = calls();
    client.get(path).await.unwrap();
    calls() == before
}

#[tokio::test]
async fn a_client_whose_streams_have_parted_still_caches_and_is_never_stale() {
    let (cell, balancer) = start(3).await;
    let writer = connect(cell.server_endpoints()).await;
    writer.put("/f", "old").await.unwrap();
    let client = balancer.client().await;
    until(async || is_cached(&cell, &client, "/f").await).await;
    until(async || balancer.has_ended(SMALL)).await;

    // A large write goes through a proxy that does not carry the session.
    let large = vec![7; MAX_FILE_BYTES];
    client.put("/f", large.clone()).await.unwrap();
    assert!(client.get("/f").await.unwrap().contents == large);
    writer.put("/f", "new").await.unwrap();
    assert_eq!(client.get("/f").await.unwrap().contents, "new");
    balancer.assert_one_connection_with(3);
    cell.stop().await;
}

#[tokio::test]
async fn the_end_of_an_idle_stream_costs_neither_the_connection_nor_the_cache() {
    let (cell, balancer) = start(1).await;
    connect(cell.server_endpoints()).await.put("/f", "same").await.unwrap();
    let client = balancer.client().await;
    until(async || is_cached(&cell, &client, "/f").await).await;
    let lock = client.lock("/lock").await.unwrap();

    balancer.streams.lock().unwrap()[SMALL].task.abort();
    until(async || balancer.has_ended(SMALL)).await;
    // The answer on the other stream comes after the reset, so the client has then seen that.
    lock.release().await.unwrap();
    client.put("/g", "works").await.unwrap();
    assert!(is_cached(&cell, &client, "/f").await);
    balancer.assert_one_connection_with(3);
    cell.stop().await;
}

#[tokio::test]
async fn locks_are_freed_while_reads_and_writes_are_not_being_read() {
    let (cell, balancer) = start(1).await;
    let client = balancer.client().await;
    let released = client.lock("/released").await.unwrap();
    let _held = client.lock("/held").await.unwrap();
    balancer.stalled_from.send_replace(SMALL);

    let rival = connect(cell.server_endpoints()).await;
    soon(released.release()).await.unwrap();
    drop(rival.try_lock("/released").await.unwrap());
    soon(client.close()).await;
    drop(rival.try_lock("/held").await.unwrap());
    balancer.assert_one_connection_with(2);
    cell.stop().await;
}

#[tokio::test]
async fn a_small_write_passes_a_full_queue_of_large_ones() {
    let (cell, balancer) = start(1).await;
    let network = Env::real(Dialer::default()).network;
    let to = Endpoint::from(balancer.address);
    let call = |request| network.call(&to, CellId(0), request);
    let write = |contents: &Bytes| {
        let (path, contents) = ("/f".into(), contents.clone());
        let request = SetContentsRequest { path, contents, ..Default::default() };
        call(rimlock_proto::Request::SetContents(request))
    };
    let small = Bytes::from_static(b"x");
    let large = Bytes::from(vec![7; MAX_FILE_BYTES]);
    soon(call(rimlock_proto::Request::GetCell(Default::default()))).await.unwrap().unwrap();
    soon(write(&small)).await.unwrap().unwrap();

    balancer.stalled_from.send_replace(LARGE);
    let mut flood = Vec::from_iter((0..1000).map(|_| write(&large)));
    let refusal = flood.pop().unwrap().now_or_never().unwrap().unwrap().unwrap_err();
    assert!(refusal.retry_after().is_some(), "{refusal:?}");
    until(async || balancer.streams.lock().unwrap().len() > LARGE).await;
    soon(write(&small)).await.unwrap().unwrap();

    // Abandoned calls make room at once, though nothing can be sent.
    flood.truncate(20);
    flood.push(write(&large));
    balancer.stalled_from.send_replace(usize::MAX);
    let mut flood = FuturesUnordered::from_iter(flood);
    while let Some(answer) = soon(flood.next()).await {
        // On a slow machine the master may say only that a write is under way.
        let failure = answer.unwrap().err();
        assert!(failure.as_ref().is_none_or(|it| it.is_ambiguous()), "{failure:?}");
    }
    balancer.assert_one_connection_with(3);
    cell.stop().await;
}
