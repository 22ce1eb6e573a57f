//! `backup`, and `init --from-backup`.

use std::{
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use rimlock_master::{Backup, BackupError};
use rimlock_proto::admin::{CellStatus, InitOptions};
use serde_json::json;
use tokio::time::timeout;

use super::member::{endpoints, failure};
use crate::{
    common::Common,
    exit::{FAILED, Failure, NOT_FOUND, Result, UNAVAILABLE},
    output::{print_line, say},
};

#[derive(Args, Debug)]
pub struct Save {
    /// The backup. An older file is replaced only by a whole one
    file: PathBuf,
    /// Read the data directories of stopped servers, for when the quorum is gone for good
    #[arg(long, value_name = "DIR", num_args = 1..)]
    data: Vec<PathBuf>,
    /// Only check that FILE is a whole backup that can be restored
    #[arg(long, conflicts_with = "data")]
    verify: bool,
    #[command(flatten)]
    common: Common,
}

impl Save {
    pub async fn run(self) -> Result {
        let backup = if self.verify { read(&self.file)? } else { self.save().await? };
        let (cell, name, nodes, bytes) =
            (backup.cell(), backup.name(), backup.nodes(), backup.bytes());
        let file = self.file.display().to_string();
        if self.common.json {
            let cell = cell.to_string();
            return print_line(
                json!({"file": file, "cell": cell, "name": name, "nodes": nodes, "bytes": bytes}),
            )
            .await;
        }
        let name = name.escape_debug();
        print_line(format_args!(
            "{file}: {nodes} nodes with {bytes} bytes, from cell {name} ({cell})"
        ))
        .await
    }

    async fn save(&self) -> Result<Backup> {
        let backup = if self.data.is_empty() { self.take().await? } else { self.salvage()? };
        let unwritten =
            |error| Failure::other(format!("cannot write {}: {error}", self.file.display()));
        backup.write(&self.file).map_err(unwritten)?;
        Ok(backup)
    }

    async fn take(&self) -> Result<Backup> {
        let patience = self.common.timeout.unwrap_or(Duration::MAX);
        let late = |_| {
            Failure::new(UNAVAILABLE, format!("the backup was not complete within {patience:?}"))
        };
        timeout(patience, Backup::take(&self.common.tls.dialer()?, &endpoints(&self.common)?))
            .await
            .map_err(late)?
            .map_err(failure)
    }

    fn salvage(&self) -> Result<Backup> {
        let (backup, doubtful) = Backup::salvage(&self.data).map_err(Failure::other)?;
        if !doubtful.is_empty() {
            let doubtful = Vec::from_iter(doubtful.iter().map(ToString::to_string)).join(", ");
            say(format_args!(
                "the last changes may have reached only servers that are missing here, in these \
                 partitions: {doubtful}"
            ));
        }
        Ok(backup)
    }
}

pub(super) async fn restore(
    file: &Path,
    common: &Common,
    options: InitOptions,
) -> Result<CellStatus> {
    let backup = read(file)?;
    let status = backup.restore(&common.tls.dialer()?, &endpoints(common)?, options).await;
    let status = status.map_err(failure)?;
    let recorded = match backup.longest_lease() {
        Some(lease) => format!("at least for the old cell's longest lease, {lease:?}"),
        None => "this backup does not say whether the old cell's leases were longer".into(),
    };
    say(format_args!(
        "the old cell's holders may still be running, so the new cell grants no lock for its first \
         --max-lease and 2 s ({recorded})"
    ));
    Ok(status)
}

fn read(file: &Path) -> Result<Backup> {
    Backup::read(file).map_err(|error| {
        let missing =
            matches!(&error, BackupError::Io(error) if error.kind() == io::ErrorKind::NotFound);
        Failure::new(
            if missing { NOT_FOUND } else { FAILED },
            format!("cannot read {}: {error}", file.display()),
        )
    })
}
