//! The harness that starts and stops servers, and finds their masters.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use rimlock_admin as admin;
use rimlock_consensus::{Config, Log, OpenError, Server};
use rimlock_proto::{
    Endpoint, PartitionId,
    v1::{self, admin_client::AdminClient},
};
use rimlock_transport::net;
use rimlock_types::{CellStatus, InitOptions};
use tempfile::TempDir;
use tokio::{net::TcpSocket, task::JoinHandle};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::{
    PLAIN,
    machine::{KeyValueMachine, TestHost, Values},
};

/// How long a test waits for something that must happen.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Waits until `check` gives a value. `what` names the condition in the message of a timeout.
pub async fn until<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

pub fn options(partitions: u32) -> InitOptions {
    let mut options = InitOptions::default();
    options.partitions = partitions;
    options
}

pub struct Running {
    pub server: Server,
    pub host: Arc<TestHost>,
    pub metrics: PrometheusHandle,
    stop: CancellationToken,
    serving: JoinHandle<()>,
}

/// A port and a data directory, with or without a server on them.
pub struct Site {
    pub config: Config,
    pub running: Option<Running>,
    /// This socket is bound but does not listen, which keeps other tests off the port while the
    /// server is down.
    port: TcpSocket,
    _directory: TempDir,
}

impl Site {
    pub fn new() -> Self {
        let port = TcpSocket::new_v4().unwrap();
        port.set_reuseaddr(true).unwrap();
        port.set_reuseport(true).unwrap();
        port.bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        let directory = TempDir::new().unwrap();
        let config = Config::new(directory.path().join("data"), port.local_addr().unwrap().into());
        Self { config, running: None, port, _directory: directory }
    }

    pub fn endpoint(&self) -> Endpoint {
        self.port.local_addr().unwrap().into()
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.config.data.join(name)
    }

    /// Returns the site's server, which must be running.
    pub fn up(&self) -> &Running {
        self.running.as_ref().unwrap()
    }

    pub fn machine(&self, partition: u32) -> Option<Arc<KeyValueMachine>> {
        self.running.as_ref()?.host.open.lock().get(&PartitionId(partition)).cloned()
    }

    /// Returns the log of `partition` if this site's machine believes that it leads.
    pub fn log(&self, partition: u32) -> Option<Arc<dyn Log>> {
        self.machine(partition)?.0.lock().log.clone()
    }

    pub async fn describe(&self) -> v1::DescribeReply {
        let mut client = AdminClient::new(PLAIN.channel(&self.endpoint()));
        client.describe(v1::DescribeRequest {}).await.unwrap().into_inner()
    }

    pub async fn try_start(&mut self) -> Result<(), OpenError> {
        let recorder = PrometheusBuilder::new().build_recorder();
        let metrics = recorder.handle();
        let host = Arc::<TestHost>::default();
        self.config.recorder = Some(Arc::new(recorder));
        let server = Server::open(self.config.clone(), host.clone()).await?;
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.set_reuseport(true).unwrap();
        socket.bind(self.port.local_addr().unwrap()).unwrap();
        let incoming = net::incoming(socket.listen(128).unwrap());
        let stop = CancellationToken::new();
        let router =
            tonic::transport::Server::builder().add_routes(server.routes(Routes::default()));
        let serve = router.serve_with_incoming_shutdown(incoming, stop.clone().cancelled_owned());
        let serving = tokio::spawn(async { serve.await.unwrap() });
        self.running = Some(Running { server, host, metrics, stop, serving });
        Ok(())
    }

    pub async fn start(&mut self) {
        self.try_start().await.unwrap();
    }

    /// Stops the server without a hand-over, so that the other servers see a crash.
    pub async fn stop(&mut self) {
        let running = self.running.take().unwrap();
        running.server.shutdown().await;
        assert!(running.host.open.lock().is_empty());
        running.stop.cancel();
        tokio::time::timeout(TIMEOUT, running.serving).await.unwrap().unwrap();
    }
}

pub struct Cell {
    pub sites: Vec<Site>,
}

impl Cell {
    /// Starts servers that belong to no cell yet. `tune` changes each server's settings.
    pub async fn blank(servers: usize, tune: impl Fn(&mut Config)) -> Self {
        let mut sites: Vec<_> = (0..servers).map(|_| Site::new()).collect();
        sites.sort_by_key(Site::endpoint);
        for site in &mut sites {
            tune(&mut site.config);
            site.start().await;
        }
        Self { sites }
    }

    /// Starts servers with the settings that `tune` makes, and forms a cell of them.
    pub async fn tuned(servers: usize, partitions: u32, tune: impl Fn(&mut Config)) -> Self {
        let cell = Self::blank(servers, tune).await;
        admin::init(&PLAIN, &cell.endpoints(), options(partitions)).await.unwrap();
        cell
    }

    pub async fn new(servers: usize, partitions: u32) -> Self {
        Self::tuned(servers, partitions, |_| {}).await
    }

    pub fn endpoints(&self) -> Vec<Endpoint> {
        self.sites.iter().map(Site::endpoint).collect()
    }

    pub async fn status_when(&self, what: &str, check: impl Fn(&CellStatus) -> bool) -> CellStatus {
        until(what, async || admin::status(&PLAIN, &self.endpoints()).await.ok().filter(&check))
            .await
    }

    /// Returns the newest map that any server has.
    pub async fn map(&self) -> rimlock_proto::v1::CellMap {
        admin::survey(&PLAIN, &self.endpoints()).await.unwrap().map
    }

    /// Returns the number of the site that leads `partition` in the latest epoch, and that site's
    /// log.
    pub async fn master(&self, partition: u32) -> (usize, Arc<dyn Log>) {
        let masters = || (0..).zip(&self.sites).filter_map(|(n, s)| Some((n, s.log(partition)?)));
        until("there is a master", async || masters().max_by_key(|(_, log)| log.epoch())).await
    }

    /// Writes `value` under `key`, and tries again through changes of master. An empty value
    /// deletes the key.
    pub async fn put(&self, partition: u32, key: &str, value: &str) {
        let entry = bytes::Bytes::from(format!("{key}={value}"));
        let append = async || self.master(partition).await.1.append(entry.clone()).await.ok();
        tokio::time::timeout(TIMEOUT, until("a write commits", append)).await.unwrap();
    }

    /// Returns the master's values, once every running replica has the same.
    pub async fn agreed(&self, partition: u32) -> Values {
        let agree = async || {
            let (master, log) = self.master(partition).await;
            log.confirm().await.ok()?;
            let values = self.sites[master].machine(partition)?.0.lock().values.clone();
            let mut machines = self.sites.iter().filter_map(|site| site.machine(partition));
            machines.all(|machine| machine.0.lock().values == values).then_some(values)
        };
        tokio::time::timeout(2 * TIMEOUT, until("the replicas agree", agree)).await.unwrap()
    }

    pub async fn stop(&mut self) {
        for site in self.sites.iter_mut().filter(|site| site.running.is_some()) {
            site.stop().await;
        }
    }

    pub async fn start(&mut self) {
        for site in self.sites.iter_mut().filter(|site| site.running.is_none()) {
            site.start().await;
        }
    }
}
