//! What is measured: calls as the clients see them, and each process from outside.

mod sample;
mod series;
mod tally;

pub use sample::{Key, Sampled, Sampler, Source, process_usage, scrape};
use serde::Serialize;
pub use series::Series;
pub use tally::{Count, Latencies, Recorder, Tally, Tick};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Server,
    Proxy,
    Generator,
    /// It runs the relays.
    Coordinator,
    /// Everything on this machine together.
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
