//! What a server's services share: its disk, its cell once it has one, and the checks on a call.

use std::{
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use rimlock_partition_map::PartitionMap;
use rimlock_proto::{CellId, Code, Endpoint, Failure, Level, ServerId};
use tokio::{sync::Mutex, time::Instant};

use crate::{
    cell::Cell, config::Config, disk::Disk, lifecycle::Lifecycle, machine::Host, members,
    placement::other_endpoints, wire::Wire,
};

/// A wiped server logs the command that brings it back at most this often.
const SUGGESTION_INTERVAL: Duration = Duration::from_secs(60);

pub(crate) struct ServerState {
    pub config: Config,
    host: Arc<dyn Host>,
    pub disk: Arc<Disk>,
    pub lifecycle: Arc<Lifecycle>,
    /// This lock is held for as long as the server is entering a cell or taking restored records.
    pub reservations: Mutex<Reservations>,
    /// When [`suggest_replacing`](Self::suggest_replacing) last logged.
    last_suggestion: parking_lot::Mutex<Option<Instant>>,
    /// This is empty while the server is blank. A server never changes its cell.
    cell: OnceLock<Arc<Cell>>,
}

/// What a blank server has promised to the `init`s that have called it.
#[derive(Default)]
pub(crate) struct Reservations {
    pub membership: Option<MembershipReservation>,
    /// Until this time the server keeps the restored records that it was given, and takes no
    /// others.
    pub seeded_until: Option<Instant>,
}

/// A promise to enter no cell of any other set of servers for a while.
///
/// Two `init`s with the same servers need no promise. Both begin at the same server, and the one
/// that loses there follows the winner.
pub(crate) struct MembershipReservation {
    pub servers: Vec<ServerId>,
    pub until: Instant,
}

impl ServerState {
    /// Returns the state of a server whose cell, if it has one, has not been started yet.
    pub fn new(
        config: Config,
        host: Arc<dyn Host>,
        disk: Arc<Disk>,
        lifecycle: Arc<Lifecycle>,
    ) -> Self {
        Self {
            config,
            host,
            disk,
            lifecycle,
            reservations: Mutex::default(),
            last_suggestion: parking_lot::Mutex::default(),
            cell: OnceLock::new(),
        }
    }

    /// Returns the server's cell, or `None` while the server is blank.
    pub fn cell(&self) -> Option<&Arc<Cell>> {
        self.cell.get()
    }

    /// Starts the server's part in the cell of `map`, which must be the map that is on the disk.
    pub async fn start_cell(&self, map: PartitionMap) -> io::Result<()> {
        let server = self.disk.server;
        let advertised = &self.config.advertise;
        tracing::info!("server {server} belongs to cell {}", map.cell());
        if let Some(known) = map.address(server).filter(|&known| known != advertised) {
            tracing::warn!(
                "the cell knows this server as {known}, not as {advertised}. If it has moved, \
                 run: rimlock member replace {known} {advertised} --endpoints {}",
                other_endpoints(&map, server)
            );
        }
        let cell = Cell::start(&self.config, &self.host, &self.disk, &self.lifecycle, map).await?;
        self.lifecycle.spawn(members::supervise(cell.clone()));
        self.cell.get_or_init(|| cell);
        Ok(())
    }

    /// Refuses a call if the server has stopped.
    pub fn check_running(&self) -> Result<(), Failure> {
        if self.lifecycle.stop.is_cancelled() { Err(server_stopped()) } else { Ok(()) }
    }

    /// Refuses a message that is meant for another cell, or for another server at this address.
    pub fn check_target(&self, cell: CellId, server: ServerId) -> Result<(), Failure> {
        let own_server = self.disk.server;
        let why = match self.cell().map(|own| own.map().cell()) {
            Some(own_cell) if own_cell != cell => format!(
                "this server belongs to cell {own_cell}, and the message is for cell {cell}"
            ),
            _ if own_server != server => format!(
                "this is server {own_server}, and the message is for server {server} of cell \
                 {cell}: its data directory was wiped or replaced"
            ),
            _ => return Ok(()),
        };
        Err(Failure::new(Code::WrongCell, why))
    }

    /// Returns this server's cell, provided that the server is running and the cell has this `id`.
    pub fn cell_with_id(&self, id: CellId) -> Result<&Arc<Cell>, Failure> {
        self.check_running()?;
        self.check_target(id, self.disk.server)?;
        self.cell().ok_or_else(|| Failure::unavailable("this server is in no cell"))
    }

    /// Makes the data directory require `level`, or refuses if this program lacks that level.
    pub async fn require_level(&self, level: Level) -> Result<(), Failure> {
        check_level(&self.config.advertise, self.config.level(), level)?;
        if let Err(error) = self.disk.raise_format(level).await {
            let why = format!("cannot write to {}: {error}", self.disk.path.display());
            self.lifecycle.fail(why.clone());
            return Err(Failure::unavailable(why));
        }
        Ok(())
    }

    /// Tells the operator of a blank server how to bring it back into its cell. A message for
    /// `member` has come here, with its sender's encoded `map`, so this may be that member, wiped.
    pub fn suggest_replacing(&self, member: ServerId, map: &[u8]) {
        let mut last_suggestion = self.last_suggestion.lock();
        if self.cell().is_none()
            && last_suggestion.is_none_or(|at| at.elapsed() >= SUGGESTION_INTERVAL)
            && let Ok(map) = PartitionMap::from_bytes(map)
            && let Some(address) = map.address(member)
            && map.address(self.disk.server).is_none()
        {
            *last_suggestion = Some(Instant::now());
            tracing::warn!(
                "this server is blank, but cell {} has a member at its address. If the data \
                 directory was wiped, run: rimlock member replace {address} {address} --endpoints {}",
                map.cell(),
                other_endpoints(&map, member)
            );
        }
    }
}

/// Returns the failure for a call that comes, or is still running, when the server stops.
pub(crate) fn server_stopped() -> Failure {
    Failure::unavailable("this server has stopped")
}

/// Refuses the server at `address`, whose program `has` one level, if the cell `needs` a higher
/// one.
pub(crate) fn check_level(address: &Endpoint, has: Level, needs: Level) -> Result<(), Failure> {
    if has >= needs {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "the cell needs feature level {needs}, and a server has only level {has}: upgrade {address}"
    )))
}
