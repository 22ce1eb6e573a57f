//! Makes a directory in the cell equal to a tree. `push_plan.rs` works out the calls.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use rimlock_carrier::Detail;
use rimlock_partition_map::Path;
use rimlock_proto::{Request, v1::MakeDirectoryRequest};
use rimlock_transport::Backoff;
use tokio::sync::Semaphore;

use super::{
    folder::is_reserved,
    listing::{Listing, relative, walk},
    outcome::{Difference, Problem, TreeError, list},
    push_plan::{Plan, Planner, Work},
    value::Tree,
};
use crate::{
    Client, DeleteOptions, Error, Result, Sequencer, Step, TransactOptions,
    arguments::{fenced_by, parse_path},
};

/// The most directories that are written at once.
const DIRECTORIES_AT_ONCE: usize = 64;
/// The most contents that are on their way at once, which is a few of the largest transactions.
const BYTES_AT_ONCE: usize = 8 * 1024 * 1024;
/// How many plans a push makes while others keep changing the same directories.
const MAX_PLANS: usize = 8;

/// The options of [`Push::plan`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PushOptions {
    delete: bool,
    sequencer: Option<Sequencer>,
}

impl PushOptions {
    /// Returns the defaults: nothing is deleted, and the push depends on no lock.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether the nodes that the tree lacks are deleted. Those that are ephemeral or locked
    /// are [kept](Push::kept) either way.
    pub fn delete(self, delete: bool) -> Self {
        Self { delete, ..self }
    }

    /// Makes each change only while the hold that `sequencer` names still stands.
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }
}

/// The changes that make a directory in the cell equal to a [`Tree`].
///
/// Only what differs is written, and each directory's files are changed by one transaction unless
/// they are [too many](Self::split_directories). Files count as equal if their sizes and
/// [checksums](crate::Stat::checksum) are.
#[derive(Debug)]
#[must_use = "nothing is changed until the push is applied"]
pub struct Push<'a> {
    client: Client,
    tree: &'a Tree,
    root: Path,
    options: PushOptions,
    plan: Plan,
}

impl<'a> Push<'a> {
    /// Compares `tree` with the directory at `path`, which need not exist. This changes nothing. It
    /// fails with [`TreeError::Problems`] if anything cannot be stored, and names all of that.
    pub async fn plan(
        client: &Client,
        tree: &'a Tree,
        path: &str,
        options: PushOptions,
    ) -> Result<Self, TreeError> {
        let client = client.uncached();
        let mut push =
            Self { client, tree, root: parse_path(path)?, options, plan: Plan::default() };
        push.make_plan().await?;
        Ok(push)
    }

    /// Returns what the push will change, in order of the paths.
    pub fn differences(&self) -> Vec<Difference> {
        let mut differences = Vec::from_iter(self.work().flat_map(Work::differences).cloned());
        differences.sort();
        differences
    }

    /// Returns each directory whose changes do not fit in one transaction, with how many they take.
    /// A reader may see such a directory between two of them.
    pub fn split_directories(&self) -> impl Iterator<Item = (&str, usize)> {
        let split = self.work().filter(|work| work.transactions.len() > 1);
        split.map(|work| (work.directory.as_str(), work.transactions.len()))
    }

    /// Returns the nodes that would be deleted, but stay because they are ephemeral or locked.
    pub fn kept(&self) -> &[String] {
        &self.plan.kept
    }

