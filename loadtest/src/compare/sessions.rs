//! The rows about many quiet sessions, each on its own connection.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{
    bench::{Bench, close},
    system::{Client, Route, System},
};
use crate::results::Figure;

/// The figures that one run with quiet sessions gives.
pub struct Quiet {
    /// The seconds that it took to establish the sessions.
    pub start: Figure,
    /// The cores that the servers used while the sessions only renewed their leases.
    pub cores: Figure,
    /// The servers' growth in KiB for each session. It is meaningful only for fresh processes,
    /// which have no freed memory to reuse.
    pub memory: Figure,
}

/// Establishes the sessions, and keeps them through the warm-up and then for `span`. Fails if any
/// session is lost, since the figures would then flatter the system.
pub async fn quiet<S: System>(bench: &mut Bench<S>, span: Duration) -> Result<Quiet> {
    let key = bench.create_key().await?;
    let count = bench.settings.sessions;
    bench.wait_until_idle().await;
    let empty = bench.reading();
    let open = async |mut client: S::Client| client.hold_open(&key).await.map(|()| client);
    let clients = bench.connect(Route::ProxyCached, count, &key, open).await?;
    let established = bench.reading();
    tokio::time::sleep(bench.settings.warm_up.0).await;
    let start = bench.reading();
    tokio::time::sleep(span).await;
    let end = bench.reading();
    let out_of_touch = clients.iter().filter(|client| !client.is_session_alive()).count();
    let without_lease = count.saturating_sub(bench.system.leases().await?.unwrap_or(count));
    let lost = out_of_touch.max(without_lease);
    close(clients).await;
    ensure!(lost == 0, "{lost} of {count} sessions were lost or out of touch");

    let operations = count as u64;
    let held = end.cores_since(&start);
    let kib = (end.server_bytes - empty.server_bytes) / 1024.0 / count as f64;
    let value = established.seconds_since(&empty);
    Ok(Quiet {
        start: Figure { value, operations, ..established.cores_since(&empty) },
        cores: Figure { value: held.server_cores, operations, ..held.clone() },
        memory: Figure { value: kib, operations, ..held },
    })
}
