//! `watch --output`: a local copy of a file.

use std::{convert::Infallible, ffi::OsString, io, path::PathBuf, time::Duration};

use clap::Args;
use rimlock_client::{Client, Error, recipes::config};
use rimlock_partition_map::Path;
use tokio::time::sleep;

use super::reload::Reload;
use crate::{
    common::{duration, positive_duration, ride_out},
    exit::{Failure, Result},
    local_copy::{LocalCopy, Place},
    output::say,
};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
/// How often the path is checked for a link that was repointed, or a file that was deleted.
const PATH_CHECK: Duration = Duration::from_secs(1);

#[derive(Args, Debug)]
pub struct Mirror {
    /// Keep a copy of the file here, for the same readers. It stays if the file is deleted
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// A shell command to run when the copy's bytes have changed. If it fails it is tried again
    #[arg(long, value_name = "CMD", requires = "output")]
    exec: Option<OsString>,
    /// Kill --exec after this long, and try it again
    #[arg(long, value_name = "DUR", value_parser = positive_duration, default_value = "60s")]
    exec_timeout: Duration,
    /// Wait a random time, up to this, before taking a change, so that hosts do not act together
    #[arg(long, value_name = "DUR", value_parser = duration, requires = "output")]
    splay: Option<Duration>,
}

/// A [`Mirror`] whose file can be written.
pub struct Target {
    node: Path,
    copy: LocalCopy,
    reload: Option<Reload>,
    splay: Duration,
    /// Whether the file should be there. `--exec` may move it away, and must not then run for ever.
    expects_file: bool,
}

impl Mirror {
    pub fn target(&self, node: &Path) -> Result<Option<Target>> {
        let Some(given) = &self.output else { return Ok(None) };
        if given.as_os_str() == "-" {
            return Err(Failure::usage("--output takes a file: without it, changes are printed"));
        }
        let copy = LocalCopy::open(given).map_err(|why| {
            Failure::usage(format!("cannot keep a copy in {}: {why}", given.display()))
        })?;
        let reload = self.exec.as_deref();
        let reload =
            reload.map(|line| Reload::new(line, self.exec_timeout, node.as_str(), copy.path()));
        Ok(Some(Target {
            node: node.clone(),
            copy,
            reload,
            splay: self.splay.unwrap_or_default(),
            expects_file: false,
        }))
    }
}

impl Target {
    pub async fn follow(mut self, client: &Client) -> Result {
        let mut client = client.clone();
        let as_is = |bytes: &[u8]| Ok::<_, Infallible>(bytes.to_vec());
        let mut live = loop {
            match config(&client, self.node.as_str(), as_is).await {
                Ok(live) => break live,
                Err(error) => ride_out(&mut client, error).await?,
            }
        };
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
                let place = self.copy.place();
                let is_done = self.update(&client, wanted.as_deref()).await;
                tokio::select! {
                    biased;
                    changed = live.changed() => {
                        changed?;
                        break;
                    }
                    () = sleep(pause), if !is_done => pause = (pause * 2).min(LONGEST_RETRY),
                    () = self.displaced(place) => {}
                }
            }
            sleep(self.splay.mul_f64(rand::random())).await;
        }
    }

    /// Brings the copy and then the service up to date. Returns whether both are.
    async fn update(&mut self, client: &Client, wanted: Option<&[u8]>) -> bool {
        self.expects_file = false;
        if let Some(contents) = wanted.filter(|contents| !self.copy.holds(contents))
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
        self.copy.write(contents, if is_private { 0o600 } else { 0o666 })
    }

    /// Whether the cell lets only some principals read the node.
    async fn is_restricted(&self, client: &Client) -> io::Result<bool> {
        // The session that the command began with may have expired since.
        match client.reconnect().stat(self.node.as_str()).await {
            Ok(stat) => Ok(!stat.acl.read.is_empty()),
            Err(Error::NotFound(_)) => Ok(true),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Ends when the path no longer leads to `place`, or the file has been deleted. An edit of the
    /// file is left alone, since it may be the work of the service or of an operator.
    async fn displaced(&self, place: Option<Place>) {
        loop {
            sleep(PATH_CHECK).await;
            if self.copy.place() != place || (self.expects_file && !self.copy.exists()) {
                return;
            }
        }
    }
}
