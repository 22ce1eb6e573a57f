//! `status`, and the report on a cell's servers and partitions that `init` and `member` print too.

use std::time::Duration;

use clap::Args;
use rimlock_client::admin::{self, CellStatus, PartitionStatus, ReplicaStatus};
use rimlock_proto::{Endpoint, Level};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{
    common::{Common, EXPLAIN_WAIT_AFTER},
    exit::{CONDITION, Failure, Result, UNAVAILABLE},
    log::say,
    output::{print, print_line, row, table},
};

/// The time between two questions to the cell under `--wait-healthy`.
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How long `status` waits for the list of proxies. Only masters have that list, and `status` must
/// work when they do not answer.
const PROXIES_TIMEOUT: Duration = Duration::from_secs(1);
/// Stands in for a missing `--timeout`. `Duration::MAX` would overflow an `Instant`.
const NO_TIMEOUT: Duration = Duration::from_secs(u32::MAX as u64);

#[derive(Args, Debug)]
pub struct Status {
    /// Wait until every server is up and caught up, and every partition has a master
    #[arg(long)]
    wait_healthy: bool,
    /// Exit with 4 unless every partition would keep its quorum without this server
    #[arg(long, value_name = "ADDR")]
    can_stop: Option<Endpoint>,
    #[command(flatten)]
    common: Common,
}

impl Status {
    pub async fn run(self) -> Result {
        let status = self.fetch().await?;
        let proxies = if status.is_available() { self.fetch_proxies().await } else { None };
        let printed = print_status(&status, &proxies.unwrap_or_default(), &self.common).await;
        // The cell's state decides the exit code, even if the reader of the report has gone.
        self.check(&status).and(printed)
    }

    async fn fetch_proxies(&self) -> Option<Vec<String>> {
        let proxies = async {
            let client = self.common.builder().ok()?.connect().await.ok()?;
            admin::proxies(&client).await.ok()
        };
        timeout(PROXIES_TIMEOUT, proxies).await.ok().flatten()
    }

    /// Returns the cell's present status. With `--wait-healthy` it returns the first healthy
    /// status, or the last one that came before `--timeout`.
    async fn fetch(&self) -> Result<CellStatus> {
        let started = Instant::now();
        let endpoints = &self.common.endpoints;
        let deadline = started + self.common.timeout.unwrap_or(NO_TIMEOUT);
        let mut last =
            Err(Failure::new(UNAVAILABLE, format!("no answer from {endpoints} in time")));
        let mut explained = false;
        while let Ok(status) = timeout_at(deadline, admin::status(&self.common.builder()?)).await {
            let reason_to_wait = match &status {
                Ok(status) if status.is_healthy() => None,
                Ok(status) => Some(worst_problem(status)),
                Err(rimlock_client::Error::Unavailable(why)) => Some(why.clone()),
                Err(_) => None,
            };
            last = status.map_err(Failure::from);
            if !self.wait_healthy {
                break;
            }
            let Some(why) = reason_to_wait else { break };
            if !explained && started.elapsed() >= EXPLAIN_WAIT_AFTER {
                explained = true;
                say(format_args!("waiting: {why}"));
            }
            sleep(POLL_INTERVAL).await;
        }
        last
    }

    /// Fails unless the cell is available, and also meets `--wait-healthy` and `--can-stop`.
    fn check(&self, status: &CellStatus) -> Result {
        if !status.is_available() || self.wait_healthy && !status.is_healthy() {
            return Err(Failure::new(UNAVAILABLE, worst_problem(status)));
        }
        match &self.can_stop {
            Some(address) if status.server(address).is_none() => {
                Err(Failure::usage(format!("{address} is not a server of this cell")))
            }
            Some(address) if !status.can_stop(address) => Err(Failure::new(
                CONDITION,
                format!("without {address} a partition would lose its quorum"),
            )),
            _ => Ok(()),
        }
    }
}

