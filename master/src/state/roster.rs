//! The roster: the carriers that may hold a lease, and the directories that they may cache in.
//!
//! A new master learns from the roster whom a change must wait for, and for how long.

use std::{collections::BTreeMap, time::Duration};

use rimlock_grantor::PartitionTime;
use rimlock_proto::{CarrierId, v1::Identity};

use super::dirty::{DirtyRecords, RecordKey};

/// A carrier that caches in more directories than this is taken to cache in all.
pub(super) const MAX_DIRECTORIES: usize = 64;

#[derive(Debug, PartialEq)]
pub(crate) struct RosterEntry {
    /// The version at which the entry was made. A carrier that expires and enrols again gets a new
    /// number, from which a proxy learns that its sessions are no longer bound to it.
    pub number: u64,
    /// No master grants the carrier a longer lease than this.
    pub longest_lease: Duration,
    /// The carrier serves no cached entry for longer than this after a renewal. With `None`, it may
    /// do so for as long as its lease.
    pub cache_term: Option<Duration>,
    pub identity: Option<Identity>,
    pub may_cache: CacheScope,
    /// When the lease from an earlier master runs out, if the carrier has not checked in since a
    /// takeover.
    pub check_in_by: Option<PartitionTime>,
}

/// Where a carrier may cache.
#[derive(Debug, PartialEq)]
pub(crate) enum CacheScope {
    /// In these directories, which are sorted.
    Directories(Vec<String>),
    Anywhere,
}

impl CacheScope {
    pub(super) const NOWHERE: Self = Self::Directories(Vec::new());

    pub fn covers(&self, directory: &str) -> bool {
        match self {
            Self::Directories(directories) => search(directories, directory).is_ok(),
            Self::Anywhere => true,
        }
    }

    fn add(&mut self, directory: &str) {
        if let Self::Directories(directories) = self
            && let Err(index) = search(directories, directory)
        {
            if directories.len() < MAX_DIRECTORIES {
                directories.insert(index, directory.to_owned());
            } else {
                *self = Self::Anywhere;
            }
        }
    }
}

fn search(sorted: &[String], directory: &str) -> Result<usize, usize> {
    sorted.binary_search_by(|other| other.as_str().cmp(directory))
}

#[derive(Debug, Default, PartialEq)]
pub(super) struct Roster {
    entries: BTreeMap<CarrierId, RosterEntry>,
    /// How many entries have a [`RosterEntry::check_in_by`].
    awaited_check_ins: usize,
}

impl Roster {
    pub fn get(&self, id: CarrierId) -> Option<&RosterEntry> {
        self.entries.get(&id)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (CarrierId, &RosterEntry)> {
        self.entries.iter().map(|(&id, entry)| (id, entry))
    }

    /// How many carriers have not checked in since a takeover.
    pub fn awaited_check_ins(&self) -> usize {
        self.awaited_check_ins
    }

    /// Adds the carrier's entry, or replaces it.
    pub fn insert(&mut self, id: CarrierId, entry: RosterEntry) {
        self.awaited_check_ins += usize::from(entry.check_in_by.is_some());
        if let Some(replaced) = self.entries.insert(id, entry) {
            self.awaited_check_ins -= usize::from(replaced.check_in_by.is_some());
        }
    }

    pub fn remove(&mut self, id: CarrierId) -> Option<RosterEntry> {
        let entry = self.entries.remove(&id)?;
        self.awaited_check_ins -= usize::from(entry.check_in_by.is_some());
        Some(entry)
    }

    /// Lets the carrier cache in `directory` too, or with `None` in no directory at all. Returns
    /// whether the carrier is in the roster.
    pub fn allow_cache(&mut self, id: CarrierId, directory: Option<&str>) -> bool {
        let Some(entry) = self.entries.get_mut(&id) else { return false };
        match directory {
            Some(directory) => entry.may_cache.add(directory),
            None => entry.may_cache = CacheScope::NOWHERE,
        }
        true
    }

    /// Gives each carrier its longest lease again, since the old master may have just renewed it. A
    /// carrier that has been silent since an earlier takeover has had no renewal, and gets no more
    /// time.
    pub fn take_over(&mut self, now: PartitionTime, dirty: &mut DirtyRecords) {
        for (&id, entry) in &mut self.entries {
            if entry.check_in_by.is_none() {
                entry.check_in_by = Some(now + entry.longest_lease);
                dirty.insert(RecordKey::Carrier(id));
            }
        }
        self.awaited_check_ins = self.entries.len();
    }
}
