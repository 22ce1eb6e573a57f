//! One server: its disk, its replicas and its services.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::future::join_all;
use rimlock_partition_map::PartitionMap;
use rimlock_proto::{
    CellId, Code, Endpoint, Failure, Level, ServerId, v1::admin_server::AdminServer,
};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};
use tonic::service::Routes;

use crate::{
    Config, Host, OpenError,
    admin::AdminService,
    cell::{Cell, others},
    disk::Disk,
    founding::Lobby,
    life::Life,
    pb::raft_server::RaftServer,
    peer::{MAX_MESSAGE_BYTES, RaftService},
    wire::Wire,
};

const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a wiped server says how to bring it back.
const SUGGEST_EVERY: Duration = Duration::from_secs(60);

/// The Raft side of one server. It runs until [`shutdown`](Self::shutdown).
#[derive(Clone)]
pub struct Server(Arc<Core>);

pub(crate) struct Core {
    pub config: Config,
    pub host: Arc<dyn Host>,
    pub disk: Arc<Disk>,
    pub life: Arc<Life>,
    /// Held while the server joins a cell.
    pub lobby: Mutex<Lobby>,
    suggested: parking_lot::Mutex<Option<Instant>>,
    /// A server never changes its cell.
    cell: OnceLock<Arc<Cell>>,
}

impl Server {
    /// Opens the data directory and starts its replicas. A blank server waits for `init`.
    pub async fn open(config: Config, host: Arc<dyn Host>) -> Result<Self, OpenError> {
        let life = Arc::<Life>::default();
        let disk = Disk::open(&config, &life).await?;
        let (lobby, suggested, cell) = Default::default();
        let server = Self(Arc::new(Core { config, host, disk, life, lobby, suggested, cell }));
        let started = match Cell::stored_map(&server.0.disk).await {
            Ok(Some(map)) => server.0.start(map).await,
            Ok(None) => {
                tracing::info!(
                    "this server is blank, and waits for `rimlock init` or `rimlock member add`"
                );
                Ok(())
            }
            Err(error) => Err(error),
        };
        if let Err(error) = started {
            server.shutdown().await;
            return Err(OpenError::new(&server.0.disk.path, error));
        }
        Ok(server)
    }

    /// The id of this server's data directory.
    pub fn id(&self) -> ServerId {
        self.0.disk.server
    }

    /// Adds the services that other servers and administrators call.
    pub fn routes(&self, routes: Routes) -> Routes {
        let raft = RaftServer::new(RaftService(self.0.clone()));
        routes
            .add_service(raft.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(AdminServer::new(AdminService(self.0.clone())))
    }

    /// Whether the server is in a cell and not leaving, and each replica keeps up with a master.
    pub fn is_ready(&self) -> bool {
        self.0.cell().is_some_and(|cell| cell.is_caught_up()) && !self.0.life.is_leaving()
    }

    /// Passes this server's masterships to live, caught-up voters, and seeks no more. Takes at
    /// most 2 s. The server still follows and votes.
    pub async fn hand_over(&self) {
        self.0.life.leave();
        let groups = self.0.cell().map(|cell| cell.groups()).unwrap_or_default();
        timeout(HAND_OVER_TIMEOUT, join_all(groups.iter().map(|group| group.hand_over())))
            .await
            .ok();
    }

    /// Stops without a hand-over, and lets go of the data directory. Each machine steps down, and
    /// the host hears [`close`](Host::close) for it.
    pub async fn shutdown(&self) {
        let Core { life, disk, lobby, .. } = &*self.0;
        life.stop.cancel();
        // First, as a replica cannot stop while it waits for the disk.
        disk.close().await;
        drop(lobby.lock().await);
        life.tasks.close();
        life.tasks.wait().await;
    }

    /// Stops the replicas for good, since a machine cannot go on.
    pub fn fail(&self, cause: String) {
        self.0.life.fail(cause);
    }

    /// Ends, with the cause, if the disk or a machine fails for good. The replicas have then
    /// stopped, and the process should exit.
    pub async fn failed(&self) -> String {
        self.0.life.failed().await
    }

    /// While `stalled`, no sync finishes.
    #[cfg(feature = "faults")]
    pub fn stall_disk(&self, stalled: bool) {
        self.0.disk.faults.stall(stalled);
    }

    /// Makes each sync take `delay` longer. Zero makes the disk quick again.
    #[cfg(feature = "faults")]
    pub fn slow_disk(&self, delay: Duration) {
        self.0.disk.faults.slow(delay);
    }

    /// Makes the next write fail as it would on a full disk.
    #[cfg(feature = "faults")]
    pub fn fill_disk(&self) {
        self.0.disk.faults.fill();
    }
}

impl Core {
    pub fn cell(&self) -> Option<&Arc<Cell>> {
        self.cell.get()
    }

