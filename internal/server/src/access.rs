//! Checking reads against ACLs. A master and a proxy both use this code, so they decide alike.
//!
//! A node and its ACL file are read at different moments, often in different partitions. A reply is
//! let through only if the ACL file had the same version before the node was read and afterwards,
//! which proves that the node and that version existed together. Otherwise the node is read again.
//!
//! The empty ACL name lets everybody in, and a missing ACL file lets nobody in.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_carrier::{CacheReader, Carrier, Detail, Found, LeaseHandler, Query};
pub use rimlock_partition_map::ACL_DIRECTORY;
use rimlock_partition_map::{Key, PartitionMap, Path};
use rimlock_proto::{
    Code, Failure, Outcome, Reply, Request, acl_file,
    limits::CALL_HOLD,
    v1::{Notice, ReadReply, Stat, notice::What},
};

use crate::{
    Caller,
    acl_versions::{AclVersions, Moment},
    routing::path_read,
};

/// An ACL name that no file can have, and so lets in only admins.
pub const ADMINS_ONLY: &str = "/";
/// The wait for an ACL file ends before an answer is this late, so any slack will do.
const SLACK: Duration = CALL_HOLD;
/// How many times a node is read, while its ACL file keeps changing, before the read fails.
const MAX_READS: usize = 8;

/// Reads ACL files through a carrier's cache, which is never stale. So a change to an ACL file
/// counts from the next call.
pub struct Access<H> {
    carrier: Arc<Carrier<H>>,
    cache: Arc<CacheReader>,
    /// The map that the process started with. Later maps put every path in the same partition.
    map: PartitionMap,
    versions: AclVersions,
}

/// What an ACL says of one principal.
#[derive(Clone, Copy)]
struct Verdict {
    allowed: bool,
    /// When that version of the ACL file was first seen.
    since: Moment,
}

impl Verdict {
    /// Whether the principal is allowed. It is `None` if the ACL file may have changed since `began`.
    fn throughout(self, began: Moment) -> Option<bool> {
        (self.since <= began).then_some(self.allowed)
    }
}

impl<H: LeaseHandler> Access<H> {
    /// Creates a checker that reads ACL files through `carrier`.
    pub fn new(carrier: Arc<Carrier<H>>) -> Self {
        let cache = carrier.cache_reader();
        Self { map: carrier.router().map(), cache, carrier, versions: AclVersions::default() }
    }

    /// The carrier through which ACL files are read.
    pub fn carrier(&self) -> &Arc<Carrier<H>> {
        &self.carrier
    }

    /// Whether the ACL called `name` lets `principal` in.
    pub async fn allows(&self, principal: &str, name: &str) -> Result<bool, Failure> {
        Ok(self.verdict(principal, name).await?.allowed)
    }

    /// Whether there is an ACL file called `name`. The answer is not cached, so this makes no
    /// writer of the file wait.
    pub async fn exists(&self, name: &str) -> Result<bool, Failure> {
        let Some(path) = Path::of_acl(name) else { return Ok(false) };
        let query = Query::node(path, Detail::Stat);
        let partition = self.map.of_key(&query.key);
        let read = self.carrier.read_uncached(partition, &query, SLACK);
        let file = self.await_file(name, read).await?;
        Ok(file.stat.as_ref().is_some_and(|stat| !stat.directory))
    }

    async fn verdict(&self, principal: &str, name: &str) -> Result<Verdict, Failure> {
        if let Some(verdict) = self.cached_verdict(principal, name) {
            return Ok(verdict);
        }
        let Some(path) = Path::of_acl(name) else {
            return Ok(Verdict { allowed: false, since: Moment::START });
        };
        let query = Query::node(path, Detail::Contents);
        let partition = self.map.of_key(&query.key);
        self.carrier.start_link(&mut self.carrier.lock(), partition);
        let read = self.carrier.read(partition, &query, SLACK, |_, found, _| found);
        let file = self.await_file(name, read).await?;
        Ok(self.judge(principal, name, &file))
    }

    /// The verdict of the ACL called `name`, if it can be given without asking a master.
    fn cached_verdict(&self, principal: &str, name: &str) -> Option<Verdict> {
        if name.is_empty() {
            return Some(Verdict { allowed: true, since: Moment::START });
        }
        let query = Query::node(Path::of_acl(name)?, Detail::Contents);
        let hit =
            self.cache.get(self.carrier.clock().now(), self.map.of_key(&query.key), &query)?;
        let file = hit.found.into_node().ok()?;
        Some(self.judge(principal, name, &file))
    }

    /// The verdict of `file`, which is the ACL called `name`. A missing file counts as an empty one.
    fn judge(&self, principal: &str, name: &str, file: &ReadReply) -> Verdict {
        let allowed = acl_file::lists(&file.contents, principal);
        Verdict { allowed, since: self.versions.see(name, file) }
    }

    /// Waits, for a limited time, for the `read` of the ACL file called `name`.
    async fn await_file(
        &self,
        name: &str,
        read: impl Future<Output = Result<Found, Failure>>,
    ) -> Result<Arc<ReadReply>, Failure> {
        let unread =
            |why: &str| Failure::unavailable(format!("cannot read {ACL_DIRECTORY}/{name}: {why}"));
        let found = Box::pin(self.carrier.clock().within(CALL_HOLD, read)).await;
        let found = found.ok_or_else(|| unread("no answer"))?;
        found.and_then(Found::into_node).map_err(|failure| unread(&failure.message))
    }

