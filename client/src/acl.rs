//! Changes the ACL names of a node and of its descendants.
//!
//! A tree spans partitions, so it is changed one node at a time, and each directory only after all
//! that is under it. The top directory thus keeps its old names until the end, which lets a run
//! that was cut short be repeated, and lets a caller shut itself out of a tree that it has to list.

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use rimlock_carrier::{Detail, Query};
use rimlock_partition_map::{ACL_DIRECTORY, Path};
use rimlock_proto::{
    Request,
    v1::{self, Context, SetAclRequest},
};

use crate::{
    Acl, AclChange, Client, Error, Page, Result, Stat, arguments::parse_path, session::CacheUse,
};

/// How many of a directory's files are changed concurrently.
const CHANGES_AT_ONCE: usize = 64;
/// A directory is listed again until no child needs the change, but only this often, since others
/// may never stop creating children.
const MAX_LISTINGS: usize = 3;
/// No node has this instance, since generations stay below 2^53.
const NO_INSTANCE: u64 = u64::MAX;
/// A request with this instance applies to whichever node has the path.
const ANY_INSTANCE: u64 = 0;

impl Client {
    /// Changes the ACL names of a node, which say who may read it, write it, and change these
    /// names. Each name must be that of a file under `/acl`, or `""` for no ACL.
    ///
    /// # Directories
    ///
    /// Unless the change is [not recursive](AclChange::recursive), it also applies to the
    /// descendants that had the directory's old name. A descendant with no name gets the new name
    /// too, if its names were never set or if the directory has the new name already.
    ///
    /// The nodes change one at a time, and the directory last. After an error some descendants may
    /// have changed, and repeating the call finishes the rest. If the caller may not list or change
    /// some descendant, the call fails with [`Error::Denied`] and the directory keeps its names.
    pub async fn set_acl(&self, path: &str, acl: AclChange) -> Result<Stat> {
        self.set_acl_of_tree(&parse_path(path)?, acl, Context::default()).await
    }

    /// `context` names the instance that the top node must be, and the sequencer that every change
    /// depends on.
    pub(crate) async fn set_acl_of_tree(
        &self,
        path: &Path,
        acl: AclChange,
        context: Context,
    ) -> Result<Stat> {
        let tree = Tree { client: self.uncached(), sequencer: context.sequencer };
        let names = acl.names;
        let is_recursive = !acl.this_node_only && names != v1::AclChange::default();
        let directory = if is_recursive { tree.directory(path).await? } else { None };
        // If the directory is not the instance that was asked for, the master refuses the change.
        let is_wanted = |old: &Stat| [ANY_INSTANCE, old.instance].contains(&context.instance);
        let Some(old) = directory.filter(is_wanted) else {
            return tree.set(path, context.instance, names).await;
        };
        tree.check_allowed(path, names.clone()).await?;
        let walk = Walk { tree, old: old.acl, new: names.clone() };
        walk.change_below(path, Visit::Everything).await?.into_result(path)?;
        let stat = walk.tree.set(path, context.instance, names).await?;
        let refusals = walk.change_new_children(path).await;
        if let Err(error) = refusals.and_then(|refusals| refusals.into_result(path)) {
            return Err(Error::OutcomeUnknown(format!(
                "{path} has its new ACL names, but nodes that were created in it meanwhile may \
                 have the old ones: {error}"
            )));
        }
        Ok(stat)
    }
}

/// The calls that a change to a tree is made of.
struct Tree {
    client: Client,
    /// The sequencer that every change depends on, as the wire has it.
    sequencer: String,
}

impl Tree {
    async fn set(&self, path: &Path, instance: u64, names: v1::AclChange) -> Result<Stat> {
        let session = self.client.session()?;
        let limit = self.client.limit();
        let context = Context { instance, sequencer: self.sequencer.clone(), ..Context::default() };
        let request =
            SetAclRequest { path: String::new(), context: Some(context), acl: Some(names) };
        Stat::from_change(&session.change(path, Request::SetAcl(request), limit).await?)
    }