    /// Makes the changes, and returns those that it has made. `progress` is told how many are done,
    /// and out of how many.
    ///
    /// If somebody else has changed a directory since the plan, the rest is planned again. An error
    /// after the first change is [`TreeError::Unfinished`].
    pub async fn apply(
        mut self,
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Vec<Difference>, TreeError> {
        let mut done = Vec::new();
        let mut backoff = Backoff::default();
        let mut plans = 1;
        let error = loop {
            match self.run_plan(&mut done, &mut progress).await {
                Ok(()) => {
                    done.sort();
                    return Ok(done);
                }
                Err(error) if is_conflict(&error) && plans < MAX_PLANS => {}
                Err(error) => break error,
            }
            plans += 1;
            let env = self.client.router().env();
            env.clock.sleep(backoff.next(env)).await;
            match self.make_plan().await {
                Ok(()) => {}
                Err(TreeError::Cell(error)) => break error,
                Err(TreeError::Problems(problems)) if !done.is_empty() => {
                    let is_denied = problems.iter().all(|problem| problem.is_denied);
                    break if is_denied { Error::Denied } else { Error::Invalid }(list(&problems));
                }
                Err(error) => return Err(error),
            }
        };
        Err(match done.len() {
            0 => TreeError::Cell(error),
            done => TreeError::Unfinished { done, cause: error },
        })
    }

    fn work(&self) -> impl Iterator<Item = &Work> {
        self.plan.stages.values().flatten()
    }

    async fn make_plan(&mut self) -> Result<(), TreeError> {
        let Self { client, tree, root, options, .. } = &*self;
        if let Some(sequencer) = &options.sequencer
            && !client.check_sequencer(sequencer).await?
        {
            return Err(Error::StaleSequencer(format!("the sequencer {sequencer} is stale")).into());
        }
        let mut problems = tree.problems.clone();
        let mut listings = BTreeMap::new();
        let is_wanted = |directory: &Path| {
            let is_in_tree = tree.nodes.contains_key(relative(root, directory));
            is_in_tree || (options.delete && !is_reserved(directory.name()))
        };
        walk(client, root, Detail::Stat, is_wanted, |directory, listing| {
            let listing = listing.unwrap_or_else(|why| {
                problems.push(Problem::denied(&directory, why));
                Listing::default()
            });
            listings.insert(directory, listing);
            Ok(())
        })
        .await?;
        let root_acl = self.write_acl_of_root().await?;
        let mut plan = Planner::plan(tree, root, &root_acl, &listings, options.delete);
        problems.append(&mut plan.problems);
        for path in plan.write_acls.values() {
            problems.extend(self.check_right(path).await?);
        }
        TreeError::check(problems)?;
        self.plan = plan;
        Ok(())
    }

    /// The write ACL of the root, or of the nearest directory above it if the root is missing.
    async fn write_acl_of_root(&self) -> Result<String> {
        for path in std::iter::successors(Some(self.root.clone()), Path::parent) {
            match self.client.stat(path.as_str()).await {
                Ok(stat) if stat.is_directory() => return Ok(stat.acl.write),
                Ok(_) => return Err(Error::not_a_directory(&path)),
                Err(Error::NotFound(_)) => {}
                Err(Error::Denied(_)) => break,
                Err(error) => return Err(error),
            }
        }
        Ok(String::new())
    }

    /// Finds out whether the caller may change or create the node at `path`, and changes nothing.
    async fn check_right(&self, path: &Path) -> Result<Option<Problem>> {
        // A node under a missing directory has the ACL that the topmost missing one will inherit.
        let mut probed = path.clone();
        while let Some(parent) = probed.parent()
            && matches!(self.client.stat(parent.as_str()).await, Err(Error::NotFound(_)))
        {
            probed = parent;
        }
        // No file has generation 0, so this always fails. The ACLs are checked before that.
        let steps = [Step::put(probed.as_str(), ""), Step::check(probed.as_str()).if_generation(0)];
        let Err(failed) =
            self.client.transact_with(steps, TransactOptions::new().parents(false)).await
        else {
            return Err(Error::OutcomeUnknown(format!("{probed} has generation 0")));
        };
        match failed.error {
            Error::Denied(why) if failed.step == Some(0) => {
                Ok(Some(Problem::denied(path, why.trim_start_matches("step 1: "))))
            }
            _ if failed.step.is_some() => Ok(None),
            Error::OutcomeUnknown(why) => Err(Error::Unavailable(why)),
            error => Err(error),
        }
    }

    /// Carries out the plan, and adds what has changed to `done`. After an error, the work that is
    /// under way is still awaited, so that `done` is complete.
    async fn run_plan(
        &self,
        done: &mut Vec<Difference>,
        progress: &mut impl FnMut(usize, usize),
    ) -> Result<()> {
        let total = done.len() + self.work().flat_map(Work::differences).count();
        let record = Mutex::new(|differences: &[Difference]| {
            done.extend_from_slice(differences);
            progress(done.len(), total);
        });
        let room = Semaphore::new(BYTES_AT_ONCE);
        for stage in self.plan.stages.values() {
            let mut waiting = stage.iter();
            let mut running = FuturesUnordered::new();
            let mut result = Ok(());
            loop {
                while result.is_ok()
                    && running.len() < DIRECTORIES_AT_ONCE
                    && let Some(work) = waiting.next()
                {
                    running.push(self.run_work(work, &room, &record));
                }
                match running.next().await {
                    // No other error may hide that a change may have happened.
                    Some(Err(error @ Error::OutcomeUnknown(_))) => result = Err(error),
                    // A conflict is mended by another plan, so any other error counts for more.
                    Some(Err(error)) if result.as_ref().err().is_none_or(is_conflict) => {
                        result = Err(error)
                    }
                    Some(_) => {}
                    None => break,
                }
            }
            result?;
        }
        Ok(())
    }

    async fn run_work(
        &self,
        work: &Work,
        room: &Semaphore,
        record: &Mutex<impl FnMut(&[Difference])>,
    ) -> Result<()> {
        let client = &self.client;
        let sequencer = self.options.sequencer.clone();
        if work.creates {
            if work.directory == self.root
                && let Some(parent) = self.root.parent()
                && !client.exists(parent.as_str()).await.unwrap_or(true)
            {
                client.mkdir_all(parent.as_str()).await?;
            }
            let context = fenced_by(sequencer.as_ref());
            let make =
                Request::MakeDirectory(MakeDirectoryRequest { context, ..Default::default() });
            client.session()?.change(&work.directory, make, client.limit()).await?;
            record.lock()(work.difference.as_slice());
        }
        for transaction in &work.transactions {
            let _room = room.acquire_many(transaction.bytes as u32).await;
            let options = TransactOptions { parents: false, sequencer: sequencer.clone() };
            client.transact_with(transaction.steps.clone(), options).await?;
            record.lock()(&transaction.differences);
        }
        if work.deletes {
            let options = DeleteOptions { if_generation: None, sequencer };
            client.delete_with(work.directory.as_str(), options).await?;
            record.lock()(work.difference.as_slice());
        }
        Ok(())
    }
}

/// Whether `error` shows that the cell is no longer as it was listed.
fn is_conflict(error: &Error) -> bool {
    use Error::{Exists, NotEmpty, NotFound, WrongGeneration, WrongKind};
    matches!(error, WrongGeneration(_) | Exists(_) | NotFound(_) | NotEmpty(_) | WrongKind(_))
}
