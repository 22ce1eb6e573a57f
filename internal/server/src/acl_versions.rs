//! Remembers since when each ACL file has had its present version.
//!
//! The order of events matters here, and their times do not. So "when" is a count of the new
//! versions that this process has seen.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use parking_lot::RwLock;
use rimlock_proto::v1::ReadReply;

/// The most ACL files that are remembered. Forgetting a version costs only one more read of a node.
const MAX_VERSIONS: usize = 64 * 1024;

/// A point in the order in which this process has seen new versions of ACL files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    /// The moment before any version was seen.
    pub const START: Self = Self(0);
}

/// The version in which each ACL file was last seen, and since when.
#[derive(Default)]
pub(crate) struct AclVersions {
    /// How many new versions have been seen.
    count: AtomicU64,
    by_name: RwLock<HashMap<String, Seen>>,
}

struct Seen {
    /// The file's content generation, which never repeats for a path. A missing file has `None`.
    content_generation: Option<u64>,
    since: Moment,
}

impl AclVersions {
    pub fn now(&self) -> Moment {
        Moment(self.count.load(SeqCst))
    }

    /// Records that the ACL file called `name` has just been read as `file`. Returns when that
    /// version of the file was first seen.
    pub fn see(&self, name: &str, file: &ReadReply) -> Moment {
        let content_generation = file.stat.as_ref().map(|stat| stat.content_generation);
        let known_since = |by_name: &HashMap<String, Seen>| {
            let seen = by_name.get(name)?;
            (seen.content_generation == content_generation).then_some(seen.since)
        };
        if let Some(since) = known_since(&self.by_name.read()) {
            return since;
        }
        let mut by_name = self.by_name.write();
        if let Some(since) = known_since(&by_name) {
            return since;
        }
        if by_name.len() >= MAX_VERSIONS {
            by_name.clear();
        }
        let since = Moment(self.count.fetch_add(1, SeqCst) + 1);
        by_name.insert(name.to_owned(), Seen { content_generation, since });
        since
    }
}
