//! `init` and `status`.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use rimlock_client::admin::{self, CellStatus, InitOptions, PartitionStatus, ReplicaStatus};
use rimlock_proto::{Endpoint, Level};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::{
    common::Common,
    exit::{CONDITION, Failure, Result, UNAVAILABLE, UNKNOWN},
    output::{print, print_line, row, say, table},
};

const POLL: Duration = Duration::from_millis(200);
/// The proxies are known only to masters, and `status` must not hang on those.
const PROXIES_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub struct Init {
    /// How many partitions the cell has
    #[arg(long, value_name = "N", value_parser = super::partitions(), default_value_t = 4)]
    partitions: u32,
    /// How many servers hold each [default: 5 with five servers or more, else 3, else all]
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,
    /// The cell's name [default: rimlock]
    #[arg(long)]
    name: Option<String>,
    /// Start with the files and directories of this backup, and by default with its name. With -,
    /// it is read from standard input
    #[arg(long, value_name = "FILE")]
    from_backup: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

impl Init {
    pub async fn run(self) -> Result {
        let mut options = InitOptions::default();
        (options.partitions, options.replicas) = (self.partitions, self.replicas);
        options.name = self.name;
        let patience = self.common.timeout.unwrap_or(Duration::MAX);
        let form = async {
            match &self.from_backup {
                Some(file) => super::backup::restore(file, &self.common, options).await,
                None => Ok(admin::init(&self.common.builder()?, options).await?),
            }
        };
        let Ok(status) = timeout(patience, form).await else {
            let why = format!("the cell was not ready within {patience:?}: run `init` again");
            return Err(Failure::new(UNKNOWN, why));
        };
        show(&status?, &[], self.common.json).await
    }
}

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
        let status = self.survey().await?;
        let proxies = async {
            let client = self.common.builder().ok()?.connect().await.ok()?;
            admin::proxies(&client).await.ok()
        };
        let proxies = match status.is_available() {
            true => timeout(PROXIES_PATIENCE, proxies).await.ok().flatten(),
            false => None,
        };
        let shown = show(&status, &proxies.unwrap_or_default(), self.common.json).await;
        self.judge(&status).and(shown)
    }

    /// The status now, or with `--wait-healthy` the first healthy one or the last in time.
    async fn survey(&self) -> Result<CellStatus> {
        let (started, endpoints) = (Instant::now(), &self.common.endpoints);
        let deadline =
            started + self.common.timeout.unwrap_or(Duration::from_secs(u32::MAX.into()));
        let mut last =
            Err(Failure::new(UNAVAILABLE, format!("no answer from {endpoints} in time")));
        let mut explained = false;
        while let Ok(status) = timeout_at(deadline, admin::status(&self.common.builder()?)).await {
            let why = match &status {
                Ok(status) if status.is_healthy() => None,
                Ok(status) => Some(ailment(status)),
                Err(rimlock_client::Error::Unavailable(why)) => Some(why.clone()),
                Err(_) => None,
            };
            last = status.map_err(Failure::from);
            let Some(why) = why.filter(|_| self.wait_healthy) else { break };
            if started.elapsed().as_secs() >= 2 && !std::mem::replace(&mut explained, true) {
                say(format_args!("waiting: {why}"));
            }
            sleep(POLL).await;
        }
        last
    }

    fn judge(&self, status: &CellStatus) -> Result {
        if !status.is_available() || self.wait_healthy && !status.is_healthy() {
            return Err(Failure::new(UNAVAILABLE, ailment(status)));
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

/// The worst thing that is wrong.
pub(super) fn ailment(status: &CellStatus) -> String {
    if let Some(partition) = status.partitions.iter().find(|partition| partition.master.is_none()) {
        return format!("partition {} has no master", partition.id);
    }
    match status.servers.iter().find(|server| !server.up) {
        Some(server) => format!("{} is down", server.address),
        None if status.moving().next().is_some() => "replicas are moving to other servers".into(),
        None => "a replica is catching up".into(),
    }
}

pub(super) async fn show(status: &CellStatus, proxies: &[String], json: bool) -> Result {
    if json {
        return print_line(status_json(status, proxies)).await;
    }
    let health = if status.is_healthy() { "healthy".into() } else { ailment(status) };
    let servers = status.servers.iter().map(|server| {
        let up = if server.leaving { "leaving" } else { "up" };
        let state = server.problem.as_ref().map_or(up.into(), |why| format!("down: {why}"));
        let level = server.level.map_or("-".into(), |level| level.to_string());
        row![server.address, server.version.as_deref().unwrap_or("-"), level, state]
    });
    let partitions = status.partitions.iter().map(|partition| {
        let master = partition.master.as_ref().map_or("none".into(), Endpoint::to_string);
        let replicas: Vec<_> = partition.replicas.iter().map(describe).collect();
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
    match Vec::from_iter(status.to_upgrade().map(|server| server.address.to_string())).join(", ") {
        none if none.is_empty() => format!("feature level {level}"),
        servers => format!("feature level {level}, until these are upgraded and up: {servers}"),
    }
}

fn describe(replica: &ReplicaStatus) -> String {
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
    let replica =
        |ReplicaStatus { address, up, caught_up, lag, voter, leaving, .. }: &ReplicaStatus| json!({"address": address.to_string(), "up": up, "caught_up": caught_up, "lag": lag, "voter": voter, "leaving": leaving});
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