/// Describes the worst problem of a cell that is not healthy.
pub(super) fn worst_problem(status: &CellStatus) -> String {
    if let Some(partition) = status.partitions.iter().find(|partition| partition.master.is_none()) {
        return format!("partition {} has no master", partition.id);
    }
    match status.servers.iter().find(|server| !server.up) {
        Some(server) => format!("{} is down", server.address),
        None if status.moving().next().is_some() => "replicas are moving to other servers".into(),
        None => "a replica is catching up".into(),
    }
}

pub(super) async fn print_status(
    status: &CellStatus,
    proxies: &[String],
    common: &Common,
) -> Result {
    if common.json {
        return print_line(status_json(status, proxies)).await;
    }
    let health = if status.is_healthy() { "healthy".into() } else { worst_problem(status) };
    let servers = status.servers.iter().map(|server| {
        let up = if server.leaving { "leaving" } else { "up" };
        let state = server.problem.as_ref().map_or(up.into(), |why| format!("down: {why}"));
        let level = server.level.map_or("-".into(), |level| level.to_string());
        row![server.address, server.version.as_deref().unwrap_or("-"), level, state]
    });
    let partitions = status.partitions.iter().map(|partition| {
        let master = partition.master.as_ref().map_or("none".into(), Endpoint::to_string);
        let replicas: Vec<_> = partition.replicas.iter().map(describe_replica).collect();
        row![
            partition.id,
            master,
            partition.epoch,
            partition.failures_tolerated,
            replicas.join(", ")
        ]
    });
    let heading = row!["PARTITION", "MASTER", "EPOCH", "CAN LOSE", "REPLICAS"];
    let mut parts = vec![
        format!("cell {} ({}): {health}\n{}\n", status.name, status.cell, level_line(status)),
        table([row!["SERVER", "VERSION", "LEVEL", "STATE"]].into_iter().chain(servers)),
        table([heading].into_iter().chain(partitions)),
    ];
    if !proxies.is_empty() {
        parts.push(table([row!["PROXY"]].into_iter().chain(proxies.iter().map(|at| row![at]))));
    }
    print(parts.join("\n")).await
}

fn level_line(status: &CellStatus) -> String {
    let level = status.level;
    let to_upgrade = Vec::from_iter(status.to_upgrade().map(|server| server.address.to_string()));
    if to_upgrade.is_empty() {
        return format!("feature level {level}");
    }
    format!("feature level {level}, until these are upgraded and up: {}", to_upgrade.join(", "))
}

fn describe_replica(replica: &ReplicaStatus) -> String {
    match (replica.up, replica.lag) {
        (false, _) => format!("{} (down)", replica.address),
        _ if replica.leaving => format!("{} (leaving)", replica.address),
        _ if !replica.voter => format!("{} (joining)", replica.address),
        (true, Some(lag @ 1..)) => format!("{} (lag {lag})", replica.address),
        (true, _) => replica.address.to_string(),
    }
}

fn status_json(status: &CellStatus, proxies: &[String]) -> Value {
    let servers = status.servers.iter().map(|server| {
        json!({
            "id": server.id.to_string(),
            "address": server.address.to_string(),
            "up": server.up,
            "leaving": server.leaving,
            "version": server.version,
            "level": server.level.map(Level::number),
            "problem": server.problem,
        })
    });
    let replica = |replica: &ReplicaStatus| {
        json!({
            "address": replica.address.to_string(),
            "up": replica.up,
            "caught_up": replica.caught_up,
            "lag": replica.lag,
            "voter": replica.voter,
            "leaving": replica.leaving,
        })
    };
    let partition = |partition: &PartitionStatus| {
        json!({
            "id": partition.id.0,
            "master": partition.master.as_ref().map(Endpoint::to_string),
            "epoch": partition.epoch.0,
            "failures_tolerated": partition.failures_tolerated,
            "replicas": Value::from_iter(partition.replicas.iter().map(replica)),
        })
    };
    json!({
        "cell": status.cell.to_string(),
        "name": status.name,
        "level": status.level.number(),
        "healthy": status.is_healthy(),
        "servers": Value::from_iter(servers),
        "proxies": proxies,
        "partitions": Value::from_iter(status.partitions.iter().map(partition)),
    })
}
