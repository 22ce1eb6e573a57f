//! `watch --output`: keeps a local copy of a file, and runs `--exec` when the copy changes.

use std::{convert::Infallible, ffi::OsString, io, path::PathBuf, time::Duration};

use clap::Args;
use rimlock_client::{Client, Error, recipes::config};
use rimlock_partition_map::Path;
use tokio::time::sleep;

use super::reload::Reload;
use crate::{
    common::prepare_retry,
    exit::{Failure, Result},
    local_copy::{DEFAULT_MODE, LocalCopy, Location, PRIVATE_MODE},
    log::say,
    values::{duration, positive_duration},
};

/// The first pause after a failed write or `--exec`. It doubles up to [`LONGEST_RETRY`].
pub const FIRST_RETRY: Duration = Duration::from_secs(1);
pub const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// How often the path is checked for a link that was repointed, or a file that was deleted.
const PATH_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub struct MirrorOptions {
    /// Keep a copy of the file here. An existing copy keeps its readers, and stays if the file is
    /// deleted. With -R, keep a copy of the tree in this folder
    #[arg(long, value_name = "FILE")]
    pub output: Option<PathBuf>,
    /// A shell command to run when the copy's bytes have changed. If it fails it is tried again
    #[arg(long, value_name = "CMD", requires = "output")]
    exec: Option<OsString>,
    /// Kill --exec after this long, and try it again
    #[arg(long, value_name = "DUR", value_parser = positive_duration, default_value = "60s")]
    exec_timeout: Duration,
    /// Wait a random time, up to this, before taking a change, so that hosts do not act together
    #[arg(long, value_name = "DUR", value_parser = duration, requires = "output")]
    pub splay: Option<Duration>,
}

/// Keeps a local copy of one node current.
pub struct Mirror {
    node: Path,
    copy: LocalCopy,
    /// The command of `--exec`, if that was given.
    reload: Option<Reload>,
    splay: Duration,
    /// Whether the local file should exist, so that its absence calls for a new write. This is
    /// false if `--exec` has moved the file away, or the write and `--exec` would repeat for ever.
    expects_file: bool,
}

impl MirrorOptions {
    /// Checks that the copy could be written. Returns `None` without `--output`.
    pub fn open(&self, node: &Path) -> Result<Option<Mirror>> {
        let Some(given) = &self.output else { return Ok(None) };
        if given.as_os_str() == "-" {
            return Err(Failure::usage("--output takes a file: without it, changes are printed"));
        }
        let copy = LocalCopy::open(given).map_err(|why| {
            Failure::usage(format!("cannot keep a copy in {}: {why}", given.display()))
        })?;
        let reload = self.reload(node, copy.path());
        Ok(Some(Mirror {
            node: node.clone(),
            copy,
            reload,
            splay: self.splay.unwrap_or_default(),
            expects_file: false,
        }))
    }

    /// The command of `--exec`, for the copy of `node` at `local`.
    pub fn reload(&self, node: &Path, local: &std::path::Path) -> Option<Reload> {
        self.exec.as_deref().map(|line| Reload::new(line, self.exec_timeout, node.as_str(), local))
    }
}

impl Mirror {
    pub async fn follow(mut self, client: &Client) -> Result {
        let mut client = client.clone();
        let as_is = |bytes: &[u8]| Ok::<_, Infallible>(bytes.to_vec());
        let mut live = loop {
            match config(&client, self.node.as_str(), as_is).await {
                Ok(live) => break live,
                Err(error) => prepare_retry(&mut client, error).await?,
            }
        };
        // The latest contents of the node. They are kept while the node does not exist.
        let mut wanted = None;
        loop {
            match live.take() {
                Some(contents) => wanted = Some(contents),
                None => say(format_args!(
                    "{} does not exist: leaving {} as it is",
                    self.node,
                    self.copy.path().display()
                )),
            }
            let mut pause = FIRST_RETRY;
            loop {
                let location = self.copy.location();
                let is_done = self.update(&client, wanted.as_deref()).await;
                tokio::select! {
                    biased;
                    changed = live.changed() => {
                        changed?;
                        break;
                    }
                    () = sleep(pause), if !is_done => pause = (pause * 2).min(LONGEST_RETRY),
                    () = self.await_moved_or_deleted(location) => {}
                }
            }
            sleep(self.splay.mul_f64(rand::random())).await;
        }
    }

    /// Writes the copy if it differs from `wanted`, and runs `--exec` if that is due. Returns
    /// whether both are done, so that no retry is needed.
    async fn update(&mut self, client: &Client, wanted: Option<&[u8]>) -> bool {
        self.expects_file = false;
        if let Some(contents) = wanted
            && !self.copy.holds(contents)
            && let Err(error) = self.write(client, contents).await
        {
            say(format_args!("cannot write {}: {error}", self.copy.path().display()));
            return false;
        }
        self.expects_file = wanted.is_some();
        match &mut self.reload {
            Some(reload) if reload.is_due() && self.copy.exists() => {
                reload.run().await;
                self.expects_file &= self.copy.exists();
                !reload.is_due()
            }
            _ => true,
        }
    }

    async fn write(&mut self, client: &Client, contents: &[u8]) -> io::Result<()> {
        let is_private = self.copy.is_new() && self.is_restricted(client).await?;
        if let Some(reload) = &mut self.reload {
            reload.make_due()?;
        }
        self.copy.write(contents, if is_private { PRIVATE_MODE } else { DEFAULT_MODE })
    }

    /// Whether the cell lets only some principals read the node.
    async fn is_restricted(&self, client: &Client) -> io::Result<bool> {
        // A new session is used, because the command's first session may have expired.
        match client.reconnect().stat(self.node.as_str()).await {
            Ok(stat) => Ok(!stat.acl.read.is_empty()),
            // The ACL of a node that has gone is unknown, so the safe answer is given.
            Err(Error::NotFound(_)) => Ok(true),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Waits until the path no longer leads to `location`, or the local file has been deleted. An
    /// edit of the file is left alone, because the service or an operator may have made it.
    async fn await_moved_or_deleted(&self, location: Option<Location>) {
        loop {
            sleep(PATH_CHECK_INTERVAL).await;
            if self.copy.location() != location || (self.expects_file && !self.copy.exists()) {
                return;
            }
        }
    }
}
