//! `Batch` streams, as a generated client and the library see them.

use futures_util::{Stream, future::join_all, stream};
use rimlock_client::MAX_FILE_BYTES;
use rimlock_proto::{
    Reply, Request,
    frames::BATCH,
    limits::MAX_MESSAGE_BYTES,
    v1::{Answers, Call, Calls, ReadRequest, rimlock_client::RimlockClient},
};
use tokio::sync::mpsc::{self, Sender};
use tonic::{Code, Status, Streaming, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

use crate::support::{both_ways, cell, connect, grpc, soon};

/// Sixteen times a stream's window, if each is the largest file.
const MANY: u64 = 128;

struct Batch {
    calls: Sender<Calls>,
    answers: Streaming<Answers>,
}

impl Batch {
    async fn open(client: &mut RimlockClient<Channel>) -> Self {
        let (calls, outbound) = feed();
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

    /// Half-closes. Gives the ids of the remaining answers in order, once the status is OK.
    async fn finish(self) -> Vec<u64> {
        let (Self { calls, mut answers }, mut ids) = (self, Vec::new());
        drop(calls);
        while let Some(more) = next(&mut answers).await.unwrap() {
            ids.extend(more);
        }
        // tonic also takes a stream with no status at all for a success.
        let trailers = answers.trailers().await.unwrap().expect("the stream has no trailers");
        assert_eq!(trailers.get("grpc-status").unwrap(), "0");
        ids.sort_unstable();
        ids
    }
}

fn feed<T>() -> (Sender<T>, impl Stream<Item = T>) {
    let (sender, mut receiver) = mpsc::channel(4);
    (sender, stream::poll_fn(move |cx| receiver.poll_recv(cx)))
}

/// The ids in the next message, whose reads must all have succeeded.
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
    let (mut proxy, mut batches) = (grpc(cell.proxy_addresses()[0]).await, Vec::new());
    // The first two run in the connection's task, and the rest in their own.
    for _ in 0..5 {
        batches.push(Batch::open(&mut proxy).await);
    }
    for batch in &mut batches {
        batch.assert_works(1).await;
    }
    for (n, batch) in batches.into_iter().enumerate() {
        // No cache has it, so the answers are likely to be outstanding at the half-close.
        batch.ask(&format!("/missing-{n}"), [2, 3]);
        assert_eq!(batch.finish().await, [2, 3]);
    }
    assert!(Batch::open(&mut proxy).await.finish().await.is_empty());
    cell.stop().await;
}

#[tokio::test]
async fn a_bad_message_ends_only_its_own_stream_and_says_why() {
    let cell = cell().await;
    let address = format!("http://{}", cell.proxy_addresses()[0]);
    let channel = Channel::from_shared(address).unwrap().connect().await.unwrap();
    let mut proxy = RimlockClient::new(channel.clone());
    let mut bystander = Batch::open(&mut proxy).await;

    // Enough to use up the connection's window, if what a refused stream leaves unread stayed lost.
    for id in 0..12 {
        let mut oversized = Batch::open(&mut proxy).await;
        oversized.ask(&"x".repeat(MAX_MESSAGE_BYTES), [1]);
        let status = next(&mut oversized.answers).await.unwrap_err();
        assert!(
            status.code() == Code::OutOfRange && status.message().contains("at most"),
            "{status:?}"
        );
        bystander.assert_works(id).await;
    }

    // A number goes in field 1, where `Calls` has messages.
    let (mut raw, codec) = (Grpc::new(channel), ProstCodec::<u32, Answers>::default());
    raw.ready().await.unwrap();
    let call = raw.streaming(tonic::Request::new(stream::iter([7])), BATCH.parse().unwrap(), codec);
    let status = next(&mut soon(call).await.unwrap().into_inner()).await.unwrap_err();
    assert!(status.code() == Code::Internal && status.message().contains("decode"), "{status:?}");
    bystander.assert_works(12).await;
    cell.stop().await;
}

#[tokio::test]
async fn a_stream_that_is_not_read_holds_up_no_other_and_loses_nothing() {
    let cell = cell().await;
    connect(cell.endpoints()).await.put("/large", vec![7; MAX_FILE_BYTES]).await.unwrap();
    let mut proxy = grpc(cell.proxy_addresses()[0]).await;
    let mut unread = Batch::open(&mut proxy).await;
    unread.ask("/large", 0..MANY);
    // Once answers flow, the rest soon fill the window.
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
    // A writer's cache has what it wrote, so the other one reads.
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
    let (mut proxy, mut batches) = (grpc(cell.proxy_addresses()[0]).await, Vec::new());
    for _ in 0..3 {
        batches.push(Batch::open(&mut proxy).await);
    }
    cell.stop().await;
    for batch in &mut batches {
        assert!(next(&mut batch.answers).await.is_err());
    }
}
