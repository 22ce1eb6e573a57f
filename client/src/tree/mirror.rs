//! Keeps a local folder equal to a subtree, by pulling whatever a watch reports.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, fs, io,
    ops::Bound,
    os::unix::fs::MetadataExt,
    path::{Path as LocalPath, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use rimlock_partition_map::Path;
use rimlock_proto::time::Time;
use tokio::sync::{Mutex, watch};

use super::{
    change::{TreeChange, TreeChangeKind},
    folder::{ancestors, blocking, is_reserved, look_at},
    listing::relative,
    mirrored_names::MirroredNames,
    outcome::{Action, Difference, TreeError},
    pull::carry_out,
    pull_plan::{Plan, Planner, Wanted},
    value::Node,
    watch::TreeWatch,
};
use crate::{Client, Result, arguments::parse_path};

/// How often the folder is checked for having been deleted or swapped for another.
const FOLDER_CHECK_PERIOD: Duration = Duration::from_secs(1);
/// Each check also looks for so many of the folder's files, and the next goes on from there.
const PATHS_PER_CHECK: usize = 1000;

/// Keeps a local folder equal to a directory in the cell, and to all that is under it.
///
/// ```no_run
/// # use rimlock_client::tree::{Mirror, TreeError};
/// # async fn example(client: rimlock_client::Client) -> Result<(), TreeError> {
/// let mut mirror = Mirror::new(&client, "/config/nginx", "/etc/nginx/conf.d")?;
/// loop {
///     mirror.changed().await?;
///     if !mirror.update(|| Ok(())).await?.is_empty() {
///         reload();
///     }
/// }
/// # }
/// # fn reload() {}
/// ```
///
/// Files are written as by a [`Pull`](super::Pull). After an update, no directory has half of a transaction.
///
/// The mirror deletes only files that it has had in its tree, unless it is told to
/// [`delete`](Self::delete) the others. It lists them in `.NAME.rimlock-mirror` beside the folder,
/// or in `.rimlock-mirror` inside a folder that is a volume or whose parent cannot be written.
pub struct Mirror {
    watch: TreeWatch,
    client: Client,
    root: Path,
    folder: PathBuf,
    deletes_others: bool,
    /// The tree as the watch has reported it.
    nodes: BTreeMap<String, Node>,
    /// The nodes that may not be read. Their local copies are left as they are.
    denied: BTreeSet<String>,
    /// Whether the root has existed. Until then the folder is left as it is.
    has_seen_root: bool,
    /// The paths that have changed since the last update.
    changed: BTreeSet<String>,
    /// The folder as the last update left it, unless that update failed.
    synced: Option<Synced>,
    /// The last path that a check of the folder has looked for.
    checked_up_to: String,
    next_check: Time,
    /// Held while the folder is read or written, which goes on if an update's future is dropped.
    turn: Arc<Mutex<()>>,
}

struct Synced {
    identity: Identity,
    names: MirroredNames,
}

/// One update of the folder, which has yet to be carried out.
struct Update {
    plan: Plan,
    /// The paths that were compared, which are all of the tree's if the update `is_whole`.
    wanted: Wanted,
    is_whole: bool,
    synced: Synced,
}

impl Update {
    /// Whether something that the mirror wrote has gone. More may have gone than was compared.
    fn finds_local_deletion(&self) -> bool {
        let was_written = |it: &Difference| self.synced.names.paths.contains(&it.path);
        let mut differences = self.plan.differences.iter();
        !self.is_whole && differences.any(|it| it.action == Action::Create && was_written(it))
    }
}

/// Tells a folder from another that has taken its place, even one that has its inode.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Identity {
    device: u64,
    inode: u64,
    created: Option<SystemTime>,
}

impl Identity {
    fn of(folder: &LocalPath) -> io::Result<Self> {
        let found = fs::metadata(folder)?;
        Ok(Self { device: found.dev(), inode: found.ino(), created: found.created().ok() })
    }
}

