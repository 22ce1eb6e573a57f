//! `watch -R --output`: keeps a local copy of a tree, and runs `--exec` when the copy changes.
//!
//! Writing the folder and running the command take turns, and the command runs only after a whole
//! update. So the command never sees half of a transaction.

use std::{convert::Infallible, io, path::PathBuf, time::Duration};

use rimlock_client::{
    Client,
    tree::{Mirror, TreeChange},
};
use rimlock_partition_map::Path;
use tokio::time::{sleep, timeout};

use super::{
    mirror::{FIRST_RETRY, LONGEST_RETRY, MirrorOptions},
    reload::Reload,
};
use crate::{
    exit::{Failure, Result},
    local_copy::check_writable,
    log::say,
};

pub struct TreeMirror {
    root: Path,
    folder: PathBuf,
    deletes_others: bool,
    /// The command of `--exec`, if that was given.
    reload: Option<Reload>,
    splay: Duration,
}

impl TreeMirror {
    /// Checks that the folder could be written, and changes nothing. Returns `None` without
    /// `--output`.
    pub fn open(
        options: &MirrorOptions,
        root: &Path,
        deletes_others: bool,
    ) -> Result<Option<Self>> {
        let Some(given) = &options.output else { return Ok(None) };
        if given.as_os_str() == "-" {
            return Err(Failure::usage("--output takes a folder: without it, changes are printed"));
        }
        let folder = check_folder(given).map_err(|why| {
            Failure::usage(format!("cannot keep a copy in {}: {why}", given.display()))
        })?;
        let reload = options.reload(root, &folder);
        let splay = options.splay.unwrap_or_default();
        Ok(Some(Self { root: root.clone(), folder, deletes_others, reload, splay }))
    }

    pub async fn follow(mut self, client: &Client) -> Result {
        let mirror = Mirror::new(client, self.root.as_str(), &self.folder)?;
        let mut mirror = mirror.delete(self.deletes_others);
        while await_change(&mut mirror).await? == 0 {
            let folder = self.folder.display();
            say(format_args!("{} does not exist: leaving {folder} as it is", self.root));
        }
        let mut pause = FIRST_RETRY;
        loop {
            let is_done = self.update(&mut mirror).await;
            tokio::select! {
                biased;
                changed = await_change(&mut mirror) => changed?,
                () = sleep(pause), if !is_done => {
                    pause = (pause * 2).min(LONGEST_RETRY);
                    continue;
                }
            };
            pause = FIRST_RETRY;
            // The changes that come during the splay are taken too.
            if let Ok(Err(failure)) =
                timeout(self.splay.mul_f64(rand::random()), take_changes(&mut mirror)).await
            {
                return Err(failure);
            }
        }
    }

    /// Updates the folder, and runs `--exec` if that is due. Returns whether both are done, so that
    /// no retry is needed.
    async fn update(&mut self, mirror: &mut Mirror) -> bool {
        let make_due = || self.reload.as_mut().map_or(Ok(()), Reload::make_due);
        if let Err(error) = mirror.update(make_due).await {
            say(format_args!("cannot update {}: {error}", self.folder.display()));
            return false;
        }
        match &mut self.reload {
            Some(reload) if reload.is_due() => {
                reload.run().await;
                !reload.is_due()
            }
            _ => true,
        }
    }
}

/// Waits until an update is due, and returns how many changes there are.
async fn await_change(mirror: &mut Mirror) -> Result<usize> {
    let changes = mirror.changed().await?;
    for TreeChange { path, .. } in changes.iter().filter(|change| change.is_denied) {
        say(format_args!("{path} may not be read: leaving its copy as it is"));
    }
    Ok(changes.len())
}

async fn take_changes(mirror: &mut Mirror) -> Result<Infallible> {
    loop {
        await_change(mirror).await?;
    }
}

/// Returns the folder's absolute path, if it or the nearest folder above it can be written.
fn check_folder(given: &std::path::Path) -> io::Result<PathBuf> {
    let folder = PathBuf::from_iter(std::path::absolute(given)?.components());
    let nearest = folder.ancestors().find(|path| path.exists()).unwrap_or(&folder);
    if !nearest.is_dir() {
        return Err(io::Error::other(format!("{} is not a folder", nearest.display())));
    }
    check_writable(nearest)?;
    Ok(folder)
}
