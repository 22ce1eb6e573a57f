//! ACLs. A master and a proxy both decide here, so they decide alike.
//!
//! A node and its ACL file are read at different moments, often in different partitions. A reply is
//! let through only if the ACL file had one and the same version before the node was read and
//! afterwards, so the two did stand together. Otherwise the node is read again.

use std::{
    collections::HashMap,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_carrier::{Carrier, Detail, Found, LeaseHandler, Query};
pub use rimlock_partition_map::ACL_DIRECTORY;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Code, Failure, Outcome, Reply, Request, acl_file,
    limits::CALL_HOLD,
    v1::{Notice, ReadReply, Stat, notice::What},
};

use crate::{Caller, routing::path_read};

/// An ACL name that no file can have, and so lets in only admins.
pub const ADMINS_ONLY: &str = "/";
/// How often a node is read before its reader is told to try later.
const MAX_READS: usize = 8;
/// Forgetting a version costs only one more read.
const MAX_VERSIONS: usize = 64 * 1024;

/// Reads ACL files through a carrier's cache, so a change to one counts from the next call.
pub struct Access<R> {
    carrier: Arc<Carrier<R>>,
    versions: Arc<Versions>,
}

/// The version in which each ACL file was last seen, and since when.
#[derive(Default)]
struct Versions {
    /// Counts the new versions that have been seen. It orders them against the starts of calls.
    count: AtomicU64,
    by_name: Mutex<HashMap<String, Seen>>,
}

struct Seen {
    /// It never repeats for a path. None stands for a missing file.
    content_generation: Option<u64>,
    since: u64,
}

impl Versions {
    fn now(&self) -> u64 {
        self.count.load(SeqCst)
    }

    /// Notes what the file called `name` was just found to be, and returns when that was first seen.
    fn see(&self, name: &str, file: &ReadReply) -> u64 {
        let content_generation = file.stat.as_ref().map(|stat| stat.content_generation);
        let mut by_name = self.by_name.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(seen) = by_name.get(name)
            && seen.content_generation == content_generation
        {
            return seen.since;
        }
        if by_name.len() >= MAX_VERSIONS {
            by_name.clear();
        }
        let since = self.count.fetch_add(1, SeqCst) + 1;
        by_name.insert(name.to_owned(), Seen { content_generation, since });
        since
    }
}

/// What an ACL says of one principal.
#[derive(Clone, Copy)]
struct Verdict {
    allowed: bool,
    /// When that version of the ACL file was first seen, by [`Versions::now`].
    since: u64,
}

impl Verdict {
    /// The verdict, if it has stood ever since `began`.
    fn throughout(self, began: u64) -> Option<bool> {
        (self.since <= began).then_some(self.allowed)
    }
}

impl<R: LeaseHandler> Access<R> {
    /// Reads through `carrier`.
    pub fn new(carrier: Arc<Carrier<R>>) -> Self {
        Self { carrier, versions: Arc::default() }
    }

    /// What it reads through.
    pub fn carrier(&self) -> &Arc<Carrier<R>> {
        &self.carrier
    }

    /// Whether the ACL called `name` lets `principal` in.
    pub async fn allows(&self, principal: &str, name: &str) -> Result<bool, Failure> {
        Ok(self.verdict(principal, name).await?.allowed)
    }

    /// Whether there is an ACL file called `name`. It is not cached, so no writer waits for it.
    pub async fn exists(&self, name: &str) -> Result<bool, Failure> {
        let Some(path) = Path::of_acl(name) else { return Ok(false) };
        let query = Query::node(path, Detail::Stat);
        let partition = self.carrier.router().map().of_key(&query.key);
        let read = self.carrier.read_uncached(partition, &query, Duration::ZERO);
        let file = self.await_file(name, read).await?;
        Ok(file.stat.as_ref().is_some_and(|stat| !stat.directory))
    }

    async fn verdict(&self, principal: &str, name: &str) -> Result<Verdict, Failure> {
        if let Some(verdict) = self.cached_verdict(principal, name) {
            return Ok(verdict);
        }
        let Some(path) = Path::of_acl(name) else {
            return Ok(Verdict { allowed: false, since: 0 });
        };
        let query = Query::node(path, Detail::Contents);
        let partition = self.carrier.router().map().of_key(&query.key);
        self.carrier.start_link(&mut self.carrier.lock(), partition);
        let read = self.carrier.read(partition, &query, Duration::ZERO, |_, found, _| found);
        let file = self.await_file(name, read).await?;
        Ok(self.judge(principal, name, &file))
    }

    fn cached_verdict(&self, principal: &str, name: &str) -> Option<Verdict> {
        if name.is_empty() {
            return Some(Verdict { allowed: true, since: 0 });
        }
        let query = Query::node(Path::of_acl(name)?, Detail::Contents);
        let (core, now) = self.carrier.lock_now();
        let file = core.links.cache.get(now, &query)?.into_node().ok()?;
        drop(core);
        Some(self.judge(principal, name, &file))
    }