impl Mirror {
    /// Starts to watch the directory at `path`, which need not exist yet. Nothing is written until
    /// the first [`update`](Self::update).
    pub fn new(client: &Client, path: &str, folder: impl Into<PathBuf>) -> Result<Self> {
        Ok(Self {
            watch: TreeWatch::new(client, path)?,
            client: client.clone(),
            root: parse_path(path)?,
            folder: folder.into(),
            deletes_others: false,
            nodes: BTreeMap::new(),
            denied: BTreeSet::new(),
            has_seen_root: false,
            changed: BTreeSet::new(),
            synced: None,
            checked_up_to: String::new(),
            next_check: Time::ZERO,
            turn: Arc::default(),
        })
    }

    /// Sets whether the folder's other files are deleted too, which by default they are not.
    #[must_use]
    pub fn delete(self, deletes_others: bool) -> Self {
        Self { deletes_others, ..self }
    }

    /// Waits until an [`update`](Self::update) is due, and returns the tree's changes. There are
    /// none if it is due because something local has been deleted. The call fails as
    /// [`TreeWatch::next`] does. Dropping the future loses nothing.
    pub async fn changed(&mut self) -> Result<Vec<TreeChange>> {
        let clock = self.client.router().env().clock.clone();
        loop {
            if clock.now() >= self.next_check {
                self.next_check = clock.now() + FOLDER_CHECK_PERIOD;
                if self.has_lost_something() {
                    self.synced = None;
                    return Ok(Vec::new());
                }
            }
            if let Some(changes) = clock.before(self.next_check, self.watch.next()).await {
                let changes = changes?;
                changes.iter().try_for_each(|change| self.take_change(change))?;
                return Ok(changes);
            }
        }
    }

    /// Looks for the folder and the next few of its files, unless all are to be compared anyway.
    fn has_lost_something(&mut self) -> bool {
        let Some(synced) = &self.synced else { return false };
        let after = (Bound::Excluded(std::mem::take(&mut self.checked_up_to)), Bound::Unbounded);
        let paths = Vec::from_iter(self.nodes.range(after).take(PATHS_PER_CHECK).map(|it| it.0));
        if let Some(last) = paths.get(PATHS_PER_CHECK - 1) {
            self.checked_up_to.clone_from(last);
        }
        let is_missing = |path: &String| {
            !self.changed.contains(path) && matches!(look_at(&self.folder.join(path)), Ok(None))
        };
        Identity::of(&self.folder).ok() != Some(synced.identity)
            || paths.into_iter().any(is_missing)
    }

    /// Brings the folder up to the changes that [`changed`](Self::changed) has returned, and returns
    /// what that has altered. `before_change` is called first if anything is to be altered, and
    /// nothing is if it fails.
    ///
    /// After an error the folder may have only some of the changes, so call this again.
    pub async fn update(
        &mut self,
        before_change: impl FnOnce() -> io::Result<()>,
    ) -> Result<Vec<Difference>, TreeError> {
        if !self.has_seen_root {
            return Ok(Vec::new());
        }
        let synced = self.synced.take();
        let synced =
            synced.filter(|it| Identity::of(&self.folder).is_ok_and(|now| now == it.identity));
        let mut update = self.plan(synced).await?;
        if update.finds_local_deletion() {
            update = self.plan(None).await?;
        }
        let Update { plan, wanted, is_whole, mut synced } = update;
        if !plan.differences.is_empty() {
            before_change().map_err(TreeError::at(&self.folder))?;
        }
        let compared = wanted.keys().chain(synced.names.paths.iter().filter(|_| is_whole));
        let forgotten = Vec::from_iter(compared.filter(|path| !self.keeps(path)).cloned());
        let turn = self.turn.clone().lock_owned().await;
        // A path is listed before its file is made, and unlisted after its file is deleted.
        let (synced, differences) = blocking(move || {
            let _turn = turn;
            let present = wanted.into_iter().filter_map(|(path, node)| node.map(|_| path));
            synced.names.add(present).map_err(TreeError::at(&plan.folder))?;
            carry_out(&plan, &watch::Sender::new(0))?;
            synced.names.remove(&forgotten).map_err(TreeError::at(&plan.folder))?;
            Ok::<_, TreeError>((synced, plan.differences))
        })
        .await?;
        self.synced = Some(synced);
        Ok(differences)
    }

