//! ZooKeeper as a system to compare, with Debian's settings but no limit on connections.

use std::{fs, net::SocketAddr, path::Path, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{
    StreamExt,
    stream::{self, BoxStream},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use zookeeper_client::{Acls, AddWatchMode, CreateMode, EventType, LockPrefix, SessionState};

use super::{ATTEMPT_TIMEOUT, LEASE, daemons::Daemons};
use crate::{
    campaign::SystemName,
    cell::free_addresses,
    compare::system::{Client, Consistency, Route, SERVERS, System},
};

const JAR: &str = "/usr/share/java/zookeeper.jar";
const MAX_SRVR_BYTES: u64 = 1 << 16;
/// The part of `zoo.cfg` that is the same for every server.
const SETTINGS: &str = "tickTime=2000
initLimit=10
syncLimit=5
maxClientCnxns=0
clientPortListenBacklog=8192
clientPortAddress=127.0.0.1
quorumListenOnAllIPs=false
admin.enableServer=false
4lw.commands.whitelist=srvr
";

pub struct ZooKeeper {
    daemons: Daemons,
    /// The address at which each server listens for clients.
    addresses: Vec<SocketAddr>,
}

/// Returns one field of a server's answer to the command `srvr`. This fails while the server does
/// not serve clients, since the answer then has no fields.
async fn server_field(address: SocketAddr, name: &str) -> Result<String> {
    let mut stream = TcpStream::connect(address).await?;
    let mut text = String::new();
    stream.write_all(b"srvr").await?;
    stream.take(MAX_SRVR_BYTES).read_to_string(&mut text).await?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    Ok(value.with_context(|| format!("{address}: {}", text.trim()))?.to_owned())
}

impl System for ZooKeeper {
    const NAME: SystemName = SystemName::ZooKeeper;
    const ATTEMPT_TIMEOUT: Option<Duration> = Some(ATTEMPT_TIMEOUT);
    type Client = zookeeper_client::Client;

    async fn start(data: &Path, logs: &Path) -> Result<Self> {
        ensure!(Path::new(JAR).exists(), "there is no {JAR}: install the package `zookeeper`");
        // Each server has a port for clients, one for its quorum and one for elections.
        let mut addresses = free_addresses(3 * SERVERS)?;
        let peer_addresses = addresses.split_off(SERVERS);
        let member = |(id, ports): (_, &[SocketAddr])| {
            format!("server.{id}={}:{}\n", ports[0], ports[1].port())
        };
        let members: String = (1..).zip(peer_addresses.chunks(2)).map(member).collect();
        let mut commands = Vec::new();
        for (id, address) in (1..).zip(&addresses) {
            let dir = std::path::absolute(data.join(format!("server-{id}")))?;
            let own = format!("dataDir={}\nclientPort={}\n", dir.display(), address.port());
            fs::create_dir_all(&dir)?;
            fs::write(dir.join("myid"), id.to_string())?;
            fs::write(dir.join("zoo.cfg"), format!("{SETTINGS}{own}{members}"))?;
            // Java is started directly, since zkServer.sh would open a port for JMX.
            let command = [
                "/usr/bin/java",
                "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
                "-Dzookeeper.jmx.log4j.disable=true",
                "-cp",
                &format!("{JAR}:/usr/share/java/slf4j-simple.jar"),
                "org.apache.zookeeper.server.quorum.QuorumPeerMain",
                &dir.join("zoo.cfg").to_string_lossy(),
            ]
            .map(str::to_owned);
            commands.push(command.to_vec());
        }
        let mut system = Self { daemons: Daemons::new(commands, logs), addresses };
        system.ensure_running().await?;
        Ok(system)
    }

    async fn version(&self) -> Result<String> {
        let version = server_field(self.addresses[0], "Zookeeper version").await?;
        Ok(version.split(['-', ',']).next().unwrap_or_default().to_owned())
    }

    fn pids(&self) -> Vec<u32> {
        self.daemons.pids()
    }

    fn crashes(&mut self) -> Result<usize> {
        self.daemons.crashes()
    }

    async fn leader(&self, _key: &str) -> Result<usize> {
        for (server, &address) in self.addresses.iter().enumerate() {
            if server_field(address, "Mode").await? == "leader" {
                return Ok(server);
            }
        }
        bail!("it has no leader")
    }

    async fn connect(&self, _route: Route, server: usize) -> Result<Self::Client> {
        // This connection timeout is the longest that the crate accepts, and makes its client ping
        // about as seldom as Java's client does.
        let connector = Self::Client::connector()
            .with_session_timeout(LEASE)
            .with_connection_timeout(LEASE * 3 / 5);
        Ok(connector.connect(&self.addresses[server].to_string()).await?)
    }

    async fn kill(&mut self, server: usize) -> Result<()> {
        self.daemons.kill(server).await
    }

    async fn ensure_running(&mut self) -> Result<()> {
        self.daemons
            .ensure_running(async |server| {
                server_field(self.addresses[server], "Mode").await.is_ok()
            })
            .await
    }

    async fn stop(self) -> Result<()> {
        self.daemons.stop().await
    }
}

impl Client for zookeeper_client::Client {
    async fn create(&self, key: &str, value: &[u8]) -> Result<()> {
        self.mkdir(key, &CreateMode::Persistent.with_acls(Acls::anyone_all())).await?;
        self.write(key, value).await
    }

    async fn write(&self, key: &str, value: &[u8]) -> Result<()> {
        self.set_data(key, value, None).await?;
        Ok(())
    }

    async fn read(&self, key: &str, consistency: Consistency) -> Result<usize> {
        // The crate sends a call as soon as its future is made. The read need not wait for the
        // sync's answer, since ZooKeeper serves a session's calls in order.
        let synced = (consistency == Consistency::Linearizable).then(|| self.sync(key));
        let read = self.get_data(key);
        if let Some(synced) = synced {
            synced.await?;
        }
        Ok(read.await?.0.len())
    }

    async fn lock_cycle(&mut self, key: &str, while_held: impl FnOnce() + Send) -> Result<()> {
        let prefix = format!("{key}/lock-");
        let lock = self.lock(LockPrefix::new_shared(&prefix)?, b"", Acls::anyone_all()).await?;
        while_held();
        self.delete(lock.lock_path(), None).await?;
        // Dropping the lock would send a second deletion.
        std::mem::forget(lock);
        Ok(())
    }

    async fn watch(&self, key: &str) -> Result<BoxStream<'static, Result<()>>> {
        let watcher = Self::watch(self, key, AddWatchMode::Persistent).await?;
        let changes = stream::try_unfold(watcher, |mut watcher| async {
            let event = watcher.changed().await;
            ensure!(event.event_type == EventType::NodeDataChanged, "a watcher heard {event:?}");
            Ok(Some(((), watcher)))
        });
        Ok(changes.boxed())
    }

    async fn hold_open(&mut self, key: &str) -> Result<()> {
        self.check_stat(key).await?;
        Ok(())
    }

    fn is_session_alive(&self) -> bool {
        self.state() == SessionState::SyncConnected
    }

    /// The session is closed once its last client is dropped.
    async fn close(self) {}
}
