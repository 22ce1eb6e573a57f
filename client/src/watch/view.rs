//! The state that a watch last announced, and the events that lead from it to a newer state.
//!
//! Events are worked out as the difference between two states, so notices that were merged,
//! repeated or lost all come out right. Each state has a version, which rises within a partition,
//! and a state that is older than the view's is ignored.

use std::collections::{BTreeMap, VecDeque};

use rimlock_partition_map::Path;

use crate::Stat;

/// The kind of an [`Event`]. The last four kinds are about the session, and every watch gets them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EventKind {
    /// The watched node was created.
    Created,
    /// The watched node was deleted.
    Deleted,
    /// The watched file was written.
    ContentsChanged,
    /// The watched node's ACL names changed.
    AclChanged,
    /// The watched directory has a new child.
    ChildAdded,
    /// A child of the watched directory was deleted.
    ChildRemoved,
    /// A child was written, or its [leader has gone](Stat::leader_gone).
    ChildChanged,
    /// The watched node's lock went from free to held.
    LockAcquired,
    /// The watched node's lock went from held to free.
    LockReleased,
    /// Somebody has asked for the watched node's lock while it is held. A holder that is only
    /// keeping the lock for later can take this as a request to release it.
    ConflictingLockRequest,
    /// The node of the watched handle was deleted. No more events come.
    HandleInvalid,
    /// A partition has a new master. The watch has missed nothing.
    FailedOver,
    /// The session is in jeopardy, and events may be held up until it is safe again.
    Jeopardy,
    /// The session is safe again.
    Safe,
    /// The session is lost. No more events come.
    Expired,
}

/// One event of a [`Watch`](crate::Watch). An event comes after its change, so a read that follows
/// the event sees that change or a later one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// What happened.
    pub kind: EventKind,
    /// The path of the child, for an event about a child. Otherwise it is the watched path.
    pub path: String,
    /// The metadata of the node at `path` after the change. This is `None` if the node was deleted,
    /// or if the event is about the session.
    pub stat: Option<Stat>,
}

/// A child as one page of a listing showed it.
pub(super) struct ListedChild {
    pub name: String,
    pub stat: Stat,
    /// The version of the page.
    pub version: u64,
}

/// What the view keeps of a child: only what is needed to tell whether it has changed.
#[derive(Clone, Copy)]
struct Child {
    instance: u64,
    content_generation: u64,
    acl_generation: u64,
    leader_gone: bool,
    version: u64,
}

pub(super) struct View {
    pub path: Path,
    /// This is `None` while the node does not exist.
    pub node: Option<Stat>,
    node_version: u64,
    children: BTreeMap<String, Child>,
    /// The oldest version among the pages of the last listing. A name that is not among the
    /// children was absent at this version.
    listing_version: u64,
    /// Whether a child also counts as changed when its ACL names have.
    pub announces_acls_of_children: bool,
    /// The events that the application has yet to take.
    pub events: VecDeque<Event>,
}

impl View {
    pub fn new(path: Path) -> Self {
        Self {
            path,
            node: None,
            node_version: 0,
            children: BTreeMap::new(),
            listing_version: 0,
            announces_acls_of_children: false,
            events: VecDeque::new(),
        }
    }

    pub fn children(&self) -> impl ExactSizeIterator<Item = &str> {
        self.children.keys().map(String::as_str)
    }

    pub fn has_child(&self, name: &str) -> bool {
        self.children.contains_key(name)
    }

    pub fn announce(&mut self, kind: EventKind, stat: Option<&Stat>) {
        self.events.push_back(Event { kind, path: self.path.to_string(), stat: stat.cloned() });
    }

    fn announce_child(&mut self, kind: EventKind, name: &str, stat: Option<Stat>) {
        let path = format!("{}/{name}", self.path.as_str().trim_end_matches('/'));
        self.events.push_back(Event { kind, path, stat });
    }

    /// Takes the state that the watched node had at `version`.
    pub fn see_node(&mut self, new: Option<Stat>, version: u64) {
        if version < self.node_version {
            return;
        }
        self.node_version = version;
        let mut old = std::mem::replace(&mut self.node, new.clone());
        if old.take_if(|old| new.as_ref().is_none_or(|new| new.instance != old.instance)).is_some()
        {
            self.see_listing(Vec::new(), self.listing_version);
            self.announce(EventKind::Deleted, None);
        }
        if let Some(new) = new {
            self.announce_difference(old.as_ref(), &new);
        }
    }

    /// Announces how one instance of the node has changed. With no `old` state, it is new.
    fn announce_difference(&mut self, old: Option<&Stat>, new: &Stat) {
        let changed = |number: fn(&Stat) -> u64| old.is_some_and(|old| number(old) != number(new));
        let held = old.filter(|old| old.lock.is_some());
        let same_hold =
            held.filter(|old| new.lock.is_some() && old.lock_generation == new.lock_generation);
        // The lock was taken and released again between the two states.
        let unseen_hold = new.lock.is_none() && changed(|stat| stat.lock_generation);
        let conflict =
            new.lock.is_some() && new.conflicts > same_hold.map_or(0, |old| old.conflicts);
        for (kind, happened) in [
            (EventKind::Created, old.is_none()),
            (EventKind::LockReleased, held.is_some() && same_hold.is_none()),
            (EventKind::LockAcquired, unseen_hold || new.lock.is_some() && same_hold.is_none()),
            (EventKind::ContentsChanged, changed(|stat| stat.content_generation)),
            (EventKind::AclChanged, changed(|stat| stat.acl_generation)),
            (EventKind::LockReleased, unseen_hold),
            (EventKind::ConflictingLockRequest, conflict),
        ] {
            if happened {
                self.announce(kind, Some(new));
            }
        }
    }

