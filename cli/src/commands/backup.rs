//! `backup`, which saves or checks a backup, and the restore behind `init --from-backup`.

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

use crate::{
    common::Common,
    exit::{FAILED, Failure, NOT_FOUND, Result, UNAVAILABLE},
    local_copy::follow_links,
    log::{self, say},
    output::print_line,
    scratch::Scratch,
    values::endpoint_list,
};

/// The names by which `FILE` can mean standard output. The summary then goes to standard error, so
/// that it does not become part of the backup.
const STANDARD_OUTPUT: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];

#[derive(Args, Debug)]
pub struct Save {
    /// The backup's file. An older file is replaced only by a whole backup. With -, standard
    /// output, or for --verify standard input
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
            // Unlike in other commands, a reader that has gone is a failure here, because that
            // reader has less than a whole backup.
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

    /// Takes a backup from the running cell.
    async fn take(&self) -> Result<Backup> {
        let dialer = self.common.tls.dialer()?;
        let endpoints = endpoint_list(&self.common.endpoints)?;
        let limit = self.common.timeout.unwrap_or(Duration::MAX);
        let Ok(taken) = timeout(limit, Backup::take(&dialer, &endpoints)).await else {
            let why = format!("the backup was not complete within {limit:?}");
            return Err(Failure::new(UNAVAILABLE, why));
        };
        Ok(taken?)
    }

    /// Builds a backup from the data directories of stopped servers.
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

/// Forms a cell that starts with the nodes of the backup in `file`.
pub(super) async fn restore(
    file: &Path,
    common: &Common,
    options: InitOptions,
) -> Result<CellStatus> {
    let backup = read(file)?;
    let dialer = common.tls.dialer()?;
    let endpoints = endpoint_list(&common.endpoints)?;
    let status = backup.restore(&dialer, &endpoints, options).await?;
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

fn print(backup: &Backup) -> io::Result<()> {
    let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    backup.write_to(&output)?;
    if output.metadata()?.is_file() { output.sync_all() } else { Ok(()) }
}

fn write(backup: &Backup, file: &Path) -> Result<(), BackupError> {
    match fs::metadata(file) {
        // A pipe, such as a shell's `>(gzip)`, is written directly and not replaced by a rename.
        Ok(found) if found.file_type().is_fifo() => {
            Ok(backup.write_to(File::options().write(true).open(file)?)?)
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => backup.write(&follow_links(file)?),
    }
}

pub(super) fn read(file: &Path) -> Result<Backup> {
    let is_standard_input = file.as_os_str() == "-";
    if is_standard_input && io::stdin().is_terminal() {
        return Err(Failure::usage("- reads a backup from standard input, which is a terminal"));
    }
    let backup =
        if is_standard_input { Backup::read_from(io::stdin()) } else { Backup::read(file) };
    backup.map_err(|error| {
        let missing =
            matches!(&error, BackupError::Io(error) if error.kind() == io::ErrorKind::NotFound);
        Failure::new(
            if missing { NOT_FOUND } else { FAILED },
            format!("cannot read {}: {error}", file.display()),
        )
    })
}