    /// Fails as the change to `path` would, and changes nothing. This asks for the change on an
    /// instance that cannot exist, and the master checks the caller and the names before that.
    async fn check_allowed(&self, path: &Path, names: v1::AclChange) -> Result<()> {
        match self.set(path, NO_INSTANCE, names).await {
            Ok(_) | Err(Error::InvalidHandle(_)) => Ok(()),
            Err(Error::OutcomeUnknown(why)) => Err(Error::Unavailable(why)),
            Err(error) => Err(error),
        }
    }

    /// The metadata of `path`, if it is a directory.
    async fn directory(&self, path: &Path) -> Result<Option<Stat>> {
        match self.client.read_node(path, Detail::Stat).await {
            Ok(node) => Ok(node.map(|node| node.stat).filter(Stat::is_directory)),
            // The names of a file can be changed without the right to read it. A listing tells a
            // file from a directory, since anybody may learn that a path has no listing.
            Err(Error::Denied(_)) => match self.page(path, None).await {
                Err(Error::NotFound(_)) => Ok(None),
                Err(Error::Denied(why)) => {
                    Err(Error::Denied(format!("{why}, so the nodes under it cannot be changed")))
                }
                Err(error) => Err(error),
                Ok(_) => Ok(Some(self.client.stat(path.as_str()).await?)),
            },
            Err(error) => Err(error),
        }
    }

    async fn page(&self, directory: &Path, after: Option<String>) -> Result<Page> {
        let session = self.client.session()?;
        let limit = self.client.limit();
        let query = Query::page(directory.clone(), after.unwrap_or_default(), Detail::Stat);
        let page = session.read_page(&query, CacheUse::Bypassed, limit).await?;
        if page.found {
            Ok(Page::from_wire(&page, Detail::Stat))
        } else {
            Err(Error::not_found(directory))
        }
    }
}

/// Which subdirectories one pass through a listing descends into.
#[derive(Clone, Copy, PartialEq)]
enum Visit {
    Everything,
    /// Only the subdirectories that still need the change. An earlier pass has visited the others.
    Unchanged,
}

/// What the caller was not allowed to do under one directory.
#[derive(Default)]
struct Refusals {
    count: usize,
    /// The text of the first refusal.
    first: Option<String>,
}

/// The outcome of one pass through a directory's listing.
#[derive(Default)]
struct Pass {
    /// Whether any child still needed the change.
    found_unchanged: bool,
    refusals: Refusals,
}

impl Refusals {
    fn one(why: String) -> Self {
        Self { count: 1, first: Some(why) }
    }

    fn add(&mut self, more: Self) {
        self.count += more.count;
        self.first = self.first.take().or(more.first);
    }

    fn into_result(self, top: &Path) -> Result<()> {
        let Some(first) = self.first else { return Ok(()) };
        let count = self.count;
        Err(Error::Denied(format!(
            "{count} of the nodes under {top} could not be listed or changed, so the directories \
             above them keep their ACL names. An admin can finish by doing the same again. The \
             first: {first}"
        )))
    }
}

/// One change of ACL names, as it is applied to a tree.
struct Walk {
    tree: Tree,
    /// The names that the top directory had.
    old: Acl,
    new: v1::AclChange,
}

impl Walk {
    /// Changes what is under `directory`. Fails with [`Error::Denied`] if it cannot be listed.
    async fn change_below(&self, directory: &Path, mut visit: Visit) -> Result<Refusals> {
        for _ in 0..MAX_LISTINGS {
            let pass = self.change_listed(directory, visit).await?;
            if !pass.found_unchanged || pass.refusals.count > 0 {
                return Ok(pass.refusals);
            }
            visit = Visit::Unchanged;
        }
        Ok(Refusals::default())
    }

