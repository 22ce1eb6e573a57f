//! The public face of one server: opening it, serving its calls, and stopping it.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use rimlock_proto::{ServerId, v1::admin_server::AdminServer};
use tokio::time::timeout;
use tonic::service::Routes;

use crate::{
    config::Config,
    disk::Disk,
    error::OpenError,
    lifecycle::Lifecycle,
    machine::Host,
    pb::raft_server::RaftServer,
    peer::MAX_MESSAGE_BYTES,
    server_state::ServerState,
    services::{AdminService, RaftService},
    store::stored_map,
};

const HAND_OVER_TIMEOUT: Duration = Duration::from_secs(2);

/// The Raft side of one server, which runs until [`shutdown`](Self::shutdown).
#[derive(Clone)]
pub struct Server {
    state: Arc<ServerState>,
}

impl Server {
    /// Opens the data directory and starts its replicas. A blank server, which belongs to no cell
    /// yet, waits for `init` or `member add`.
    pub async fn open(config: Config, host: Arc<dyn Host>) -> Result<Self, OpenError> {
        let lifecycle = Arc::<Lifecycle>::default();
        let disk = Disk::open(&config, &lifecycle).await?;
        let server = Self { state: Arc::new(ServerState::new(config, host, disk, lifecycle)) };
        let started = match server.state.disk.read(stored_map).await {
            Ok(Some(map)) => server.state.start_cell(map).await,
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
            return Err(OpenError::new(&server.state.disk.path, error));
        }
        Ok(server)
    }

    /// The server's id, which was drawn when its data directory was made.
    pub fn id(&self) -> ServerId {
        self.state.disk.server
    }

    /// Adds the services that other servers and administrators call.
    pub fn routes(&self, routes: Routes) -> Routes {
        let raft = RaftServer::new(RaftService { state: self.state.clone() });
        routes
            .add_service(raft.max_decoding_message_size(MAX_MESSAGE_BYTES))
            .add_service(AdminServer::new(AdminService { state: self.state.clone() }))
    }

    /// Whether the server is in a cell and not leaving, and each replica keeps up with a master.
    pub fn is_ready(&self) -> bool {
        self.state.cell().is_some_and(|cell| cell.is_caught_up())
            && !self.state.lifecycle.is_leaving()
    }

    /// Passes this server's masterships to live, caught-up voters, and seeks no more of them. The
    /// call takes at most 2 s. Afterwards the server still follows and votes.
    pub async fn hand_over(&self) {
        self.state.lifecycle.leave();
        let replicas = self.state.cell().map(|cell| cell.replicas()).unwrap_or_default();
        let hand_overs = join_all(replicas.iter().map(|replica| replica.hand_over()));
        timeout(HAND_OVER_TIMEOUT, hand_overs).await.ok();
    }

    /// Stops without a hand-over, and unlocks the data directory. Each machine that leads steps
    /// down, and the host is told to [`close`](Host::close) each partition.
    pub async fn shutdown(&self) {
        let ServerState { lifecycle, disk, reservations, .. } = &*self.state;
        lifecycle.stop.cancel();
        // The disk is closed first, as a replica cannot stop while it waits for the disk.
        disk.close().await;
        // A server that is entering a cell holds this lock until it has started all its tasks.
        drop(reservations.lock().await);
        lifecycle.tasks.close();
        lifecycle.tasks.wait().await;
    }

    /// Stops the replicas for good, because a machine cannot go on for this `cause`.
    pub fn fail(&self, cause: String) {
        self.state.lifecycle.fail(cause);
    }

    /// Ends, with the cause, if the disk or a machine fails for good. The replicas have then
    /// stopped, and the process should exit.
    pub async fn failed(&self) -> String {
        self.state.lifecycle.failed().await
    }

    /// Keeps every sync from finishing for as long as `stalled` is set.
    #[cfg(feature = "faults")]
    pub fn stall_disk(&self, stalled: bool) {
        self.state.disk.faults.stall(stalled);
    }

    /// Makes each sync take `delay` longer. A delay of zero makes the disk quick again.
    #[cfg(feature = "faults")]
    pub fn slow_disk(&self, delay: Duration) {
        self.state.disk.faults.slow(delay);
    }

    /// Makes the next write fail as it would on a full disk.
    #[cfg(feature = "faults")]
    pub fn fill_disk(&self) {
        self.state.disk.faults.fill();
    }
}
