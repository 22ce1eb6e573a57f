//! `watch`, which prints a node's state and then its events, and `leader`, which prints what an
//! election's winner has published.

use std::{collections::BTreeSet, convert::Infallible};

use clap::Args;
use rimlock_client::{
    Client, Error, EventKind, Stat,
    recipes::{self, Election},
    tree::{TreeChange, TreeChangeKind, TreeWatch},
};
use rimlock_partition_map::Path;
use serde_json::{Value, json};

use super::{mirror::MirrorOptions, mirror_tree::TreeMirror, tree::child_path};
use crate::{
    common::{Common, prepare_retry},
    escape::escape,
    exit::{Failure, NOT_FOUND, Result},
    output::{leader_note, print, print_contents, print_line, stat_json, with_value},
};

#[derive(Args, Debug)]
pub struct Watch {
    /// A file or a directory, which need not exist yet
    path: Path,
    /// Follow the directory and all that is under it
    #[arg(short = 'R', long)]
    recursive: bool,
    /// With -R and --output, also delete the folder's files that did not come from the tree
    #[arg(long, requires_all = ["recursive", "output"])]
    delete: bool,
    #[command(flatten)]
    mirror: MirrorOptions,
    #[command(flatten)]
    common: Common,
}

/// Why the printing of events has stopped.
enum Interruption {
    /// A call to the cell failed, and watching may be tried again.
    Cell(Error),
    /// Standard output cannot be written, which ends the command.
    Output(Failure),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self::Cell(error)
    }
}

impl Watch {
    pub async fn run(self) -> Result {
        if self.recursive {
            let mirror = TreeMirror::open(&self.mirror, &self.path, self.delete)?;
            let follow = async |client: &Client| match mirror {
                Some(mirror) => mirror.follow(client).await,
                None => self.print_tree(client).await,
            };
            return self.common.run_when_up(follow).await;
        }
        match self.mirror.open(&self.path)? {
            Some(mirror) => {
                self.common.run_when_up(async |client| mirror.follow(client).await).await
            }
            None => self.common.run_when_up(async |client| self.print_for_ever(client).await).await,
        }
    }

    /// Prints every node of the tree, and then the changes.
    async fn print_tree(&self, client: &Client) -> Result {
        let root = self.path.as_str();
        let mut watch = TreeWatch::new(client, root)?;
        let mut is_first = true;
        loop {
            let changes = watch.next().await?;
            let mut text = String::new();
            if changes.is_empty() {
                text += &self.line("absent", root, None, None);
            }
            for TreeChange { kind, path, stat, contents, is_denied, .. } in &changes {
                let event = match (kind, path == root) {
                    _ if *is_denied => "denied",
                    _ if is_first => "current",
                    (TreeChangeKind::Added, true) => "created",
                    (TreeChangeKind::Removed, true) => "deleted",
                    (TreeChangeKind::Added, false) => "child_added",
                    (TreeChangeKind::Removed, false) => "child_removed",
                    _ => "child_changed",
                };
                text += &self.line(event, path, stat.as_ref(), contents.as_deref());
            }
            print(text).await?;
            is_first = false;
        }
    }

    async fn print_for_ever(&self, client: &Client) -> Result {
        let mut client = client.clone();
        let mut children = BTreeSet::new();
        loop {
            let Err(interruption) = self.print_events(&client, &mut children).await;
            match interruption {
                Interruption::Cell(error) => prepare_retry(&mut client, error).await?,
                Interruption::Output(failure) => return Err(failure),
            }
        }
    }

    /// Prints the node's state and then its events, until something fails.
    ///
    /// `children` has the paths of the children that the reader has been told exist. The set
    /// outlasts a session, so that a new watch can report the children that were removed meanwhile.
    async fn print_events(
        &self,
        client: &Client,
        children: &mut BTreeSet<String>,
    ) -> Result<Infallible, Interruption> {
        let path = self.path.as_str();
        let mut watch = client.watch(path).await?;
        let present: BTreeSet<_> = watch.children().map(|name| child_path(path, name)).collect();
        for gone in children.extract_if(.., |known| !present.contains(known)) {
            self.print("child_removed", &gone, None, None).await?;
        }
        let state = if watch.stat().is_some() { "current" } else { "absent" };
        self.print_with_contents(client, state, path, watch.stat()).await?;
        if !present.is_empty() {
            children.extend(present.iter().cloned());
            self.print_children(client, &present).await?;
        }
        loop {
            let event = watch.next().await?;
            if event.kind == EventKind::ChildAdded {
                children.insert(event.path.clone());
            }
            if event.kind == EventKind::ChildRemoved && !children.remove(&event.path) {
                continue;
            }
            let name = name_of(event.kind);
            let stat = event.stat.as_ref();
            if brings_contents(event.kind) {
                self.print_with_contents(client, name, &event.path, stat).await?;
            } else {
                self.print(name, &event.path, stat, None).await?;
            }
        }
    }

