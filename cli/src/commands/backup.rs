//! `backup`, and `init --from-backup`.

use std::{
    fs::{self, File},
    io::{self, IsTerminal},
    os::{fd::AsFd, unix::fs::FileTypeExt},
    path::{Path, PathBuf},
    time::Duration,
};

use clap::Args;
use rimlock_master::{Backup, BackupError};
use rimlock_types::{CellStatus, InitOptions};
use serde_json::json;
use tokio::time::timeout;

use super::member::{endpoints, failure};
use crate::{
    common::Common,
    exit::{FAILED, Failure, NOT_FOUND, Result, UNAVAILABLE},
    local_copy::follow_links,
    log,
    output::{print_line, say},
    scratch::Scratch,
};

/// The names of standard output, where the summary must not follow the backup.
const STANDARD_OUTPUT: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];

#[derive(Args, Debug)]
pub struct Save {
    /// The backup. An older file is replaced only by a whole one. With -, standard output, or for
    /// --verify standard input
    file: PathBuf,
    /// Read the data directories of stopped servers, for when the quorum is gone for good. They
    /// are copied to TMPDIR, and not changed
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
        if self.verify {
            return print_line(self.summary(&read(&self.file)?)).await;
        }
        let is_printed = STANDARD_OUTPUT.iter().any(|name| self.file == Path::new(name));
        if is_printed && io::stdout().is_terminal() {
            return Err(Failure::usage("a backup is not text: send it to a pipe or a file"));
        }
        let backup = if self.data.is_empty() { self.take().await? } else { self.salvage()? };
        if is_printed {
            // Here a reader that has gone is a failure, since it has less than a whole backup.
            print(&backup).map_err(|error| {
                Failure::other(format!("cannot write the backup to standard output: {error}"))
            })?;
            log::standard_error().push(self.summary(&backup) + "\n");
            return Ok(());
        }
        write(&backup, &self.file).map_err(|error| {
            Failure::other(format!("cannot write {}: {error}", self.file.display()))
        })?;
        print_line(self.summary(&backup)).await
    }

    fn summary(&self, backup: &Backup) -> String {
        let file = self.file.display().to_string();
        let cell = backup.cell().to_string();
        let name = backup.name();
        let nodes = backup.nodes();
        let bytes = backup.bytes();
        if self.common.json {
            return json!({"file": file, "cell": cell, "name": name, "nodes": nodes, "bytes": bytes})
                .to_string();
        }
        let name = name.escape_debug();
        format!("{file}: {nodes} nodes with {bytes} bytes, from cell {name} ({cell})")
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
        let scratch = Scratch::new()
            .map_err(|error| Failure::other(format!("cannot make a folder in TMPDIR: {error}")))?;
        let (backup, doubtful) =
            Backup::salvage(&self.data, scratch.path()).map_err(Failure::other)?;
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

fn is_standard_stream(file: &Path) -> bool {
    file.as_os_str() == "-"
}

fn print(backup: &Backup) -> io::Result<()> {
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    backup.write_to(&output)?;
    if output.metadata()?.is_file() { output.sync_all() } else { Ok(()) }
}

fn write(backup: &Backup, file: &Path) -> Result<(), BackupError> {
    match fs::metadata(file) {
        // A shell's `>(gzip)` is a pipe.
        Ok(found) if found.file_type().is_fifo() => {
            Ok(backup.write_to(File::options().write(true).open(file)?)?)
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => backup.write(&follow_links(file)?),
    }
}

fn read(file: &Path) -> Result<Backup> {
    let backup = match is_standard_stream(file) {
        true if io::stdin().is_terminal() => {
            return Err(Failure::usage(
                "- reads a backup from standard input, which is a terminal",
            ));
        }
        true => Backup::read_from(io::stdin()),
        false => Backup::read(file),
    };
    backup.map_err(|error| {
        let missing =
            matches!(&error, BackupError::Io(error) if error.kind() == io::ErrorKind::NotFound);
        Failure::new(
            if missing { NOT_FOUND } else { FAILED },
            format!("cannot read {}: {error}", file.display()),
        )
    })
}
