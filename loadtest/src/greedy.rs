//! Greedy clients, which take as much of one server or proxy as it lets them have.
//!
//! They speak plain HTTP/2 and gRPC, since the client library would hold itself back. They run in
//! the coordinator as faults, so their target is always a process that the campaign has started.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use bytes::{BufMut, Bytes};
use h2::client::ResponseFuture;
use parking_lot::Mutex;
use prost::Message;
use rimlock_proto::{Endpoint, limits::MAX_FILE_BYTES, v1::ReadRequest};
use rimlock_transport::net::Dialer;
use tokio::{net::TcpStream, task::JoinSet};

use crate::{
    campaign::{Fault, FaultKind},
    results::Greed,
};

const READ_URI: &str = "http://rimlock/rimlock.v1.Rimlock/GetContentsAndStat";
/// The pause before an idle connection that was refused or closed is made again.
const REDIAL_PAUSE: Duration = Duration::from_secs(1);

type SharedGreed = Arc<Mutex<Greed>>;

/// Dropping the client closes its connections.
#[derive(Default)]
pub struct GreedyClient {
    tasks: JoinSet<()>,
    greed: SharedGreed,
}

impl GreedyClient {
    /// Starts to do to `target` what `fault` says. Any reads are of the file at `path`.
    pub fn start(&mut self, fault: &Fault, dialer: &Dialer, target: &Endpoint, path: &str) {
        let caller =
            Caller { dialer: dialer.clone(), target: target.clone(), greed: self.greed.clone() };
        if fault.kind == FaultKind::IdleConnections {
            for number in 0..fault.count {
                self.tasks.spawn(caller.clone().stay_idle(number % 2 == 0));
            }
        } else {
            let (fault, path) = (*fault, path.to_owned());
            self.tasks.spawn(async move {
                if let Err(error) = caller.read(&fault, path).await {
                    caller.greed.lock().error = Some(error.to_string());
                }
            });
        }
    }

    pub async fn stop(mut self) -> Greed {
        self.tasks.shutdown().await;
        self.greed.lock().clone()
    }
}

#[derive(Clone)]
struct Caller {
    dialer: Dialer,
    target: Endpoint,
    greed: SharedGreed,
}

impl Caller {
    /// Keeps one connection open. A server may treat a connection that has never sent a byte
    /// differently from one that has begun HTTP/2, so there are connections of both sorts.
    async fn stay_idle(self, speaks_http2: bool) {
        loop {
            let ended = if speaks_http2 { self.idle_http2().await } else { self.idle_tcp().await };
            if let Err(error) = ended {
                self.greed.lock().error = Some(error.to_string());
            }
            tokio::time::sleep(REDIAL_PAUSE).await;
        }
    }

    async fn idle_tcp(&self) -> Result<()> {
        let mut stream = TcpStream::connect((self.target.host(), self.target.port())).await?;
        self.greed.lock().connections += 1;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
        Ok(())
    }

    async fn idle_http2(&self) -> Result<()> {
        let (_opener, connection) = self.dialer.http2(&self.target).await?;
        self.greed.lock().connections += 1;
        Ok(connection.await?)
    }

    /// Sends all the reads as fast as the target allows streams, and then keeps the connection.
    async fn read(&self, fault: &Fault, path: String) -> Result<()> {
        let (mut opener, connection) = self.dialer.http2(&self.target).await?;
        self.greed.lock().connections += 1;
        let message = grpc_message(&ReadRequest { path, ..ReadRequest::default() });
        let calls = async {
            let mut readers = JoinSet::new();
            // Dropping a response would cancel its call.
            let mut unread = Vec::new();
            for _ in 0..fault.count {
                std::future::poll_fn(|cx| opener.poll_ready(cx)).await?;
                let request = http::Request::post(READ_URI)
                    .header("content-type", "application/grpc")
                    .header("te", "trailers");
                let (response, mut body) = opener.send_request(request.body(())?, false)?;
                body.send_data(message.clone(), true)?;
                self.greed.lock().reads_sent += 1;
                if fault.kind == FaultKind::UnreadReads {
                    unread.push(response);
                } else {
                    readers.spawn(take_answer(response, self.greed.clone()));
                }
            }
            std::future::pending().await
        };
        tokio::select! {
            failed = calls => failed,
            closed = connection => Ok(closed?),
        }
    }
}

/// Puts the prefix of gRPC before a message: a byte that says "uncompressed", and the length.
fn grpc_message(message: &impl Message) -> Bytes {
    let mut bytes = vec![0];
    bytes.put_u32(message.encoded_len() as u32);
    bytes.extend(message.encode_to_vec());
    bytes.into()
}

async fn take_answer(response: ResponseFuture, greed: SharedGreed) -> Result<()> {
    let mut body = response.await?.into_body();
    let mut bytes = 0;
    while let Some(data) = body.data().await.transpose()? {
        bytes += data.len();
        body.flow_control().release_capacity(data.len())?;
    }
    // A refusal has no body.
    if bytes >= MAX_FILE_BYTES {
        greed.lock().reads_answered += 1;
    }
    Ok(())
}
