//! The messages between the coordinator and its children. Each is one line of JSON.
//!
//! A child's standard input brings one [`Setup`] and then any number of [`Order`]s. Its standard
//! output carries [`Message`]s. Both ends are the same program, so the format is free to change.
//!
//! A server or a proxy only ever reaches [`Stage::Ready`]. A generator goes through every stage:
//!
//! ```text
//! Starting --clients have started--> Ready --Go--> (load) --Stop--> Stopped --Finish--> Finished
//! ```

use std::{io::Write, net::SocketAddr, ops::Range, path::PathBuf, time::Duration};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{
    campaign::{Load, Settings},
    clock::Clock,
    layout::Layout,
    measure::{Measurements, Origin, Role},
    tls::Identity,
};

/// The first line of a child's standard input.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    pub job: Job,
    /// Pairs of another process's address and the address of the relay to dial in its place.
    pub relays: Vec<(SocketAddr, SocketAddr)>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Job {
    Server(ServerJob),
    Proxy(ProxyJob),
    Generator(Box<GeneratorJob>),
}

impl Job {
    pub fn role(&self) -> Role {
        match self {
            Self::Server(_) => Role::Server,
            Self::Proxy(_) => Role::Proxy,
            Self::Generator(_) => Role::Generator,
        }
    }

    /// Returns `None` for a generator, which serves nobody.
    pub fn serving(&self) -> Option<&Serving> {
        match self {
            Self::Server(ServerJob { serving, .. }) | Self::Proxy(ProxyJob { serving, .. }) => {
                Some(serving)
            }
            Self::Generator(_) => None,
        }
    }
}

/// The settings that servers and proxies have in common.
#[derive(Clone, Serialize, Deserialize)]
pub struct Serving {
    pub identity: Identity,
    pub listen: SocketAddr,
    /// The address at which the process serves its metrics.
    pub http: SocketAddr,
    pub lease: Option<Duration>,
    pub max_lease: Option<Duration>,
    pub file_limit: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ServerJob {
    pub serving: Serving,
    pub data: PathBuf,
    pub skip_gate_wait: bool,
    pub halve_transactions: bool,
    /// The log entries between two checkpoints, in place of the server's default.
    pub checkpoint_entries: Option<u64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ProxyJob {
    pub serving: Serving,
    pub servers: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct GeneratorJob {
    /// The settings in which `clients` and `workload` are those of this generator's group.
    pub settings: Settings,
    pub origin: Origin,
    pub load: Load,
    pub layout: Layout,
    pub clock: Clock,
    /// The endpoints for direct clients, and for all clients if `proxies` is empty.
    pub endpoints: Vec<String>,
    pub proxies: Vec<String>,
    pub identity: Identity,
    /// The numbers of the clients that this generator runs, within their group.
    pub clients: Range<usize>,
    /// How many times this generator has been started before. It is part of the names of the
    /// clients and of the journal, so that a restart repeats none of them.
    pub incarnation: u64,
    /// The folder for the generator's journal, if its calls are checked.
    pub journals: Option<PathBuf>,
}

/// A line of a child's standard input after the first. A child ignores orders for other roles.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Order {
    /// Stops a server's writes to disk.
    StallDisk,
    /// Undoes `StallDisk`.
    ResumeDisk,
    /// Makes each of a server's syncs take this much longer.
    SlowDisk(Duration),
    /// Starts a generator's load at once. The measured window starts after the warm-up.
    Go { window_start_ns: u64 },
    /// Sets the operations a second of the open loop of the generator's whole group.
    Rate(f64),
    /// Makes a generator start no more operations. Its watches and held locks stay.
    Stop,
    /// Makes a generator record the last state of its watches and locks, and close its sessions.
    Finish,
}

/// A line of a child's standard output.
#[derive(Serialize, Deserialize)]
pub enum Message {
    Reached(Stage),
    Measured(Origin, Box<Measurements>),
}

impl Message {
    /// Sends the message from a child to the coordinator.
    pub fn send(&self) -> Result<()> {
        Ok(writeln!(std::io::stdout(), "{}", serde_json::to_string(self)?)?)
    }
}

/// How far a child has come. A child only moves to later stages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Stage {
    Starting,
    /// A server or a proxy listens, or a generator waits for [`Order::Go`].
    Ready,
    /// The generator's last operations have ended.
    Stopped,
    /// The generator's sessions are closed.
    Finished,
}
