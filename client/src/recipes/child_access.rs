//! Notices when an edit of an ACL file has changed which of a directory's files may be read.
//!
//! Such an edit changes no child, so a copy that takes only the changed children would miss it. All
//! the files with one read ACL share a verdict, so reading one file for each ACL is enough.

use std::collections::{BTreeMap, BTreeSet};

use futures_util::future::try_join_all;
use rimlock_partition_map::Path;

use crate::{Client, Entry, Error, Result};

/// A read ACL, and what it said when a file was read.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Verdict {
    acl: String,
    is_denied: bool,
}

/// The names of a directory's files that have a read ACL, by its verdict.
#[derive(Default)]
pub(super) struct ChildAccess(BTreeMap<Verdict, BTreeSet<String>>);

/// One file for each verdict.
pub(super) struct Samples(Vec<(Verdict, String)>);

impl ChildAccess {
    /// Takes a child that was read with its contents.
    pub fn insert(&mut self, entry: &Entry) {
        let Entry { name, stat, contents } = entry;
        if !stat.is_directory() && !stat.acl.read.is_empty() {
            let verdict = Verdict { acl: stat.acl.read.clone(), is_denied: contents.is_none() };
            self.0.entry(verdict).or_default().insert(name.clone());
        }
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|_, names| !(names.remove(name) && names.is_empty()));
    }

    /// Picks no child that `has_changed`, since such a child cannot speak for the others.
    pub fn samples(&self, has_changed: impl Fn(&String) -> bool) -> Samples {
        let sample = |(verdict, names): (&Verdict, &BTreeSet<String>)| {
            Some((verdict.clone(), names.iter().find(|name| !has_changed(name))?.clone()))
        };
        Samples(self.0.iter().filter_map(sample).collect())
    }
}

impl Samples {
    /// Returns whether any verdict has changed. `own_acl` is the read ACL of `directory`. The
    /// caller has just passed that one, so it takes no read.
    pub async fn have_changed(
        &self,
        client: &Client,
        directory: &Path,
        own_acl: &str,
    ) -> Result<bool> {
        let mut checks = Vec::new();
        for (verdict, name) in &self.0 {
            if verdict.is_denied || verdict.acl != own_acl {
                let path = directory.join(name).map_err(Error::invalid_path)?;
                checks.push(has_changed(client, path, verdict.is_denied));
            }
        }
        Ok(try_join_all(checks).await?.contains(&true))
    }
}

async fn has_changed(client: &Client, file: Path, was_denied: bool) -> Result<bool> {
    match client.stat(file.as_str()).await {
        Err(Error::Denied(_)) => Ok(!was_denied),
        // A file that has just gone cannot show that the others are still denied.
        Ok(_) | Err(Error::NotFound(_)) => Ok(was_denied),
        Err(error) => Err(error),
    }
}
