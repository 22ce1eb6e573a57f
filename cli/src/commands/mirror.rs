//! `watch --output`: a local copy of a file.

use std::{
    convert::Infallible,
    ffi::OsString,
    fs::{self, File, Permissions},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt, fchown},
    path::{Path as LocalPath, PathBuf},
    time::Duration,
};

use clap::Args;
use rimlock_client::{Client, recipes::config};
use rimlock_partition_map::Path;
use tempfile::NamedTempFile;
use tokio::time::sleep;

use crate::{
    common::duration,
    exit::{Failure, Result},
    hook::Hook,
    output::say,
};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

#[derive(Args, Debug)]
pub struct Mirror {
    /// Keep a copy of the file here, replaced by atomic rename. It stays if the file is deleted
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// A shell command to run when the copy's bytes have changed. If it fails it is tried again
    #[arg(long, value_name = "CMD", requires = "output")]
    exec: Option<OsString>,
    /// Wait a random time, up to this, before taking a change, so that hosts do not act together
    #[arg(long, value_name = "DUR", value_parser = duration, requires = "output")]
    splay: Option<Duration>,
}

/// A [`Mirror`] whose file can be written.
pub struct Target<'a> {
    file: PathBuf,
    options: &'a Mirror,
}

impl Mirror {
    pub fn target(&self) -> Result<Option<Target<'_>>> {
        let Some(given) = &self.output else { return Ok(None) };
        let refuse = |why: &dyn std::fmt::Display| {
            Failure::usage(format!("cannot keep a copy in {}: {why}", given.display()))
        };
        // Renaming over a link would cut it.
        let file = fs::canonicalize(given).or_else(|_| std::path::absolute(given));
        let file = file.map_err(|error| refuse(&error))?;
        if fs::metadata(&file).is_ok_and(|found| !found.is_file()) {
            return Err(refuse(&"it is not a regular file"));
        }
        draft(&file).map_err(|error| refuse(&error.kind()))?;
        Ok(Some(Target { file, options: self }))
    }
}

impl Target<'_> {
    pub async fn follow(&self, client: &Client, path: &Path) -> Result {
        let copy = |bytes: &[u8]| Ok::<_, Infallible>(bytes.to_vec());
        let mut live = config(client, path.as_str(), copy).await?;
        let names = [
            ("RIMLOCK_PATH", path.to_string()),
            ("RIMLOCK_OUTPUT", self.file.display().to_string()),
        ];
        let mut exec = self.options.exec.as_ref().map(|line| Hook::new(line, &names));
        let (mut exec_due, mut pause) = (false, FIRST_RETRY);
        loop {
            let replaced = match live.take() {
                Some(contents) => replace(&self.file, &contents),
                None => {
                    say(format_args!(
                        "{path} does not exist: leaving {} as it is",
                        self.file.display()
                    ));
                    Ok(false)
                }
            };
            match &replaced {
                Ok(replaced) => exec_due |= replaced,
                Err(error) => say(format_args!("cannot write {}: {error}", self.file.display())),
            }
            exec_due = match &mut exec {
                Some(exec) if exec_due => !exec.run("--exec").await,
                _ => false,
            };
            tokio::select! {
                changed = live.changed() => {
                    changed?;
                    pause = FIRST_RETRY;
                    sleep(self.options.splay.unwrap_or_default().mul_f64(rand::random())).await;
                }
                () = sleep(pause), if exec_due || replaced.is_err() => {
                    pause = (pause * 2).min(LONGEST_RETRY);
                }
            }
        }
    }
}

/// Makes `file` hold `contents`, with the mode and owner that it had. Returns whether it changed.
fn replace(file: &LocalPath, contents: &[u8]) -> io::Result<bool> {
    if fs::read(file).is_ok_and(|present| present == contents) {
        return Ok(false);
    }
    let mut draft = draft(file)?;
    if let Ok(old) = fs::metadata(file) {
        // Only root may give a file away.
        let _ = fchown(&draft, Some(old.uid()), Some(old.gid()));
        draft.as_file().set_permissions(old.permissions())?;
    }
    draft.write_all(contents)?;
    draft.as_file().sync_all()?;
    draft.persist(file)?;
    // The copy has changed whether or not this works.
    let _ = File::open(folder(file)).and_then(|folder| folder.sync_all());
    Ok(true)
}

fn draft(file: &LocalPath) -> io::Result<NamedTempFile> {
    let mode = fs::metadata(file).map_or(Permissions::from_mode(0o666), |old| old.permissions());
    tempfile::Builder::new().prefix(".rimlock-").permissions(mode).tempfile_in(folder(file))
}

fn folder(file: &LocalPath) -> &LocalPath {
    file.parent().unwrap_or(file)
}