    /// Changes the nodes that were created with the old names of `directory`, before it got the new
    /// ones. A caller that has just shut itself out of the directory cannot look for such nodes.
    async fn change_new_children(&self, directory: &Path) -> Result<Refusals> {
        match self.change_listed(directory, Visit::Unchanged).await {
            Err(Error::Denied(_)) => Ok(Refusals::default()),
            result => Ok(result?.refusals),
        }
    }

    /// Goes through the listing of `directory` once, and changes the children that need it.
    async fn change_listed(&self, directory: &Path, visit: Visit) -> Result<Pass> {
        let mut pass = Pass::default();
        let mut after = None;
        loop {
            let page = match self.tree.page(directory, after).await {
                Err(Error::NotFound(_)) => return Ok(pass),
                page => page?,
            };
            let mut files = Vec::new();
            for entry in page.entries {
                let path = directory.join(&entry.name).map_err(Error::invalid_path)?;
                // The ACL files inherit nothing from `/`, since whoever may write them can do
                // anything.
                if path.as_str() == ACL_DIRECTORY {
                    continue;
                }
                let needs_change = self.change_for(&entry.stat).is_some();
                pass.found_unchanged |= needs_change;
                if !entry.stat.is_directory() {
                    if needs_change {
                        files.push(self.change_node(path, entry.stat).boxed());
                    }
                } else if needs_change || visit == Visit::Everything {
                    pass.refusals.add(self.change_directory(path, entry.stat).await?);
                }
            }
            let mut files = stream::iter(files).buffer_unordered(CHANGES_AT_ONCE);
            while let Some(refused) = files.next().await {
                pass.refusals.add(refused?);
            }
            after = page.next;
            if after.is_none() {
                return Ok(pass);
            }
        }
    }

    /// Changes all that is under a subdirectory, and then the subdirectory itself.
    fn change_directory(&self, path: Path, stat: Stat) -> BoxFuture<'_, Result<Refusals>> {
        Box::pin(async move {
            let needs_change = self.change_for(&stat).is_some();
            let mut refusals = match self.change_below(&path, Visit::Everything).await {
                // An earlier run has finished this directory, and shut the caller out of it.
                Err(Error::Denied(_))
                    if !needs_change && self.new.read.as_ref() == Some(&stat.acl.read) =>
                {
                    Refusals::default()
                }
                Err(Error::Denied(why)) => Refusals::one(why),
                result => result?,
            };
            if needs_change && refusals.count == 0 {
                refusals.add(self.change_node(path.clone(), stat).await?);
                refusals.add(self.change_new_children(&path).await?);
            }
            Ok(refusals)
        })
    }

    async fn change_node(&self, path: Path, stat: Stat) -> Result<Refusals> {
        let Some(names) = self.change_for(&stat) else { return Ok(Refusals::default()) };
        match self.tree.set(&path, stat.instance, names).await {
            // If the node has been deleted, any new node of that name is in the next listing.
            Ok(_) | Err(Error::InvalidHandle(_) | Error::NotFound(_)) => Ok(Refusals::default()),
            Err(Error::Denied(why)) => Ok(Refusals::one(why)),
            Err(error) => Err(error),
        }
    }

    /// The names that a descendant must be given, if any.
    fn change_for(&self, node: &Stat) -> Option<v1::AclChange> {
        let was_never_set = node.acl_generation == node.instance;
        let name_for = |own: &str, old: &str, new: &Option<String>| {
            let new = new.as_deref()?;
            // A node with no name in a directory that has one was left open on purpose only if
            // somebody has set its names. Giving a directory its own name again closes even those.
            let was_left_behind = own.is_empty() && (was_never_set || old == new);
            (own != new && (own == old || was_left_behind)).then(|| new.to_owned())
        };
        let names = v1::AclChange {
            read: name_for(&node.acl.read, &self.old.read, &self.new.read),
            write: name_for(&node.acl.write, &self.old.write, &self.new.write),
            change: name_for(&node.acl.change, &self.old.change, &self.new.change),
        };
        (names != v1::AclChange::default()).then_some(names)
    }
}
