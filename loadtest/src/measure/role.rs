//! The parts that processes play in a run.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Server,
    Proxy,
    /// A process of clients.
    Generator,
    /// The load tester's main process. Its usage matters because it runs the relays.
    Coordinator,
    /// All processes on this machine together, including those of other programs.
    Machine,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Server => "server",
            Self::Proxy => "proxy",
            Self::Generator => "generator",
            Self::Coordinator => "coordinator",
            Self::Machine => "machine",
        }
    }
}
