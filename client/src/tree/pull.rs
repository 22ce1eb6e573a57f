//! Makes a local folder equal to a tree. `pull_plan.rs` works out what differs.
//!
//! Every new file is first written and synced under another name, and only then are they all
//! renamed. So no file is ever seen half written, and a full disk replaces none of them.

use std::{
    collections::BTreeSet,
    fmt,
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
};

use rimlock_file_permissions::Permissions;
use tempfile::TempPath;
use tokio::sync::watch;

use super::{
    folder::{STAGED_PREFIX, blocking, look_at},
    outcome::{Difference, TreeError},
    pull_plan::{Plan, Planner, Removal, Wanted},
    value::{Node, Tree},
};

/// Syncs that wait at the same time share the disk's work, so many threads write at once.
const THREADS: usize = 16;
/// The modes of new files and folders, less the umask.
const FILE_MODE: u32 = 0o666;
const FOLDER_MODE: u32 = 0o777;
/// The bits of a mode that are the owner's.
const OWNER_ONLY: u32 = 0o700;

/// The changes that make a local folder equal to a [`Tree`].
///
/// Only what differs is written. A file that is replaced keeps its owner and permissions. A new one
/// is private to its owner if the cell restricts who reads it. The plan follows no link below the
/// folder, so no name in a tree can cause a write outside it.
#[must_use = "nothing is changed until the pull is applied"]
pub struct Pull(Plan);

impl Pull {
    /// Compares `tree` with `folder`, which need not exist. With `delete`, whatever the tree lacks
    /// is to be deleted. This changes nothing. It fails with [`TreeError::Problems`] if anything
    /// cannot be stored, and names all of that.
    pub async fn plan(
        tree: &Tree,
        folder: impl Into<PathBuf>,
        delete: bool,
    ) -> Result<Self, TreeError> {
        let folder = folder.into();
        let wanted =
            Wanted::from_iter(tree.nodes.clone().into_iter().map(|(path, it)| (path, Some(it))));
        let planned = blocking(move || Planner::plan(&folder, &wanted, true, &|_| delete)).await;
        let mut problems = tree.problems.clone();
        if let Err(TreeError::Problems(local)) = &planned {
            problems.extend_from_slice(local);
        }
        TreeError::check(problems)?;
        planned.map(Self)
    }

    /// Returns what the pull will change, in order of the paths.
    pub fn differences(&self) -> &[Difference] {
        &self.0.differences
    }

    /// Makes the changes, and returns them once they are synced. `progress` is told how many are
    /// done, and out of how many. If the future is dropped, the work goes on in the background.
    pub async fn apply(
        self,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Vec<Difference>, TreeError> {
        let total = self.0.differences.len();
        let (counter, mut count) = watch::channel(0);
        let plan = self.0;
        let work = blocking(move || carry_out(&plan, &counter).map(|()| plan.differences));
        let report = async {
            while count.changed().await.is_ok() {
                progress(*count.borrow_and_update(), total);
            }
        };
        futures_util::future::join(work, report).await.0
    }
}

pub(super) fn carry_out(plan: &Plan, done: &watch::Sender<usize>) -> Result<(), TreeError> {
    let folder = &plan.folder;
    fs::create_dir_all(folder).map_err(TreeError::at(folder))?;
    remove(&plan.in_the_way)?;
    let mut files = Vec::new();
    for (path, node) in &plan.writes {
        let local = folder.join(path);
        match &node.contents {
            Some(contents) => files.push((local, contents, mode_of(node, FILE_MODE))),
            None => {
                let made = DirBuilder::new().mode(mode_of(node, FOLDER_MODE)).create(&local);
                made.map_err(TreeError::at(local))?;
                done.send_modify(|done| *done += 1);
            }
        }
    }
    let staged = in_parallel(&files, |(local, contents, mode)| {
        let staged = stage(local, contents, *mode).map_err(TreeError::at(local))?;
        done.send_modify(|done| *done += 1);
        Ok((staged, local))
    })?;
    for (file, local) in staged {
        file.persist(local).map_err(|failed| TreeError::at(local)(failed.error))?;
    }
    remove(&plan.removals)?;
    let changed = plan.differences.iter().map(|difference| folder.join(&difference.path));
    let parents = BTreeSet::from_iter(changed.filter_map(|local| Some(local.parent()?.to_owned())));
    in_parallel(&Vec::from_iter(parents), |parent| {
        // The folder may have been deleted, and has changed whether or not it can be synced.
        let _ = File::open(parent).and_then(|folder| folder.sync_all());
        Ok(())
    })?;
    done.send_replace(plan.differences.len());
    Ok(())
}

fn mode_of(node: &Node, usual: u32) -> u32 {
    if node.is_restricted { usual & OWNER_ONLY } else { usual }
}

/// Writes and syncs a file beside `target`, with the permissions of `target` or else with `new_mode`.
fn stage(target: &Path, contents: &[u8], new_mode: u32) -> io::Result<TempPath> {
    let old = look_at(target)?.filter(fs::Metadata::is_file);
    let mode = if old.is_some() { new_mode & OWNER_ONLY } else { new_mode };
    let mut builder = tempfile::Builder::new();
    builder.prefix(STAGED_PREFIX).permissions(fs::Permissions::from_mode(mode));
    let mut file = builder.tempfile_in(target.parent().expect("a file is in the folder"))?;
    if let Some(old) = old {
        Permissions::of(target, &old)?.give_to(file.as_file())?;
    }
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    Ok(file.into_temp_path())
}

fn remove(removals: &[Removal]) -> Result<(), TreeError> {
    for Removal { local, is_folder } in removals {
        match if *is_folder { fs::remove_dir(local) } else { fs::remove_file(local) } {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                return Err(TreeError::at(local)(error));
            }
            _ => {}
        }
    }
    Ok(())
}

/// Calls `work` for each of the `items` on several threads, until one call fails. The outputs come
/// in no order.
fn in_parallel<'a, Item: Sync, Output: Send>(
    items: &'a [Item],
    work: impl Fn(&'a Item) -> Result<Output, TreeError> + Sync,
) -> Result<Vec<Output>, TreeError> {
    let next = AtomicUsize::new(0);
    let take_turns = || {
        let taken = std::iter::from_fn(|| items.get(next.fetch_add(1, Relaxed)));
        let outputs: Result<Vec<_>, _> = taken.map(&work).collect();
        outputs.inspect_err(|_| next.store(items.len(), Relaxed))
    };
    thread::scope(|scope| {
        // If no more threads can be started, those that there are do all the work.
        let start = |_| thread::Builder::new().spawn_scoped(scope, take_turns).ok();
        let helpers = Vec::from_iter((1..THREADS.min(items.len())).map_while(start));
        let mut outputs = take_turns()?;
        for helper in helpers {
            outputs.extend(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
        }
        Ok(outputs)
    })
}

impl fmt::Debug for Pull {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pull").field("folder", &self.0.folder).finish_non_exhaustive()
    }
}
