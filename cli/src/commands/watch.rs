//! `watch` and `leader`.

use std::collections::BTreeSet;

use clap::Args;
use rimlock_client::{
    Client, Error, EventKind, Stat,
    recipes::{self, Election},
};
use rimlock_partition_map::Path;
use serde_json::{Value, json};

use super::{files::print_contents, mirror::Mirror, tree::child};
use crate::{
    common::{Common, ride_out},
    exit::{Failure, NOT_FOUND, Result},
    output::{escape, leader_note, print_line, stat_json, with_value},
};

#[derive(Args, Debug)]
pub struct Watch {
    /// A file or a directory, which need not exist yet
    path: Path,
    #[command(flatten)]
    mirror: Mirror,
    #[command(flatten)]
    common: Common,
}

/// Why one stretch of watching ended.
enum Break {
    Cell(Error),
    Output(Failure),
}

impl From<Error> for Break {
    fn from(error: Error) -> Self {
        Self::Cell(error)
    }
}

impl Watch {
    pub async fn run(self) -> Result {
        match self.mirror.target(&self.path)? {
            Some(target) => {
                self.common.run_patiently(async |client| target.follow(client).await).await
            }
            None => {
                self.common.run_patiently(async |client| self.print_for_ever(client).await).await
            }
        }
    }

    async fn print_for_ever(&self, client: &Client) -> Result {
        let (mut client, mut children) = (client.clone(), BTreeSet::new());
        loop {
            match self.print_events(&client, &mut children).await {
                Break::Cell(error) => ride_out(&mut client, error).await?,
                Break::Output(failure) => return Err(failure),
            }
        }
    }

    /// Prints the state and then the events. `children` are those that the reader believes in.
    async fn print_events(&self, client: &Client, children: &mut BTreeSet<String>) -> Break {
        let path = self.path.as_str();
        let Err::<std::convert::Infallible, _>(end) = async {
            let mut watch = client.watch(path).await?;
            let present: BTreeSet<_> = watch.children().map(|name| child(path, name)).collect();
            for gone in children.extract_if(.., |known| !present.contains(known)) {
                self.print("child_removed", &gone, None, None).await?;
            }
            let state = if watch.stat().is_some() { "current" } else { "absent" };
            self.print_with_contents(client, state, path, watch.stat()).await?;
            if !present.is_empty() {
                self.print_children(client, children, &present).await?;
            }
            loop {
                let event = watch.next().await?;
                let (name, stat) = (name_of(event.kind), event.stat.as_ref());
                match event.kind {
                    EventKind::ChildAdded => drop(children.insert(event.path.clone())),
                    EventKind::ChildRemoved if !children.remove(&event.path) => continue,
                    _ => {}
                }
                if brings_contents(event.kind) {
                    self.print_with_contents(client, name, &event.path, stat).await?;
                } else {
                    self.print(name, &event.path, stat, None).await?;
                }
            }
        }
        .await;
        end
    }

    async fn print_children(
        &self,
        client: &Client,
        children: &mut BTreeSet<String>,
        present: &BTreeSet<String>,
    ) -> Result<(), Break> {
        children.extend(present.iter().cloned());
        let entries = match client.list_with_contents(self.path.as_str()).await {
            Err(Error::NotFound(_) | Error::WrongKind(_)) => Vec::new(),
            entries => entries?,
        };
        for entry in entries {
            // A newer child has an event to come.
            let path = child(self.path.as_str(), &entry.name);
            if present.contains(&path) {
                self.print("current", &path, Some(&entry.stat), entry.contents.as_deref()).await?;
            }
        }
        Ok(())
    }

    /// The contents are read after the event, so they may be those of a later one.
    async fn print_with_contents(
        &self,
        client: &Client,
        event: &str,
        path: &str,
        stat: Option<&Stat>,
    ) -> Result<(), Break> {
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
    ) -> Result<(), Break> {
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
        print_line(line).await.map_err(Break::Output)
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
    /// Print a line for each change, for ever. It is empty while there is no leader
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    common: Common,
}

impl Leader {
    pub async fn run(self) -> Result {
        match self.watch {
            true => self.common.run_patiently(async |client| self.follow(client).await).await,
            false => self.common.run(async |client| self.print(client).await).await,
        }
    }

    async fn follow(&self, client: &Client) -> Result {
        let mut client = client.clone();
        let mut live = loop {
            match Election::new(&client, self.path.as_str()).observe().await {
                Ok(live) => break live,
                Err(error) => ride_out(&mut client, error).await?,
            }
        };
        let mut leader = live.take();
        loop {
            print_line(match (self.common.json, &leader) {
                (true, _) => leader_json(leader.as_ref()).to_string(),
                (false, Some(leader)) => escape(&leader.value),
                (false, None) => String::new(),
            })
            .await?;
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
        let term =
            json!({"generation": sequencer.generation(), "sequencer": sequencer.to_string()});
        with_value(term, Some(value))
    })
}
