//! Which children of a directory have changed lately, so that a reader with a copy of its listing
//! need fetch only those.
//!
//! The history is no part of the replicated state. It covers a directory from the first time that
//! somebody asks this master for the directory's changes. A reader that asks for more than the
//! history has is told so, and lists the directory.

use std::{collections::BTreeSet, sync::Arc};

use foldhash::HashMap;
use rimlock_partition_map::Path;

use crate::state::Effect;

/// The most children that are remembered for one directory, which is as many as fit in a page.
const MAX_CHILDREN: usize = 2048;
/// The most directories and children that are remembered in all. At this limit the history starts
/// afresh, which costs each reader one listing.
const MAX_RECORDS: usize = 128 * 1024;

#[derive(Default)]
pub(super) struct ChangeHistory {
    directories: HashMap<Path, Changes>,
    /// How many children `directories` has in all.
    children: usize,
}

/// The last change to each child of one directory.
#[derive(Default)]
struct Changes {
    /// No change with a higher version than this has been forgotten.
    complete_after: u64,
    by_name: HashMap<Arc<str>, u64>,
    by_version: BTreeSet<(u64, Arc<str>)>,
}

impl ChangeHistory {
    /// Takes the effects of an entry. No read may be served between the entry and this call.
    pub fn record(&mut self, effects: &[Effect]) {
        if self.directories.is_empty() {
            return;
        }
        for effect in effects {
            if let Effect::Changed { path, version, .. } = effect
                && !path.is_root()
                && let (directory, name) = path.split()
                && let Some(changes) = self.directories.get_mut(directory)
            {
                self.children -= changes.by_name.len();
                changes.add(name, *version);
                self.children += changes.by_name.len();
            }
        }
        self.forget_if_full();
    }

    /// Returns the names of the children that have changed after the version `since`, in byte
    /// order, or `None` if they are not all known. The state is at the version `present`.
    pub fn since(&mut self, directory: &Path, since: u64, present: u64) -> Option<Vec<&str>> {
        if !self.directories.contains_key(directory) {
            self.forget_if_full();
            let changes = Changes { complete_after: present, ..Changes::default() };
            self.directories.insert(directory.clone(), changes);
        }
        let changes = &self.directories[directory];
        if !(changes.complete_after..=present).contains(&since) {
            return None;
        }
        let newer = changes.by_version.iter().rev().take_while(|(version, _)| *version > since);
        let mut names = Vec::from_iter(newer.map(|(_, name)| &**name));
        names.sort_unstable();
        Some(names)
    }

    fn forget_if_full(&mut self) {
        if self.directories.len() + self.children >= MAX_RECORDS {
            *self = Self::default();
        }
    }
}

impl Changes {
    fn add(&mut self, name: &str, version: u64) {
        let name = Arc::<str>::from(name);
        if let Some((earlier_name, earlier)) = self.by_name.remove_entry(&name) {
            self.by_version.remove(&(earlier, earlier_name));
        }
        self.by_name.insert(name.clone(), version);
        self.by_version.insert((version, name));
        if self.by_version.len() > MAX_CHILDREN
            && let Some((oldest, name)) = self.by_version.pop_first()
        {
            self.by_name.remove(&name);
            self.complete_after = oldest;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state::ChangeScope;

    fn path(text: &str) -> Path {
        Path::parse(text).unwrap()
    }

    fn change(history: &mut ChangeHistory, text: &str, version: u64) {
        let scope = ChangeScope::Node;
        history.record(&[Effect::Changed { path: path(text), stat: None, version, scope }]);
    }

    #[test]
    fn a_directory_is_covered_from_the_first_question() {
        let mut history = ChangeHistory::default();
        let directory = path("/d");
        change(&mut history, "/d/early", 5);
        assert_eq!(history.since(&directory, 4, 5), None);
        for (text, version) in [("/d/b", 6), ("/d/a", 7), ("/other/c", 8), ("/d/b", 9)] {
            change(&mut history, text, version);
        }
        assert_eq!(history.since(&directory, 5, 9), Some(vec!["a", "b"]));
        assert_eq!(history.since(&directory, 7, 9), Some(vec!["b"]));
        assert_eq!(history.since(&directory, 9, 9), Some(vec![]));
        assert_eq!(history.since(&directory, 4, 9), None);
        assert_eq!(history.since(&directory, 10, 9), None);
    }

    #[test]
    fn what_has_been_forgotten_is_never_taken_for_no_change() {
        let mut history = ChangeHistory::default();
        let directory = path("/d");
        history.since(&directory, 0, 0);
        let last = MAX_CHILDREN as u64 + 1;
        (1..=last).for_each(|version| change(&mut history, &format!("/d/{version}"), version));
        assert_eq!(history.since(&directory, 0, last), None);
        assert_eq!(history.since(&directory, 1, last).unwrap().len(), MAX_CHILDREN);

        for number in 0..MAX_RECORDS {
            history.since(&path(&format!("/{number}")), 0, last);
        }
        assert!(history.directories.len() + history.children <= MAX_RECORDS);
        assert_eq!(history.since(&directory, 1, last), None);
    }
}