    /// A missing file is as an empty one.
    fn judge(&self, principal: &str, name: &str, file: &ReadReply) -> Verdict {
        let allowed = acl_file::lists(&file.contents, principal);
        Verdict { allowed, since: self.versions.see(name, file) }
    }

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
    pub fn screened(
        &self,
        caller: &Caller,
        request: Request,
        start: impl Fn(Request) -> BoxFuture<'static, Outcome> + Send + 'static,
    ) -> BoxFuture<'static, Outcome> {
        // A writer knows what it wrote, and may cache the reply.
        let reader =
            caller.checked_reader().filter(|_| !matches!(request, Request::SetContents(_)));
        let Some(principal) = reader.map(str::to_owned) else {
            return start(request);
        };
        let access = Self { carrier: self.carrier.clone(), versions: self.versions.clone() };
        let mut began = self.versions.now();
        let Some(path) = path_read(&request).map(str::to_owned) else {
            let outcome = start(request);
            return Box::pin(async move {
                let mut reply = outcome.await?;
                access.screen_at_once(&principal, began, &mut reply);
                Ok(reply)
            });
        };
        let mut outcome = start(request.clone());
        Box::pin(async move {
            for reads in 1.. {
                let reply = outcome.await?;
                match Box::pin(access.screen(&principal, &path, began, reply)).await? {
                    Some(screened) => return Ok(screened),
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
    async fn screen(
        &self,
        principal: &str,
        path: &str,
        began: u64,
        mut reply: Reply,
    ) -> Result<Option<Reply>, Failure> {
        let name = match &reply {
            Reply::Read(node) => read_name(node.stat.as_ref()),
            Reply::ReadDir(page) => &page.read_acl,
            _ => "",
        };
        match self.verdict(principal, name).await?.throughout(began) {
            Some(true) => {}
            Some(false) => return Err(denied(principal, "read", path, name)),
            None => return Ok(None),
        }
        let Reply::ReadDir(page) = &mut reply else { return Ok(Some(reply)) };
        // Most children have the names of their directory.
        let mut verdicts = HashMap::from([(page.read_acl.clone(), Some(true))]);
        for child in &mut page.children {
            let name = read_name(child.stat.as_ref());
            if !verdicts.contains_key(name) {
                let verdict = self.verdict(principal, name).await?;
                verdicts.insert(name.to_owned(), verdict.throughout(began));
            }
            if verdicts[name] != Some(true) {
                child.contents = Bytes::new();
                child.denied = true;
                hide_checksum(&mut child.stat);
                // Nothing would invalidate the page when the caller is added to the child's ACL.
                page.cache_from = 0;
            }
        }
        Ok(verdicts.values().all(Option::is_some).then_some(reply))
    }

    /// Neither a KeepAlive nor a change that has been made waits for an ACL.
    fn screen_at_once(&self, principal: &str, began: u64, reply: &mut Reply) {
        match reply {
            Reply::KeepAlive(reply) => {
                for notice in &mut reply.notices {
                    self.screen_notice(principal, began, notice);
                }
            }
            // Whoever may open or lock a node need not be one who may read it.
            Reply::Change(reply) if !read_name(reply.stat.as_ref()).is_empty() => {
                hide_checksum(&mut reply.stat)
            }
            _ => {}
        }
    }

    /// An event that the cache does not show to be allowed becomes a recheck, and the subscriber's
    /// read is then checked in full.
    fn screen_notice(&self, principal: &str, began: u64, notice: &mut Notice) {
        let Some(What::Event(event)) = &mut notice.what else { return };
        let allows = |name: &str| self.cached_verdict(principal, name)?.throughout(began);
        let may_list = || allows(&event.directory_read_acl) == Some(true);
        match allows(read_name(event.stat.as_ref())) {
            Some(true) if !event.child || may_list() => {}
            Some(false) if event.child && may_list() => hide_checksum(&mut event.stat),
            _ => {
                notice.what = Key::of_event(event).ok().map(|(key, _)| What::Recheck(key.to_wire()))
            }
        }
    }
}

/// Short or guessable contents can be found from their checksum.
fn hide_checksum(stat: &mut Option<Stat>) {
    stat.iter_mut().for_each(|stat| stat.checksum = 0);
}

/// The refusal of `principal` by the ACL called `name`.
pub fn denied(principal: &str, verb: &str, path: &str, name: &str) -> Failure {
    // A refusal is kept for retries, and a path may be spelt with any number of slashes.
    let path = Path::parse(path).map_or_else(|_| "that".to_owned(), |path| path.to_string());
    let who = if name == ADMINS_ONLY {
        "only admins may".to_owned()
    } else {
        format!("it is not in {ACL_DIRECTORY}/{name}")
    };
    Failure::new(Code::Denied, format!("{principal} may not {verb} {path}: {who}"))
}

fn read_name(stat: Option<&Stat>) -> &str {
    stat.and_then(|stat| stat.acl.as_ref()).map_or("", |acl| &acl.read)
}
