//! The rows about many quiet sessions, each on its own connection.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::{
    bench::{Bench, Figure, close},
    system::{Client, Route, System},
};

pub struct Quiet {
    pub start: Figure,
    pub cores: Figure,
    /// It means something only in processes that have no freed memory to reuse.
    pub memory: Figure,
}

pub async fn quiet<S: System>(bench: &mut Bench<S>, span: Duration) -> Result<Quiet> {
    let (key, count) = (bench.key().await?, bench.settings.sessions);
    bench.settle().await;
    let empty = bench.read();
    let stay = async |mut client: S::Client| client.stay(&key).await.map(|()| client);
    let clients = bench.connect((Route::Leased, count, &key), stay).await?;
    let established = bench.read();
    tokio::time::sleep(bench.settings.warm_up.0).await;
    let start = bench.read();
    tokio::time::sleep(span).await;
    let end = bench.read();
    let lost = clients.iter().filter(|client| !client.has_stayed()).count();
    let lost = lost.max(count.saturating_sub(bench.system.leases().await?.unwrap_or(count)));
    close(clients).await;
    ensure!(lost == 0, "{lost} of {count} sessions were lost or out of touch");

    let (operations, held) = (count as u64, end.since(&start));
    let kib = (end.server_bytes - empty.server_bytes) / 1024.0 / count as f64;
    let value = established.seconds_since(&empty);
    Ok(Quiet {
        start: Figure { value, operations, ..established.since(&empty) },
        cores: Figure { value: held.server_cores, operations, ..held.clone() },
        memory: Figure { value: kib, operations, ..held },
    })
}
