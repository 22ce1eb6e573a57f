//! `update`: passes a file through a command, by compare-and-swap.

use std::{
    ffi::OsString,
    io::{self, Read, Write},
    os::unix::process::{CommandExt, ExitStatusExt},
};

use clap::Args;
use rimlock_client::{
    Bytes, Client, Create, MAX_FILE_BYTES, PutOptions, Sequencer, recipes::update_with,
};
use rimlock_partition_map::Path;
use tokio::task::spawn_blocking;

use crate::{
    common::Common,
    exit::{FAILED, Failure, Result},
    os::{Child, exit_code_after},
    output::{print_line, stat_json, with_value},
    values::check_size,
    wrapper::command,
};

#[derive(Args, Debug)]
pub struct Update {
    /// The file. It is created if it is missing, with its parents
    path: Path,
    /// Exit with 3 if the file is missing
    #[arg(long)]
    no_create: bool,
    /// Write the command's output even if it is empty
    #[arg(long)]
    allow_empty: bool,
    /// Write only if this sequencer is valid
    #[arg(long, value_name = "S")]
    sequencer: Option<Sequencer>,
    /// The command and its arguments. It may be run several times
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
    #[command(flatten)]
    common: Common,
}

impl Update {
    pub async fn run(self) -> Result {
        self.common.run(async |client| self.update(client).await).await
    }

    async fn update(&self, client: &Client) -> Result {
        let path = self.path.as_str();
        let mut options = PutOptions::new();
        if self.no_create {
            options = options.create(Create::Never);
        }
        if let Some(sequencer) = &self.sequencer {
            options = options.sequencer(sequencer.clone());
        }
        let written = std::cell::RefCell::new(Vec::new());
        let change = |old: Option<Bytes>| async {
            let new = self.filter(old.unwrap_or_default()).await?;
            written.replace(new.clone());
            Ok::<_, Failure>(new)
        };
        let stat = update_with(client, path, options, change).await?;
        if self.common.json {
            print_line(with_value(stat_json(path, &stat), Some(&written.take()))).await?;
        }
        Ok(())
    }

    /// Runs the command with `old` as its input, and returns its output.
    async fn filter(&self, old: Bytes) -> Result<Vec<u8>> {
        let program = self.command[0].display();
        let (input, mut to_command) = io::pipe()?;
        let (from_command, output) = io::pipe()?;
        let mut command = command(&self.command);
        command.stdin(input).stdout(output).process_group(0);
        let mut child = Child::spawn_dependent(command)
            .map_err(|error| Failure::usage(format!("cannot run {program}: {error}")))?;
        // The command need not read its input, so a failure to write that is no error.
        spawn_blocking(move || to_command.write_all(&old));
        let read = spawn_blocking(move || {
            // Reading one byte more than a file holds shows that the output is too large.
            let mut new = Vec::new();
            from_command.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut new).map(|_| new)
        });
        let new = read.await.map_err(Failure::other)??;
        check_size(new.len())?;
        let status = child.wait().await;
        if !status.success() {
            let code =
                status.code().map(|code| code as u8).or(status.signal().map(exit_code_after));
            let why = format!("{program} failed ({status}), so {} was not written", self.path);
            return Err(Failure::new(code.unwrap_or(FAILED), why));
        }
        // A pipeline whose first command failed must not wipe the file.
        if new.is_empty() && !self.allow_empty {
            let why =
                format!("{program} printed nothing: to write an empty file, give --allow-empty");
            return Err(Failure::usage(why));
        }
        Ok(new)
    }
}
