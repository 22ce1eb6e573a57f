//! Compares a tree with the listings of a cell, and works out the calls that make them equal. This
//! module does no I/O.
//!
//! A directory's transaction requires each of its files to be as it was listed, even those that it
//! does not change. So of two pushes at once, the later one leaves all its files as its tree has
//! them. It cannot know of a file that the other has just added, and so does not delete that one.

use std::collections::BTreeMap;

use bytes::Bytes;
use rimlock_partition_map::{ACL_DIRECTORY, Path};
use rimlock_proto::{acl_file, limits::MAX_TRANSACT_CALL_BYTES, v1::StepKind};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    folder::{is_reserved, split},
    listing::Listing,
    outcome::{Action, Difference, Problem},
    value::Tree,
};
use crate::{Entry, MAX_TRANSACTION_BYTES, MAX_TRANSACTION_STEPS, Stat, Step};

/// A step takes no more of a request than this, besides its name and contents.
const STEP_OVERHEAD_BYTES: usize = 32;
/// A request takes no more than this besides its steps, for its path, ids and sequencer.
const REQUEST_OVERHEAD_BYTES: usize = 64 * 1024;

/// When a directory's work is done. The stages run in this order, and the work of one stage may be
/// done in any order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// Deletes the directories whose names files need. The number is minus the depth.
    MakeRoom(isize),
    /// Writes the directories of this depth.
    Write(isize),
    /// Deletes the directories that the tree lacks, last of all. The number is minus the depth.
    Delete(isize),
}

/// All that is done to one directory, in the order of the fields.
#[derive(Debug)]
pub(super) struct Work {
    pub directory: Path,
    pub creates: bool,
    pub transactions: Vec<Transaction>,
    pub deletes: bool,
    /// The differences that creating or deleting the directory mends.
    pub difference: Option<Difference>,
}

#[derive(Debug, Default)]
pub(super) struct Transaction {
    pub steps: Vec<Step>,
    pub differences: Vec<Difference>,
    /// The bytes of the steps' contents.
    pub bytes: usize,
    request_bytes: usize,
}

impl Transaction {
    fn has_room_for(&self, steps: usize, names_bytes: usize, contents_bytes: usize) -> bool {
        let added = steps * STEP_OVERHEAD_BYTES + names_bytes + contents_bytes;
        self.steps.len() + steps <= MAX_TRANSACTION_STEPS
            && self.bytes + contents_bytes <= MAX_TRANSACTION_BYTES
            && self.request_bytes + added + REQUEST_OVERHEAD_BYTES <= MAX_TRANSACT_CALL_BYTES
    }
}

impl Work {
    fn new(directory: &Path) -> Self {
        let directory = directory.clone();
        Self {
            directory,
            creates: false,
            transactions: Vec::new(),
            deletes: false,
            difference: None,
        }
    }

    /// Adds a put of `contents`, or a deletion, of the file at `path`, which was listed with `stat`.
    fn add(&mut self, path: &Path, stat: Option<&Stat>, contents: Option<&Bytes>) {
        let (kind, action) = match (stat, contents) {
            (_, None) => (StepKind::Delete, Action::Delete),
            (None, _) => (StepKind::Put, Action::Create),
            (Some(_), _) => (StepKind::Put, Action::Update),
        };
        let contents = contents.cloned().unwrap_or_default();
        let name_bytes = path.name().len();
        if !self
            .transactions
            .last()
            .is_some_and(|it| it.has_room_for(1, name_bytes, contents.len()))
        {
            self.transactions.push(Transaction::default());
        }
        let transaction = self.transactions.last_mut().expect("there is one by now");
        transaction.bytes += contents.len();
        transaction.request_bytes += STEP_OVERHEAD_BYTES + name_bytes + contents.len();
        let step = Step::new(path.as_str(), kind, contents);
        transaction.steps.push(match stat {
            Some(stat) => step.if_generation(stat.content_generation),
            None => step.if_absent(),
        });
        transaction.differences.push(Difference {
            path: path.to_string(),
            action,
            is_directory: false,
        });
    }