    /// Starts a call with `start`, and lets through only what `caller` may see of its reply. A read
    /// may be started more than once.
    pub fn call_filtered(
        self: &Arc<Self>,
        caller: &Caller,
        request: Request,
        start: impl Fn(Request) -> BoxFuture<'static, Outcome> + Send + 'static,
    ) -> BoxFuture<'static, Outcome> {
        // A writer knows what it wrote and may cache the reply, so nothing is hidden from it.
        if matches!(request, Request::SetContents(_)) {
            return start(request);
        }
        let Some(principal) = caller.checked_reader().map(str::to_owned) else {
            return start(request);
        };
        let access = self.clone();
        let mut began = self.versions.now();
        let Some(path) = path_read(&request).map(str::to_owned) else {
            let outcome = start(request);
            return Box::pin(async move {
                let mut reply = outcome.await?;
                access.filter_at_once(&principal, began, &mut reply);
                Ok(reply)
            });
        };
        let mut outcome = start(request.clone());
        Box::pin(async move {
            for reads in 1.. {
                let reply = outcome.await?;
                match Box::pin(access.filter_read(&principal, &path, began, reply)).await? {
                    Some(filtered) => return Ok(filtered),
                    None if reads == MAX_READS => break,
                    None => began = access.versions.now(),
                }
                outcome = start(request.clone());
            }
            Err(Failure::unavailable("the ACL file keeps changing during the read"))
        })
    }

    /// Refuses, or cuts down, the reply to a read of `path` that started at `began`. Returns `None`
    /// if an ACL file may have changed since then.
    async fn filter_read(
        &self,
        principal: &str,
        path: &str,
        began: Moment,
        mut reply: Reply,
    ) -> Result<Option<Reply>, Failure> {
        let name = match &reply {
            Reply::Read(node) => read_acl_name(node.stat.as_ref()),
            Reply::ReadDir(page) => &page.read_acl,
            // A reply with no ACL name to check is never let through.
            _ => return Err(Failure::interrupted("a read got a reply of another kind")),
        };
        match self.verdict(principal, name).await?.throughout(began) {
            Some(true) => {}
            Some(false) => return Err(denied(principal, "read", path, name)),
            None => return Ok(None),
        }
        let Reply::ReadDir(page) = &mut reply else { return Ok(Some(reply)) };
        // Most children have the same ACL names as their directory, whose verdict is known.
        let mut verdicts = HashMap::from([(page.read_acl.clone(), Some(true))]);
        for child in &mut page.children {
            let name = read_acl_name(child.stat.as_ref());
            if !verdicts.contains_key(name) {
                let verdict = self.verdict(principal, name).await?;
                verdicts.insert(name.to_owned(), verdict.throughout(began));
            }
            if verdicts[name] != Some(true) {
                child.contents = Bytes::new();
                child.denied = true;
                hide_checksum(&mut child.stat);
                // The page is made uncacheable, since nothing would invalidate it when the caller is
                // added to the child's ACL.
                page.cache_from = 0;
            }
        }
        Ok(verdicts.values().all(Option::is_some).then_some(reply))
    }

    /// Cuts down a reply that must not wait for an ACL file to be read: a KeepAlive's, whose lease
    /// would suffer, or that of a change which has already been made.
    fn filter_at_once(&self, principal: &str, began: Moment, reply: &mut Reply) {
        match reply {
            Reply::KeepAlive(reply) => {
                for notice in &mut reply.notices {
                    self.filter_notice(principal, began, notice);
                }
            }
            // A caller that may open or lock a node is not always allowed to read it.
            Reply::Change(reply) if !read_acl_name(reply.stat.as_ref()).is_empty() => {
                hide_checksum(&mut reply.stat)
            }
            _ => {}
        }
    }

    /// An event that the cache does not show to be allowed becomes a recheck, and the subscriber's
    /// read is then checked in full.
    fn filter_notice(&self, principal: &str, began: Moment, notice: &mut Notice) {
        let Some(What::Event(event)) = &mut notice.what else { return };
        let allows = |name: &str| self.cached_verdict(principal, name)?.throughout(began);
        let may_list = || allows(&event.directory_read_acl) == Some(true);
        match allows(read_acl_name(event.stat.as_ref())) {
            Some(true) if !event.child || may_list() => {}
            Some(false) if event.child && may_list() => hide_checksum(&mut event.stat),
            _ => {
                let subscription = Key::of_event(event).ok().map(|(key, _)| key);
                notice.what = subscription.map(|key| What::Recheck(key.to_wire()));
            }
        }
    }
}

/// Clears a node's checksum, from which short or guessable contents could be found.
fn hide_checksum(stat: &mut Option<Stat>) {
    if let Some(stat) = stat {
        stat.checksum = 0;
    }
}

/// The refusal of `principal` by the ACL called `name`.
pub fn denied(principal: &str, verb: &str, path: &str, name: &str) -> Failure {
    // A refusal is stored for retries, so its size must be bounded. The path is put in normal form,
    // since the caller may have spelt it with any number of slashes.
    let path = Path::parse(path).map_or_else(|_| "that".to_owned(), |path| path.to_string());
    let who = if name == ADMINS_ONLY {
        "only admins may".to_owned()
    } else {
        format!("it is not in {ACL_DIRECTORY}/{name}")
    };
    Failure::new(Code::Denied, format!("{principal} may not {verb} {path}: {who}"))
}

/// The name of the ACL for reading a node. It is empty if anybody may read, or there is no node.
fn read_acl_name(stat: Option<&Stat>) -> &str {
    stat.and_then(|stat| stat.acl.as_ref()).map_or("", |acl| &acl.read)
}
