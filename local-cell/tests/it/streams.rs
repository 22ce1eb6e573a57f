//! `Batch` streams, as a generated client and the library see them.

use futures_util::{Stream, future::join_all, stream};
use rimlock_client::{Error, ListOptions, MAX_FILE_BYTES};
use rimlock_local_cell::{LocalCell, Relay};
use rimlock_proto::{
    Code, Failure, Reply, Request,
    limits::MAX_MESSAGE_BYTES,
    v1::{
        AclChange, Answers, AwaitMasterRequest, Call, Calls, GetCellRequest, ReadRequest,
        SetAclRequest, rimlock_client::RimlockClient,
    },
};
use rimlock_transport::batch::BATCH_PATH;
use tokio::sync::mpsc::{self, Sender};
use tonic::{Status, Streaming, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

use crate::support::{both_ways, cell, connect, grpc, soon, total};

/// This many of the largest files fill a stream's flow-control window sixteen times.
const MANY: u64 = 128;

/// Both directions of one `Batch` stream.
struct Batch {
    calls: Sender<Calls>,
    answers: Streaming<Answers>,
}

impl Batch {
    async fn open(client: &mut RimlockClient<Channel>) -> Self {
        let (calls, outbound) = outbound_stream();
        Self { calls, answers: soon(client.batch(outbound)).await.unwrap().into_inner() }
    }

    /// Reads `path` once for each id, all in one message.
    fn ask(&self, path: &str, ids: impl IntoIterator<Item = u64>) {
        let read = Request::GetContentsAndStat(ReadRequest { path: path.into(), tenure: 0 });
        let calls = ids.into_iter().map(|id| Call { id, cell: 0, request: Some(read.clone()) });
        self.calls.try_send(Calls { calls: calls.collect(), abandoned: Vec::new() }).unwrap();
    }

    async fn assert_works(&mut self, id: u64) {
        self.ask("/missing", [id]);
        assert_eq!(next(&mut self.answers).await.unwrap(), Some(vec![id]));
    }

    /// Half-closes the stream, asserts that it ends with the status OK, and returns the sorted ids
    /// of its remaining answers.
    async fn finish(self) -> Vec<u64> {
        let Self { calls, mut answers } = self;
        let mut ids = Vec::new();
        drop(calls);
        while let Some(more) = next(&mut answers).await.unwrap() {
            ids.extend(more);
        }
        // tonic also reports success for a stream that ends with no status, so check the trailers.
        let trailers = answers.trailers().await.unwrap().expect("the stream has no trailers");
        assert_eq!(trailers.get("grpc-status").unwrap(), "0");
        ids.sort_unstable();
        ids
    }
}

fn outbound_stream<T>() -> (Sender<T>, impl Stream<Item = T>) {
    let (sender, mut receiver) = mpsc::channel(4);
    (sender, stream::poll_fn(move |cx| receiver.poll_recv(cx)))
}

/// Returns the ids of the answers in the next message, and asserts that all are successful reads.
async fn next(answers: &mut Streaming<Answers>) -> Result<Option<Vec<u64>>, Status> {
    let Some(Answers { answers }) = soon(answers.message()).await? else { return Ok(None) };
    for answer in &answers {
        assert!(matches!(answer.reply, Some(Reply::Read(_))), "{answer:?}");
    }
    Ok(Some(answers.iter().map(|answer| answer.id).collect()))
}

#[tokio::test]
async fn many_streams_share_a_connection_and_each_is_answered_after_it_half_closes() {
    let cell = cell().await;
    let mut proxy = grpc(cell.proxy_addresses()[0]).await;
    let mut batches = Vec::new();
    // The proxy serves the first three streams in the connection's task, and the rest in their own.
    for _ in 0..5 {
        batches.push(Batch::open(&mut proxy).await);
    }
    for batch in &mut batches {
        batch.assert_works(1).await;
    }
    for (n, batch) in batches.into_iter().enumerate() {
        // No cache has this path, so the answers are likely to be outstanding at the half-close.
        batch.ask(&format!("/missing-{n}"), [2, 3]);
        assert_eq!(batch.finish().await, [2, 3]);
    }
    assert!(Batch::open(&mut proxy).await.finish().await.is_empty());
    cell.stop().await;
}

#[tokio::test]
async fn an_oversized_call_is_refused_alone_and_its_stream_lives() {
    let cell = LocalCell::builder().servers(1).start().await.unwrap();
    for address in [cell.proxy_addresses()[0], cell.server_addresses()[0]] {
        let mut batch = Batch::open(&mut grpc(address).await).await;
        for size in [MAX_MESSAGE_BYTES / 2, MAX_MESSAGE_BYTES, 5 * MAX_MESSAGE_BYTES] {
            let acl = Some(AclChange { read: Some("x".repeat(size)), ..Default::default() });
            let requests = [
                Request::SetAcl(SetAclRequest { path: "/".into(), acl, ..Default::default() }),
                Request::GetCell(GetCellRequest::default()),
            ];
            let calls = requests.into_iter().zip(1..);
            let calls = calls.map(|(request, id)| Call { id, cell: 0, request: Some(request) });
            batch.calls.try_send(Calls { calls: calls.collect(), abandoned: Vec::new() }).unwrap();
            let mut answers = Vec::new();
            while answers.len() < 2 {
                answers.extend(soon(batch.answers.message()).await.unwrap().unwrap().answers);
            }
            answers.sort_by_key(|answer| answer.id);
            let Some(Reply::Failure(failure)) = &answers[0].reply else { panic!("{answers:?}") };
            assert!(failure.code() == Code::Invalid && failure.message.contains("512 KiB"));
            assert!(matches!(answers[1].reply, Some(Reply::Cell(_))), "{answers:?}");
        }
        assert!(batch.finish().await.is_empty());
    }
    cell.stop().await;
}

#[tokio::test]
async fn the_library_refuses_an_oversized_call_without_sending_it() {
    let cell = cell().await;
    let huge = "x".repeat(MAX_MESSAGE_BYTES);
    for client in both_ways(&cell).await {
        let refusal = client.set_acl("/", rimlock_client::AclChange::new().read(&huge)).await;
        assert!(matches!(refusal, Err(Error::Invalid(why)) if why.len() < 1000));
        let refusal = client.read_dir("/", ListOptions::new().after(&huge)).await;
        assert!(matches!(refusal, Err(Error::Invalid(why)) if why.contains("255 bytes")));
        client.put("/f", "works").await.unwrap();
    }
    assert_eq!(total(&cell.proxy_metrics(0), "rimlock_requests_total", "ReadDir"), 0.0);
    cell.stop().await;
}

#[tokio::test]
async fn an_undecodable_message_ends_only_its_own_stream_with_a_final_code() {
    let cell = cell().await;
    let address = format!("http://{}", cell.server_addresses()[0]);
    let channel = Channel::from_shared(address).unwrap().connect().await.unwrap();
    let bystander = Batch::open(&mut RimlockClient::new(channel.clone())).await;

    // The first message has a call that the server holds. The call in the second message breaks off
    // before its id.
    let held = AwaitMasterRequest { partition: 0, epoch: u64::MAX, map_version: u64::MAX };
    // prost sends plain bytes as field 1, which is where `Calls` has its calls.
    let mut first = vec![0x08, 7];
    Request::AwaitMaster(held).encode(&mut first);
    let mut raw = Grpc::new(channel);
    raw.ready().await.unwrap();
    let messages = tonic::Request::new(stream::iter([first, vec![0x08]]));
    let codec = ProstCodec::<Vec<u8>, Answers>::default();
    let call = raw.streaming(messages, BATCH_PATH.parse().unwrap(), codec);
    let mut answers = soon(call).await.unwrap().into_inner();

    let interrupted = soon(answers.message()).await.unwrap().unwrap().answers.remove(0);
    assert_eq!(interrupted.id, 7);
    assert!(matches!(interrupted.reply, Some(Reply::Failure(failure)) if failure.is_ambiguous()));
    let failure = Failure::from(soon(answers.message()).await.unwrap_err());
    assert!(failure.code() == Code::Invalid && failure.message.contains("decode"), "{failure:?}");
    assert!(bystander.finish().await.is_empty());
    cell.stop().await;
}

#[tokio::test]
async fn a_client_of_proxies_moves_past_the_servers_in_its_list() {
    let mut cell = LocalCell::builder().servers(1).proxies(2).start().await.unwrap();
    let server = cell.server_addresses()[0];
    // The cell's map lacks the relay's address, so the client must ask to learn that it is a
    // server's.
    let alias = Relay::start(server).await.unwrap();
    let proxies = cell.proxy_addresses();
    let endpoints = format!("{},{server},{},{}", proxies[0], alias.address(), proxies[1]);
    // On a slow machine a server may be the first to answer, and then the client is a direct one.
    let client = loop {
        let client = connect(&endpoints).await;
        client.put("/f", "old").await.unwrap();
        if total(&cell.proxy_metrics(0), "rimlock_requests_total", "SetContents") > 0.0 {
            break client;
        }
        client.close().await;
    };
    let lock = client.lock("/lock").await.unwrap();
    cell.stop_proxy(0).await;
    client.put("/f", "new").await.unwrap();
    assert!(total(&cell.proxy_metrics(1), "rimlock_requests_total", "SetContents") > 0.0);
    assert!(soon(lock.regained()).await);
    cell.stop().await;
}

#[tokio::test]
async fn a_stream_that_is_not_read_holds_up_no_other_and_loses_nothing() {
    let cell = cell().await;
    connect(cell.endpoints()).await.put("/large", vec![7; MAX_FILE_BYTES]).await.unwrap();
    let mut proxy = grpc(cell.proxy_addresses()[0]).await;
    let mut unread = Batch::open(&mut proxy).await;
    unread.ask("/large", 0..MANY);
    // Once the first answers have arrived, the rest soon fill the stream's window.
    let mut ids = next(&mut unread.answers).await.unwrap().unwrap();

    let mut other = Batch::open(&mut proxy).await;
    for id in 0..MANY {
        other.assert_works(id).await;
    }
    ids.extend(unread.finish().await);
    ids.sort_unstable();
    assert_eq!(ids, Vec::from_iter(0..MANY));
    cell.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_library_sends_and_receives_more_than_the_windows_hold() {
    let cell = cell().await;
    let [proxied, direct] = both_ways(&cell).await;
    let contents = |n: u64| vec![n as u8; MAX_FILE_BYTES];
    // A writer has cached what it wrote, so the other client does the reading.
    for (name, writer, reader) in [("a", &proxied, &direct), ("b", &direct, &proxied)] {
        let path = |n| format!("/{name}{n}");
        let write = async |n| drop(writer.put(&path(n), contents(n)).await.unwrap());
        join_all((0..MANY).map(&write)).await;
        let read = async |n| assert!(reader.get(&path(n)).await.unwrap().contents == contents(n));
        join_all((0..MANY).map(&read)).await;
    }
    cell.stop().await;
}

#[tokio::test]
async fn a_stop_ends_streams_that_are_still_open() {
    let cell = cell().await;
    let mut proxy = grpc(cell.proxy_addresses()[0]).await;
    let mut batches = Vec::new();
    for _ in 0..4 {
        batches.push(Batch::open(&mut proxy).await);
    }
    cell.stop().await;
    for batch in &mut batches {
        assert!(next(&mut batch.answers).await.is_err());
    }
}
