//! Changing the ACL names of a node and of its descendants.
//!
//! A tree spans partitions, so it is changed one node at a time, and each directory only after all
//! that is under it. The top directory thus keeps its old names until the end, which lets a run that
//! was cut short be repeated, and lets a caller shut itself out of a tree that it has to list.

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use rimlock_carrier::Query;
use rimlock_partition_map::{ACL_DIRECTORY, Path};
use rimlock_proto::{
    Request,
    v1::{self, Context, SetAclRequest},
};

use crate::{
    Acl, AclChange, Client, Error, Page, Result, Stat,
    files::{not_found, parse, stat_of},
};

const CHANGES_AT_ONCE: usize = 64;
/// A directory is listed again until nothing new turns up, but its users may never stop creating.
const MAX_LISTINGS: usize = 3;
/// No node has this instance, since generations stay below 2^53.
const NO_INSTANCE: u64 = u64::MAX;

impl Client {
    /// Changes a node's ACL names. Each must be "" or the name of a file under `/acl`.
    ///
    /// Descendants of a directory that had its old name get the new one, unless the change is
    /// [not recursive](AclChange::recursive). So do those with no name, if their names were never
    /// set or the directory has the new name already.
    ///
    /// The nodes change one at a time, and the directory last. After an error some descendants may
    /// have changed, and the same call finishes the rest. If the caller may not list or change some
    /// of them, it fails with [`Error::Denied`] and the directory keeps its names.
    pub async fn set_acl(&self, path: &str, acl: AclChange) -> Result<Stat> {
        self.set_acl_of_tree(&parse(path)?, acl, Context::default()).await
    }

    /// `context` has the instance that the top node must be, and a sequencer for every change.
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
        let Some(old) = directory.filter(|old| [0, old.instance].contains(&context.instance))
        else {
            return tree.set(path, context.instance, names).await;
        };
        tree.check_allowed(path, names.clone()).await?;
        let walk = Walk { tree, old: old.acl, new: names.clone() };
        walk.change_below(path, Visit::Everything).await?.into_result(path)?;
        let stat = walk.tree.set(path, context.instance, names).await?;
        walk.change_latecomers(path).await.and_then(|refused| refused.into_result(path)).map_err(
            |error| {
                Error::OutcomeUnknown(format!(
                    "{path} has its new ACL names, but nodes that were created in it meanwhile may \
                     have the old ones: {error}"
                ))
            },
        )?;
        Ok(stat)
    }
}

/// The calls that a change to a tree is made of.
struct Tree {
    client: Client,
    sequencer: String,
}

impl Tree {
    async fn set(&self, path: &Path, instance: u64, names: v1::AclChange) -> Result<Stat> {
        let (session, limit) = self.client.begin()?;
        let context = Context { instance, sequencer: self.sequencer.clone(), ..Context::default() };
        let request =
            SetAclRequest { path: String::new(), context: Some(context), acl: Some(names) };
        stat_of(&session.change(path, Request::SetAcl(request), limit).await?)
    }

    /// Fails as the change to `path` would, and changes nothing. The master checks the caller and
    /// the names before the instance.
    async fn check_allowed(&self, path: &Path, names: v1::AclChange) -> Result<()> {
        match self.set(path, NO_INSTANCE, names).await {
            Ok(_) | Err(Error::InvalidHandle(_)) => Ok(()),
            Err(Error::OutcomeUnknown(why)) => Err(Error::Unavailable(why)),
            Err(error) => Err(error),
        }
    }

    /// The metadata of `path`, if it is a directory.
    async fn directory(&self, path: &Path) -> Result<Option<Stat>> {
        match self.client.read_node(path, false).await {
            Ok(node) => Ok(node.map(|node| node.stat).filter(Stat::is_directory)),
            // The names of a file can be changed without the right to read it. A file has no
            // listing, which anybody may find out.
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
        let (session, limit) = self.client.begin()?;
        let query = Query::page(directory.clone(), after.unwrap_or_default(), false);
        let page = session.read(&query, false, limit).await?.into_page().map_err(Error::of)?;
        if page.found { Ok(Page::from_wire(&page, false)) } else { Err(not_found(directory)) }
    }
}

/// Which subdirectories a listing leads into.
#[derive(Clone, Copy, PartialEq)]
enum Visit {
    Everything,
    /// Only those that still need the change. An earlier listing has led into the others.
    Unchanged,
}

/// What the caller was not allowed to do under one directory.
#[derive(Default)]
struct Refusals {
    count: usize,
    first: Option<String>,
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

/// One change of names, on its way through a tree.
struct Walk {
    tree: Tree,
    /// The names that the top directory had.
    old: Acl,
    new: v1::AclChange,
}

impl Walk {
    /// Changes what is under `directory`. It fails with [`Error::Denied`] if that cannot be listed.
    async fn change_below(&self, directory: &Path, mut visit: Visit) -> Result<Refusals> {
        for _ in 0..MAX_LISTINGS {
            let (changed, refusals) = self.change_listed(directory, visit).await?;
            if !changed || refusals.count > 0 {
                return Ok(refusals);
            }
            visit = Visit::Unchanged;
        }
        Ok(Refusals::default())
    }

    /// Changes the nodes that were created with the old names of `directory`, which has the new
    /// ones by now. A caller that has just shut itself out cannot look for them.
    async fn change_latecomers(&self, directory: &Path) -> Result<Refusals> {
        match self.change_listed(directory, Visit::Unchanged).await {
            Err(Error::Denied(_)) => Ok(Refusals::default()),
            result => Ok(result?.1),
        }
    }

    /// Goes through the listing of `directory` once. Also returns whether a child needed the change.
    async fn change_listed(&self, directory: &Path, visit: Visit) -> Result<(bool, Refusals)> {
        let mut found_any = false;
        let mut refusals = Refusals::default();
        let mut after = None;
        loop {
            let page = match self.tree.page(directory, after).await {
                Err(Error::NotFound(_)) => return Ok((found_any, refusals)),
                page => page?,
            };
            let mut files = Vec::new();
            for entry in page.entries {
                let path = directory.join(&entry.name).map_err(Error::of_path)?;
                // The ACL files inherit nothing from `/`. Whoever may write them can do anything.
                if path.as_str() == ACL_DIRECTORY {
                    continue;
                }
                let needs_change = self.change_for(&entry.stat).is_some();
                found_any |= needs_change;
                if !entry.stat.is_directory() {
                    files.extend(needs_change.then(|| self.change_node(path, entry.stat).boxed()));
                } else if needs_change || visit == Visit::Everything {
                    refusals.add(self.change_directory(path, entry.stat).await?);
                }
            }
            let mut files = stream::iter(files).buffer_unordered(CHANGES_AT_ONCE);
            while let Some(refused) = files.next().await {
                refusals.add(refused?);
            }
            after = page.next;
            if after.is_none() {
                return Ok((found_any, refusals));
            }
        }
    }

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
                refusals.add(self.change_latecomers(&path).await?);
            }
            Ok(refusals)
        })
    }

    async fn change_node(&self, path: Path, stat: Stat) -> Result<Refusals> {
        let Some(names) = self.change_for(&stat) else { return Ok(Refusals::default()) };
        match self.tree.set(&path, stat.instance, names).await {
            // It has been deleted. A successor of the same name turns up in the next listing.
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
