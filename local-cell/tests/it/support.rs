//! The helpers that the tests share: starting cells, connecting, waiting, and reading metrics.

use std::{net::SocketAddr, time::Duration};

use rimlock_client::{Client, Event, EventKind, Watch};
use rimlock_local_cell::LocalCell;
use rimlock_proto::v1::rimlock_client::RimlockClient;
use tonic::transport::Channel;

pub const SHORT_LEASE: Duration = Duration::from_secs(2);
/// This is far longer than anything should take, and serves only to turn a hang into a failure.
pub const HANG_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn cell() -> LocalCell {
    LocalCell::start().await.unwrap()
}

/// Starts a cell whose short leases let a test outlast several of them.
pub async fn quick_cell(proxies: usize) -> LocalCell {
    LocalCell::builder().partitions(2).proxies(proxies).lease(SHORT_LEASE).start().await.unwrap()
}

pub async fn connect(endpoints: impl ToString) -> Client {
    Client::builder(endpoints.to_string()).timeout(HANG_TIMEOUT).connect().await.unwrap()
}

/// Connects two clients: the first through the proxy, and the second directly to the masters.
pub async fn both_ways(cell: &LocalCell) -> [Client; 2] {
    [connect(cell.endpoints()).await, connect(cell.server_endpoints()).await]
}

/// Connects a generated gRPC client, which has none of the library's logic.
pub async fn grpc(address: SocketAddr) -> RimlockClient<Channel> {
    let endpoint = Channel::from_shared(format!("http://{address}")).unwrap();
    RimlockClient::new(endpoint.connect().await.unwrap())
}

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

/// Returns the kind and path of the next event about a node, and skips events about the session.
pub async fn next_change(watch: &mut Watch) -> (EventKind, String) {
    loop {
        let Event { kind, path, .. } = soon(watch.next()).await.unwrap();
        if !matches!(kind, EventKind::FailedOver | EventKind::Jeopardy | EventKind::Safe) {
            return (kind, path);
        }
    }
}

/// Returns the sum of the series of `metric` that have `label` among their labels.
pub fn total(metrics: &str, metric: &str, label: &str) -> f64 {
    let series = metrics.lines().filter_map(|line| line.strip_prefix(metric));
    let series = series.filter(|rest| rest.starts_with(['{', ' ']) && rest.contains(label));
    series.map(|rest| rest.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

pub fn masters_total(cell: &LocalCell, metric: &str, label: &str) -> f64 {
    (0..cell.server_addresses().len())
        .map(|server| total(&cell.server_metrics(server), metric, label))
        .sum()
}

/// Returns how many reads of any kind these metrics have counted.
pub fn reads(metrics: &str) -> f64 {
    ["\"GetContentsAndStat\"", "\"GetStat\"", "\"ReadDir\""]
        .map(|method| total(metrics, "rimlock_requests_total", method))
        .iter()
        .sum()
}

/// Reads until `path` is cached, by the client and by any proxy. On a slow machine the first read
/// in a directory is answered before the right to cache there is on the disk.
pub async fn cache(cell: &LocalCell, client: &Client, path: &str) {
    let calls = || masters_reads(cell) + reads(&cell.proxy_metrics(0));
    until(async || {
        let before = calls();
        client.exists(path).await.unwrap();
        calls() == before
    })
    .await;
}

pub fn masters_reads(cell: &LocalCell) -> f64 {
    (0..cell.server_addresses().len()).map(|server| reads(&cell.server_metrics(server))).sum()
}