    /// Makes the directory's only transaction depend on the `unchanged` files, if they all fit.
    fn check(&mut self, unchanged: &[(Path, &Stat)]) {
        let names_bytes = unchanged.iter().map(|(path, _)| path.name().len()).sum();
        if let [only] = &mut self.transactions[..]
            && only.has_room_for(unchanged.len(), names_bytes, 0)
        {
            for (path, stat) in unchanged {
                only.steps.push(Step::check(path.as_str()).if_generation(stat.content_generation));
            }
        }
    }

    pub fn differences(&self) -> impl Iterator<Item = &Difference> {
        self.difference.iter().chain(self.transactions.iter().flat_map(|it| &it.differences))
    }
}

#[derive(Debug, Default)]
pub(super) struct Plan {
    pub stages: BTreeMap<Stage, Vec<Work>>,
    /// The nodes that the tree lacks, and that stay because a session is using them.
    pub kept: Vec<String>,
    pub problems: Vec<Problem>,
    /// For each write ACL that the changes need, a node whose change needs it.
    pub write_acls: BTreeMap<String, Path>,
}

/// A node's path in the tree, its name and its contents.
type Child<'a> = (&'a str, &'a str, Option<&'a Bytes>);

/// What a plan is made from.
pub(super) struct Planner<'a> {
    /// The tree's nodes by their directories.
    children: BTreeMap<&'a str, Vec<Child<'a>>>,
    listings: &'a BTreeMap<Path, Listing>,
    /// Whether what the tree lacks is deleted.
    deletes: bool,
    plan: Plan,
}

impl<'a> Planner<'a> {
    /// Plans to make `root` equal to `tree`. `listings` has the directories that exist, and
    /// `root_acl` is the write ACL that `root` has or would inherit.
    pub fn plan(
        tree: &'a Tree,
        root: &Path,
        root_acl: &str,
        listings: &'a BTreeMap<Path, Listing>,
        deletes: bool,
    ) -> Plan {
        let mut children = BTreeMap::<_, Vec<_>>::new();
        for (path, contents) in tree.iter() {
            let (directory, name) = split(path);
            children.entry(directory).or_default().push((path, name, contents));
        }
        let mut planner = Self { children, listings, deletes, plan: Plan::default() };
        planner.write_directory("", root, root_acl, 0);
        planner.plan
    }

    /// Plans the directory that is `relative` in the tree and `directory` in the cell.
    fn write_directory(&mut self, relative: &str, directory: &Path, write_acl: &str, depth: isize) {
        let listing = self.listings.get(directory);
        let mut work = Work::new(directory);
        if listing.is_none() {
            work.creates = true;
            work.difference = Some(directory_difference(directory, Action::Create));
        }
        let listed = listing.into_iter().flat_map(|listing| &listing.entries);
        let mut unmatched = BTreeMap::from_iter(listed.map(|(name, entry)| (name.as_str(), entry)));
        let mut unchanged = Vec::new();
        for (relative, name, contents) in self.children.remove(relative).unwrap_or_default() {
            let path = match directory.child(name) {
                Ok(path) => path,
                Err(error) => {
                    self.plan.problems.push(Problem::new(relative, error.reason()));
                    continue;
                }
            };
            let mut stat = unmatched.remove(name).map(|entry| &entry.stat);
            if let Some(other) = stat.take_if(|stat| stat.is_directory() != contents.is_none()) {
                self.make_room(&mut work, &path, other, depth);
            }
            if let Some((stat, contents)) = stat.zip(contents)
                && stat.size == contents.len() as u64
                && stat.checksum == xxh3_64(contents)
                && !stat.ephemeral
            {
                unchanged.push((path, stat));
                continue;
            }
            let acl = stat.map_or(write_acl, |stat| &stat.acl.write);
            if stat.is_some_and(|stat| stat.ephemeral && !stat.is_directory()) {
                self.refuse(&path, "it is ephemeral in the cell, and would go with its session");
            } else if let Some(contents) = contents {
                self.write_file(&mut work, &path, stat, contents, acl);
            } else {
                if stat.is_none() {
                    self.need(acl, &path);
                }
                self.write_directory(relative, &path, acl, depth + 1);
            }
        }
        if self.deletes {
            self.delete_entries(&mut work, unmatched.into_values(), depth, Stage::Delete);
        }
        work.check(&unchanged);
        if work.creates || !work.transactions.is_empty() {
            self.plan.stages.entry(Stage::Write(depth)).or_default().push(work);
        }
    }