    /// Prints a `current` line for each child that was `present` when the watch began.
    async fn print_children(
        &self,
        client: &Client,
        present: &BTreeSet<String>,
    ) -> Result<(), Interruption> {
        let entries = match client.list_with_contents(self.path.as_str()).await {
            Err(Error::NotFound(_) | Error::WrongKind(_)) => Vec::new(),
            entries => entries?,
        };
        for entry in entries {
            // A child that is newer than the watch is skipped, because its event is still to come.
            let path = child_path(self.path.as_str(), &entry.name);
            if present.contains(&path) {
                self.print("current", &path, Some(&entry.stat), entry.contents.as_deref()).await?;
            }
        }
        Ok(())
    }

    /// Prints an event together with the file's contents, if those can be read. The contents are
    /// read after the event, so they may come from a later change.
    async fn print_with_contents(
        &self,
        client: &Client,
        event: &str,
        path: &str,
        stat: Option<&Stat>,
    ) -> Result<(), Interruption> {
        if stat.is_some_and(|stat| !stat.is_directory()) {
            match client.get(path).await {
                Ok(file) => {
                    return self.print(event, path, Some(&file.stat), Some(&file.contents)).await;
                }
                Err(Error::NotFound(_) | Error::WrongKind(_) | Error::Denied(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        self.print(event, path, stat, None).await
    }

    async fn print(
        &self,
        event: &str,
        path: &str,
        stat: Option<&Stat>,
        contents: Option<&[u8]>,
    ) -> Result<(), Interruption> {
        print(self.line(event, path, stat, contents)).await.map_err(Interruption::Output)
    }

    fn line(
        &self,
        event: &str,
        path: &str,
        stat: Option<&Stat>,
        contents: Option<&[u8]>,
    ) -> String {
        let line = if self.common.json {
            let mut line = stat.map_or(json!({"path": path}), |stat| stat_json(path, stat));
            line["event"] = event.into();
            with_value(line, contents).to_string()
        } else {
            match (contents.map(escape), stat.map_or("", leader_note)) {
                (None, "") => format!("{event}\t{path}"),
                (value, note) => format!("{event}\t{path}\t{}{note}", value.unwrap_or_default()),
            }
        };
        line + "\n"
    }
}

fn brings_contents(kind: EventKind) -> bool {
    use EventKind::*;
    matches!(kind, Created | ContentsChanged | ChildAdded | ChildChanged)
}

fn name_of(kind: EventKind) -> &'static str {
    match kind {
        EventKind::Created => "created",
        EventKind::Deleted => "deleted",
        EventKind::ContentsChanged => "contents_changed",
        EventKind::AclChanged => "acl_changed",
        EventKind::ChildAdded => "child_added",
        EventKind::ChildRemoved => "child_removed",
        EventKind::ChildChanged => "child_changed",
        EventKind::LockAcquired => "lock_acquired",
        EventKind::LockReleased => "lock_released",
        EventKind::ConflictingLockRequest => "conflicting_lock_request",
        EventKind::FailedOver => "failed_over",
        EventKind::Jeopardy => "jeopardy",
        EventKind::Safe => "safe",
        EventKind::Expired => "expired",
        _ => "other",
    }
}

#[derive(Args, Debug)]
pub struct Leader {
    /// The file that `elect` was given
    path: Path,
    /// Print a line for each change, for ever. The line is empty while there is no leader
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    common: Common,
}

impl Leader {
    pub async fn run(self) -> Result {
        if self.watch {
            self.common.run_when_up(async |client| self.follow(client).await).await
        } else {
            self.common.run(async |client| self.print(client).await).await
        }
    }

    async fn follow(&self, client: &Client) -> Result {
        let mut client = client.clone();
        let mut live = loop {
            match Election::new(&client, self.path.as_str()).observe().await {
                Ok(live) => break live,
                Err(error) => prepare_retry(&mut client, error).await?,
            }
        };
        let mut leader = live.take();
        loop {
            let line = if self.common.json {
                leader_json(leader.as_ref()).to_string()
            } else {
                leader.as_ref().map_or(String::new(), |leader| escape(&leader.value))
            };
            print_line(line).await?;
            leader = live.changed().await?;
        }
    }

    async fn print(&self, client: &Client) -> Result {
        let leader = Election::new(client, self.path.as_str()).leader().await?;
        if self.common.json {
            print_line(leader_json(leader.as_ref())).await?;
        }
        match leader {
            None => Err(Failure::new(NOT_FOUND, format!("{} has no leader", self.path))),
            Some(_) if self.common.json => Ok(()),
            Some(leader) => print_contents(&leader.value).await,
        }
    }
}

fn leader_json(leader: Option<&recipes::Leader>) -> Value {
    leader.map_or(Value::Null, |recipes::Leader { value, sequencer, .. }| {
        let object =
            json!({"generation": sequencer.generation(), "sequencer": sequencer.to_string()});
        with_value(object, Some(value))
    })
}