    pub fn running(&self) -> Result<&Self, Failure> {
        if self.life.stop.is_cancelled() {
            return Err(Failure::unavailable("this server has stopped"));
        }
        Ok(self)
    }

    /// This server's cell, which must be the one that a call names.
    pub fn cell_named(&self, cell: u64) -> Result<&Arc<Cell>, Failure> {
        self.running()?.check_target(cell, self.disk.server.0)?;
        self.cell().ok_or_else(|| Failure::unavailable("this server is in no cell"))
    }

    /// Refuses a level that this program lacks. Otherwise makes the data directory require it.
    pub async fn require_level(&self, level: Level) -> Result<(), Failure> {
        check_level(&self.config.advertise, self.config.level(), level)?;
        let raised = self.disk.raise_format(level).await;
        raised.map_err(|error| {
            let why = format!("cannot write to {}: {error}", self.disk.path.display());
            self.life.fail(why.clone());
            Failure::unavailable(why)
        })
    }

    pub async fn start(&self, map: PartitionMap) -> std::io::Result<()> {
        let (server, advertised) = (self.disk.server, &self.config.advertise);
        tracing::info!("server {server} belongs to cell {}", map.cell());
        if let Some(known) = map.address(server).filter(|&known| known != advertised) {
            tracing::warn!(
                "the cell knows this server as {known}, not as {advertised}. If it has moved, \
                 run: rimlock member replace {known} {advertised} --endpoints {}",
                others(&map, server)
            );
        }
        let cell = Cell::start(self, map).await?;
        self.cell.get_or_init(|| cell);
        Ok(())
    }

    /// Tells the operator of a blank server that the cell of `map` expects `member` here.
    pub fn suggest_replacing(&self, member: ServerId, map: &[u8]) {
        let mut suggested = self.suggested.lock();
        if self.cell().is_none()
            && suggested.is_none_or(|at| at.elapsed() >= SUGGEST_EVERY)
            && let Ok(map) = PartitionMap::from_bytes(map)
            && let (Some(address), None) = (map.address(member), map.address(self.disk.server))
        {
            *suggested = Some(Instant::now());
            tracing::warn!(
                "this server is blank, but cell {} has a member at its address. If the data \
                 directory was wiped, run: rimlock member replace {address} {address} --endpoints {}",
                map.cell(),
                others(&map, member)
            );
        }
    }

    /// Refuses a message that is meant for another cell, or for another server at this address.
    pub fn check_target(&self, cell: u64, server: u64) -> Result<(), Failure> {
        let (cell, server, own) = (CellId(cell), ServerId(server), self.disk.server);
        let why = match self.cell().map(|own| own.map().cell()) {
            Some(own) if own != cell => {
                format!("this server belongs to cell {own}, and the message is for cell {cell}")
            }
            _ if own != server => format!(
                "this is server {own}, and the message is for server {server} of cell {cell}: \
                 its data directory was wiped or replaced"
            ),
            _ => return Ok(()),
        };
        Err(Failure::new(Code::WrongCell, why))
    }
}

/// Refuses the server at `address`, whose program has the level `has`, if the cell `needs` more.
pub(crate) fn check_level(address: &Endpoint, has: Level, needs: Level) -> Result<(), Failure> {
    if has >= needs {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "the cell needs feature level {needs}, and a server has only level {has}: upgrade {address}"
    )))
}
