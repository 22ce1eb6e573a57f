//! Turns the events of a registry's directory into updates of its members, at one read for each
//! child that was created or written.
//!
//! A read may show a later state than the watch has. If the watch did not know the child, the
//! child's creation and deletion could then merge into no event, and the member would stay for
//! ever. So only a child that the watch has is taken for a member. Every later change to such a
//! child has an event.

use std::collections::BTreeMap;

use futures_util::future::try_join_all;
use rimlock_partition_map::Path;

use super::{
    child_access::ChildAccess,
    members::{Member, Update},
    support::{if_found, recover},
};
use crate::{Client, Entry, Error, Event, EventKind, Result, Stat, Watch};

/// The most children that are read at once.
const MAX_READS: usize = 32;
/// A read costs about as much as this many children in a listing.
const CHILDREN_PER_READ: usize = 8;

pub(super) struct MemberUpdates {
    /// This client bypasses the cache, so that the death of this process delays no writer.
    client: Client,
    directory: Path,
    /// This is `None` after the watch has failed, until another has started.
    watch: Option<Watch>,
    needs_listing: bool,
    /// The children whose events have yet to be acted on, each with its last event's metadata. A
    /// child stays here until it has been read, so a read that fails or is dropped loses nothing.
    changed: BTreeMap<String, Option<Stat>>,
    access: ChildAccess,
}

impl MemberUpdates {
    /// Starts watching, and returns the first update, which has all the members.
    pub async fn start(client: &Client, directory: Path) -> Result<(Self, Update)> {
        let mut updates = Self {
            client: client.uncached(),
            directory,
            watch: None,
            needs_listing: true,
            changed: BTreeMap::new(),
            access: ChildAccess::default(),
        };
        let first = updates.try_next().await?;
        // A read that gave up would start again with no back-off, and add to an overload.
        updates.client = updates.client.with_timeout(None);
        Ok((updates, first))
    }

    /// Waits for the next update, through any outage. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Result<Update> {
        loop {
            match self.try_next().await {
                Ok(update) => return Ok(update),
                Err(error) => {
                    if matches!(error, Error::Expired(_)) {
                        self.watch = None;
                    }
                    recover(&mut self.client, error).await?;
                }
            }
        }
    }

    async fn try_next(&mut self) -> Result<Update> {
        let Self { client, directory, watch, needs_listing, changed, access } = self;
        let watch = match watch {
            Some(watch) => watch,
            None => {
                *needs_listing = true;
                changed.clear();
                watch.insert(client.watch(directory.as_str()).await?.with_acls_of_children())
            }
        };
        loop {
            if watch.stat().is_some_and(|stat| !stat.is_directory()) {
                return Err(Error::not_a_directory(directory));
            }
            if *needs_listing {
                let members = list(client, directory, watch, access).await?;
                *needs_listing = false;
                changed.clear();
                return Ok(Update::Whole(members));
            }
            if !changed.is_empty() {
                let own_acl = watch.stat().map_or("", |stat| &stat.acl.read);
                changed.keys().take(MAX_READS).for_each(|name| access.remove(name));
                let samples = access.samples(|name| changed.contains_key(name));
                *needs_listing = samples.have_changed(client, directory, own_acl).await?;
                if !*needs_listing {
                    return read_changed(client, directory, changed, access).await;
                }
                continue;
            }
            note(changed, watch.next().await?);
            while let Some(event) = watch.take_event() {
                note(changed, event);
            }
            let reads = changed.values().flatten().count();
            *needs_listing = reads > MAX_READS.max(watch.child_count() / CHILDREN_PER_READ);
        }
    }
}

fn note(changed: &mut BTreeMap<String, Option<Stat>>, event: Event) {
    use EventKind::{ChildAdded, ChildChanged, ChildRemoved};
    if matches!(event.kind, ChildAdded | ChildChanged | ChildRemoved)
        && let Some((_, name)) = event.path.rsplit_once('/')
    {
        changed.insert(name.to_owned(), event.stat);
    }
}

async fn list(
    client: &Client,
    directory: &Path,
    watch: &Watch,
    access: &mut ChildAccess,
) -> Result<Vec<Member>> {
    let entries = if_found(client.list_with_contents(directory.as_str()).await)?;
    let mut entries = entries.unwrap_or_default();
    entries.retain(|entry| watch.has_child(&entry.name));
    *access = ChildAccess::default();
    entries.iter().for_each(|entry| access.insert(entry));
    Ok(entries.into_iter().filter_map(Member::of).collect())
}

/// Reads the first few of the `changed` children, and takes them out.
async fn read_changed(
    client: &Client,
    directory: &Path,
    changed: &mut BTreeMap<String, Option<Stat>>,
    access: &mut ChildAccess,
) -> Result<Update> {
    let mut reads = Vec::new();
    for (name, stat) in changed.iter().take(MAX_READS) {
        reads.push(read_child(client, directory, name, stat.as_ref()));
    }
    let mut values = Vec::new();
    for entry in try_join_all(reads).await? {
        let (name, _) = changed.pop_first().expect("each read is for a changed child");
        entry.iter().for_each(|entry| access.insert(entry));
        values.push((name, entry.and_then(Member::of).map(|member| member.value)));
    }
    Ok(Update::Partial(values))
}

/// Reads a child whose last event had `stat`. Returns `None` if the child cannot be a member,
/// whatever its ACL says.
async fn read_child(
    client: &Client,
    directory: &Path,
    name: &str,
    stat: Option<&Stat>,
) -> Result<Option<Entry>> {
    let Some(stat) = stat.filter(|stat| !stat.is_directory() && !stat.leader_gone()) else {
        return Ok(None);
    };
    let path = directory.join(name).map_err(Error::invalid_path)?;
    let (stat, contents) = match client.get(path.as_str()).await {
        Ok(file) => (file.stat, Some(file.contents)),
        Err(Error::Denied(_)) => (stat.clone(), None),
        // The child has changed again, so another event is on its way.
        Err(Error::NotFound(_) | Error::WrongKind(_)) => return Ok(None),
        Err(error) => return Err(error),
    };
    Ok(Some(Entry { name: name.to_owned(), stat, contents }))
}