    /// Compares the paths that have changed since the folder was `synced`, or else all of them.
    async fn plan(&mut self, synced: Option<Synced>) -> Result<Update, TreeError> {
        let is_whole = synced.is_none();
        let wanted = self.take_wanted(is_whole);
        let folder = self.folder.clone();
        let root = self.root.clone();
        let denied = self.denied.clone();
        let deletes_others = self.deletes_others;
        let turn = self.turn.clone().lock_owned().await;
        blocking(move || {
            let _turn = turn;
            let synced = synced.map_or_else(|| open(&folder, &root, deletes_others), Ok);
            let synced = synced.map_err(TreeError::at(&folder))?;
            let may_remove = |path: &str| {
                let is_denied = ancestors(path).chain([path]).any(|it| denied.contains(it));
                !is_denied && (deletes_others || synced.names.paths.contains(path))
            };
            let plan = Planner::plan(&folder, &wanted, is_whole, &may_remove)?;
            Ok(Update { plan, wanted, is_whole, synced })
        })
        .await
    }

    fn take_change(&mut self, change: &TreeChange) -> Result<()> {
        let absolute = parse_path(&change.path)?;
        let path = relative(&self.root, &absolute);
        self.has_seen_root = true;
        if path.is_empty() || path.split('/').any(is_reserved) {
            return Ok(());
        }
        self.changed.insert(path.to_owned());
        let is_file = change.stat.as_ref().is_some_and(|stat| !stat.is_directory());
        if self.denied.remove(path) && !is_file {
            // A directory that could not be listed may have lost files that the watch never knew.
            self.synced = None;
        }
        match &change.stat {
            Some(stat) if change.kind != TreeChangeKind::Removed => {
                if change.is_denied {
                    self.denied.insert(path.to_owned());
                }
                if stat.is_directory() || !change.is_denied {
                    let is_restricted = !stat.acl.read.is_empty();
                    self.nodes.insert(
                        path.to_owned(),
                        Node { contents: change.contents.clone(), is_restricted },
                    );
                }
            }
            _ => drop(self.nodes.remove(path)),
        }
        Ok(())
    }

    /// The paths to compare: all of them if the update `is_whole`, or else those that have changed.
    fn take_wanted(&mut self, is_whole: bool) -> Wanted {
        let changed = std::mem::take(&mut self.changed);
        let mut paths =
            BTreeSet::from_iter(changed.iter().flat_map(|it| ancestors(it).chain([&**it])));
        if is_whole {
            paths.extend(self.nodes.keys().map(String::as_str));
        }
        paths.into_iter().map(|path| (path.to_owned(), self.nodes.get(path).cloned())).collect()
    }

    /// Whether the local copy of `path` is still the mirror's to look after.
    fn keeps(&self, path: &str) -> bool {
        self.nodes.contains_key(path)
            || ancestors(path).chain([path]).any(|it| self.denied.contains(it))
    }
}

/// Makes the folder if it is missing, and reads its list of names.
fn open(folder: &LocalPath, root: &Path, takes_over: bool) -> io::Result<Synced> {
    fs::create_dir_all(folder)?;
    let names = MirroredNames::read(folder, root.as_str(), takes_over)?;
    Ok(Synced { identity: Identity::of(folder)?, names })
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mirror")
            .field("root", &self.root)
            .field("folder", &self.folder)
            .finish_non_exhaustive()
    }
}
