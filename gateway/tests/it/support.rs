//! What the tests share: a cell with a gateway, and small DNS and HTTP clients.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use hickory_server::proto::{
    op::{Message, Query, ResponseCode},
    rr::{Name, RecordType},
};
use rimlock_client::Client;
use rimlock_gateway::{Config, Gateway, Resolver};
use rimlock_local_cell::LocalCell;
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UdpSocket},
};

/// This is far longer than anything should take, and serves only to turn a hang into a failure.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(60);

/// Awaits `future`, and fails the test if it hangs.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(HANG_TIMEOUT, future).await.expect("it did not happen in time")
}

/// Polls `condition` until it holds, and fails the test if it never does.
pub async fn until(mut condition: impl AsyncFnMut() -> bool) {
    soon(async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

/// A cell of one server and a proxy, a client with no cache, and a gateway. The cell stops when it
/// is dropped, so a test must bind it even if it does not use it.
pub struct Fixture {
    pub cell: LocalCell,
    pub client: Client,
    pub gateway: TestGateway,
}

pub async fn start() -> Fixture {
    let cell = LocalCell::builder().servers(1).partitions(2).start().await.unwrap();
    let client = writer(&cell).await;
    let gateway = TestGateway::start(cell.endpoints(), |_| {}).await;
    Fixture { cell, client, gateway }
}

/// Connects a client that has no cache, so that no other writer ever waits for it.
pub async fn writer(cell: &LocalCell) -> Client {
    Client::builder(cell.endpoints()).cache_bytes(0).connect().await.unwrap()
}

/// Returns the sum of the series of `metric` that have `label` among their labels.
pub fn total(metrics: &str, metric: &str, label: &str) -> f64 {
    let series = metrics.lines().filter_map(|line| line.strip_prefix(metric));
    let series = series.filter(|rest| rest.starts_with(['{', ' ']) && rest.contains(label));
    series.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

pub fn query(name: &str, kind: RecordType) -> Message {
    let mut message = Message::query();
    let name = Name::from_labels(name.split_terminator('.').map(str::as_bytes)).unwrap();
    message.add_query(Query::query(name, kind));
    message
}

/// Returns a reply's answers as sorted text, or its response code if that is not NOERROR.
pub fn answer_text(reply: &Message) -> String {
    if reply.metadata.response_code != ResponseCode::NoError {
        return format!("{:?}", reply.metadata.response_code);
    }
    let mut answers: Vec<_> = reply.answers.iter().map(|record| record.data.to_string()).collect();
    answers.sort();
    answers.join(", ")
}

pub async fn over_udp(address: SocketAddr, message: &Message) -> Message {
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let mut reply = vec![0; 65_535];
    socket.send_to(&message.to_vec().unwrap(), address).await.unwrap();
    let length = soon(socket.recv(&mut reply)).await.unwrap();
    assert!(length <= message.max_payload().into(), "{length} bytes are too many");
    Message::from_vec(&reply[..length]).unwrap()
}

/// Stands in for the machine's resolver, so that no test sends a query anywhere else.
#[derive(Debug)]
struct KnownHosts;

impl Resolver for KnownHosts {
    fn resolve(&self, host: String) -> BoxFuture<'static, Vec<IpAddr>> {
        let addresses: &[&str] = match host.as_str() {
            "one.example" => &["192.0.2.1", "2001:db8::1"],
            "two.example" => &["192.0.2.2"],
            _ => &[],
        };
        Box::pin(std::future::ready(addresses.iter().map(|ip| ip.parse().unwrap()).collect()))
    }
}

/// A running gateway, with methods that query it over DNS and HTTP.
pub struct TestGateway(pub Gateway);

/// An HTTP response.
#[derive(Debug)]
pub struct Reply {
    pub code: u16,
    head: String,
    pub body: Vec<u8>,
}

impl TestGateway {
    /// Starts a gateway on free ports, and does not wait for it to reach its cell.
    pub async fn start_unready(endpoints: String, adjust: impl FnOnce(&mut Config)) -> Self {
        let mut config = Config::new(endpoints);
        config.http = "127.0.0.1:0".parse().ok();
        config.dns = "127.0.0.1:0".parse().ok();
        config.resolver = Arc::new(KnownHosts);
        adjust(&mut config);
        Self(Gateway::start(config).await.unwrap())
    }

    /// Starts a gateway on free ports, and waits until it has reached its cell.
    pub async fn start(endpoints: String, adjust: impl FnOnce(&mut Config)) -> Self {
        let gateway = Self::start_unready(endpoints, adjust).await;
        soon(gateway.0.ready()).await;
        gateway
    }

    pub fn dns(&self) -> SocketAddr {
        self.0.dns_address().unwrap()
    }

    pub fn metric(&self, name: &str) -> f64 {
        total(&self.0.metrics(), &format!("rimlock_gateway_{name}"), "")
    }

    pub async fn dig(&self, name: &str, kind: RecordType) -> String {
        answer_text(&over_udp(self.dns(), &query(name, kind)).await)
    }

    pub async fn over_tcp(&self, message: &Message) -> Message {
        let mut stream = TcpStream::connect(self.dns()).await.unwrap();
        let bytes = message.to_vec().unwrap();
        stream.write_all(&[&(bytes.len() as u16).to_be_bytes(), &*bytes].concat()).await.unwrap();
        let mut reply = vec![0; soon(stream.read_u16()).await.unwrap().into()];
        stream.read_exact(&mut reply).await.unwrap();
        Message::from_vec(&reply).unwrap()
    }

    pub async fn get(&self, target: &str) -> Reply {
        self.send(&format!("GET {target}"), "").await
    }

    /// Asks for `target` unless it is still as it was in `known`.
    pub async fn get_newer(&self, target: &str, known: &Reply) -> Reply {
        let condition = format!("If-None-Match: {}\r\n", known.header("etag"));
        self.send(&format!("GET {target}"), &condition).await
    }

    /// Sends an HTTP request, and leaves its response to be read from the stream.
    pub async fn begin(&self, line: &str, headers: &str) -> TcpStream {
        let mut stream = TcpStream::connect(self.0.http_address().unwrap()).await.unwrap();
        let request =
            format!("{line} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        stream
    }

    pub async fn send(&self, line: &str, headers: &str) -> Reply {
        Reply::read(self.begin(line, headers).await).await
    }

    pub async fn get_from_host(&self, target: &str, host: &str) -> Reply {
        let mut stream = TcpStream::connect(self.0.http_address().unwrap()).await.unwrap();
        let request = format!("GET {target} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        Reply::read(stream).await
    }

    /// Long-polls `target`, and makes `change` once the poll is waiting.
    pub async fn poll_across<T>(
        &self,
        target: &str,
        change: impl Future<Output = T>,
    ) -> (Reply, T) {
        let known = self.get(target).await;
        let target = format!("{target}?wait=5m");
        tokio::join!(self.get_newer(&target, &known), async {
            until(async || self.metric("long_polls") == 1.0).await;
            change.await
        })
    }
}

impl Reply {
    async fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        soon(stream.read_to_end(&mut bytes)).await.unwrap();
        let body = bytes.split_off(bytes.windows(4).position(|w| w == b"\r\n\r\n").unwrap() + 4);
        let head = String::from_utf8(bytes).unwrap();
        Self { code: head[9..12].parse().unwrap(), head, body }
    }

    pub fn header(&self, name: &str) -> &str {
        let mut lines = self.head.lines();
        lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).expect(name)
    }

    pub fn text(&self) -> (u16, &str) {
        (self.code, str::from_utf8(&self.body).unwrap())
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}