    /// Takes the state that one child had at `version`.
    pub fn see_child(&mut self, name: &str, new: Option<Stat>, version: u64) {
        let known = self.children.get(name).map_or(self.listing_version, |child| child.version);
        if version >= known {
            self.set_child(name, new, version);
        }
    }

    /// Takes a whole listing, whose `children` are in order of their names.
    pub fn see_listing(&mut self, children: Vec<ListedChild>, oldest_version: u64) {
        let listed =
            |name: &String| children.binary_search_by(|child| child.name.cmp(name)).is_ok();
        let gone: Vec<_> = self.children.keys().filter(|name| !listed(name)).cloned().collect();
        for name in gone {
            self.set_child(&name, None, oldest_version);
        }
        for child in children {
            self.set_child(&child.name, Some(child.stat), child.version);
        }
        self.listing_version = self.listing_version.max(oldest_version);
    }

    fn set_child(&mut self, name: &str, new: Option<Stat>, version: u64) {
        let mut old = self.children.remove(name);
        if old.take_if(|old| new.as_ref().is_none_or(|new| new.instance != old.instance)).is_some()
        {
            self.announce_child(EventKind::ChildRemoved, name, None);
        }
        let Some(new) = new else { return };
        let child = Child {
            instance: new.instance,
            content_generation: new.content_generation,
            acl_generation: new.acl_generation,
            leader_gone: new.leader_gone(),
            version,
        };
        self.children.insert(name.to_owned(), child);
        match old {
            None => self.announce_child(EventKind::ChildAdded, name, Some(new)),
            Some(old)
                if old.content_generation != child.content_generation
                    || old.leader_gone != child.leader_gone
                    || self.announces_acls_of_children
                        && old.acl_generation != child.acl_generation =>
            {
                self.announce_child(EventKind::ChildChanged, name, Some(new));
            }
            Some(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use rimlock_proto::{Mode, PartitionId};

    use super::{EventKind::*, *};

    fn file(instance: u64, content_generation: u64) -> Stat {
        let wire = rimlock_proto::v1::Stat { instance, content_generation, ..Default::default() };
        Stat::from_wire(&wire, PartitionId(0))
    }

    fn kinds(view: &mut View) -> Vec<EventKind> {
        view.events.drain(..).map(|event| event.kind).collect()
    }

    #[test]
    fn repeated_and_older_states_announce_nothing() {
        let mut view = View::new(Path::root());
        view.see_node(Some(file(1, 1)), 1);
        view.see_node(Some(file(1, 3)), 3);
        view.see_node(Some(file(1, 3)), 4);
        view.see_node(Some(file(1, 2)), 2);
        assert_eq!(kinds(&mut view), [Created, ContentsChanged]);
    }

    #[test]
    fn a_new_instance_is_a_deletion_and_a_creation() {
        let mut view = View::new(Path::root());
        view.see_node(Some(file(1, 1)), 1);
        view.see_child("a", Some(file(2, 2)), 2);
        view.see_node(Some(file(5, 5)), 5);
        assert_eq!(kinds(&mut view), [Created, ChildAdded, ChildRemoved, Deleted, Created]);
    }

    #[test]
    fn merged_lock_events_end_on_the_last_state() {
        let mut view = View::new(Path::root());
        let locked = |lock_generation, lock, conflicts| {
            Some(Stat { lock_generation, lock, conflicts, ..file(1, 1) })
        };
        view.see_node(locked(1, Some(Mode::Exclusive), 0), 1);
        view.see_node(locked(2, Some(Mode::Exclusive), 1), 2);
        assert_eq!(
            kinds(&mut view),
            [Created, LockAcquired, LockReleased, LockAcquired, ConflictingLockRequest]
        );
        view.see_node(locked(3, None, 0), 3);
        assert_eq!(kinds(&mut view), [LockReleased, LockAcquired, LockReleased]);
    }

    #[test]
    fn a_child_whose_leader_goes_has_changed() {
        let mut view = View::new(Path::root());
        let elected = |written_by_holder| Stat { elected: true, written_by_holder, ..file(1, 1) };
        view.see_child("a", Some(elected(true)), 1);
        view.see_child("a", Some(elected(false)), 2);
        view.see_child("a", Some(elected(false)), 3);
        assert_eq!(kinds(&mut view), [ChildAdded, ChildChanged]);
    }

    #[test]
    fn a_new_listing_announces_only_the_difference() {
        let mut view = View::new(Path::root());
        let child = |name: &str, stat| ListedChild { name: name.to_owned(), stat, version: 9 };
        view.see_listing(
            vec![child("a", file(1, 1)), child("b", file(2, 2)), child("c", file(3, 3))],
            9,
        );
        kinds(&mut view);
        view.see_listing(
            vec![child("b", file(2, 2)), child("c", file(3, 4)), child("d", file(5, 5))],
            9,
        );
        view.see_child("a", Some(file(1, 1)), 8);
        assert_eq!(kinds(&mut view), [ChildRemoved, ChildChanged, ChildAdded]);
    }
}