    fn write_file(
        &mut self,
        work: &mut Work,
        path: &Path,
        stat: Option<&Stat>,
        contents: &Bytes,
        acl: &str,
    ) {
        if work.directory.as_str() == ACL_DIRECTORY
            && let Err(refusal) = acl_file::check(path.as_str(), contents)
        {
            self.refuse(path, &refusal.message);
        }
        self.need(acl, path);
        work.add(path, stat, Some(contents));
    }

    /// Deletes the node at `path`, since the tree has one of the other kind there.
    fn make_room(&mut self, work: &mut Work, path: &Path, stat: &Stat, depth: isize) {
        let kind = if stat.is_directory() { "a directory" } else { "a file" };
        if !self.deletes {
            self.refuse(
                path,
                &format!("it is {kind} in the cell, which only a push that deletes replaces"),
            );
        } else if !self.delete_node(work, path, stat, depth, Stage::MakeRoom) {
            self.refuse(path, &format!("it is {kind} in the cell, and is in use"));
        }
    }

    /// Deletes the `entries` of the directory of `work`. Returns whether they can all go.
    fn delete_entries<'e>(
        &mut self,
        work: &mut Work,
        entries: impl Iterator<Item = &'e Entry>,
        depth: isize,
        stage: fn(isize) -> Stage,
    ) -> bool {
        let mut can_all_go = true;
        for Entry { name, stat, .. } in entries {
            let path = work.directory.child(name).ok().filter(|_| !is_reserved(name));
            can_all_go &=
                path.is_some_and(|path| self.delete_node(work, &path, stat, depth, stage));
        }
        can_all_go
    }

    /// Deletes a child of the directory of `parent`, and all under it. Returns whether it can go.
    fn delete_node(
        &mut self,
        parent: &mut Work,
        path: &Path,
        stat: &Stat,
        depth: isize,
        stage: fn(isize) -> Stage,
    ) -> bool {
        if stat.ephemeral || stat.lock.is_some() {
            self.plan.kept.push(path.to_string());
            return false;
        }
        if !stat.is_directory() {
            self.need(&stat.acl.write, path);
            parent.add(path, Some(stat), None);
            return true;
        }
        let mut work = Work::new(path);
        let entries = self.listings.get(path).into_iter().flat_map(|it| it.entries.values());
        let can_go = self.delete_entries(&mut work, entries, depth + 1, stage);
        if can_go {
            self.need(&stat.acl.write, path);
            work.deletes = true;
            work.difference = Some(directory_difference(path, Action::Delete));
        }
        self.plan.stages.entry(stage(-depth)).or_default().push(work);
        can_go
    }

    fn need(&mut self, acl: &str, path: &Path) {
        // With no name anybody may write, except that the ACL files are then only for admins.
        let is_for_admins = path
            .as_str()
            .strip_prefix(ACL_DIRECTORY)
            .is_some_and(|rest| rest.is_empty() || (rest.starts_with('/') && acl.is_empty()));
        let name = if is_for_admins { ACL_DIRECTORY } else { acl };
        if !name.is_empty() && !self.plan.write_acls.contains_key(name) {
            self.plan.write_acls.insert(name.to_owned(), path.clone());
        }
    }

    fn refuse(&mut self, path: &Path, why: &str) {
        self.plan.problems.push(Problem::new(path, why));
    }
}

fn directory_difference(path: &Path, action: Action) -> Difference {
    Difference { path: path.to_string(), action, is_directory: true }
}
