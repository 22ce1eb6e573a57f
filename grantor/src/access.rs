//! ACLs. A master and a proxy both decide here, so they decide alike.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_client::carrier::{Carrier, Found, Query, Rider};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Code, Failure, Outcome, Reply, Request,
    limits::CALL_HOLD,
    v1::{Notice, Stat, notice::What},
};

use crate::{Caller, routing::path_read};

/// The directory of the ACL files.
pub const ACL_DIRECTORY: &str = "/acl";
/// An ACL name that no file can have, and so lets in only admins.
pub const ADMINS_ONLY: &str = "/";

/// Reads ACL files through a carrier's cache, so a change to one counts from the next call.
pub struct Access<R>(pub Arc<Carrier<R>>);

impl<R: Rider> Access<R> {
    /// Whether the ACL called `name` lets `principal` in.
    pub async fn allows(&self, principal: &str, name: &str) -> Result<bool, Failure> {
        if let Some(allowed) = self.allows_at_once(principal, name) {
            return Ok(allowed);
        }
        let Some(query) = query(name) else { return Ok(false) };
        let partition = self.0.router().map().of_key(&query.key);
        self.0.engage(&mut self.0.lock(), partition);
        let read = self.0.read(partition, &query, Duration::ZERO, |_, found, _| contents(found));
        let unread =
            |why: &str| Failure::unavailable(format!("cannot read {ACL_DIRECTORY}/{name}: {why}"));
        let file = Box::pin(self.0.clock().within(CALL_HOLD, read))
            .await
            .ok_or_else(|| unread("no answer"))?;
        Ok(lists(&file.map_err(|failure| unread(&failure.message))?, principal))
    }

    fn allows_at_once(&self, principal: &str, name: &str) -> Option<bool> {
        if name.is_empty() {
            return Some(true);
        }
        let (core, now) = self.0.lock_now();
        let file = core.uplink.cache.get(now, &query(name)?)?;
        drop(core);
        Some(lists(&contents(file), principal))
    }

    /// Starts a call with `start`, and lets through only what `caller` may see of its reply.
    pub fn screened(
        &self,
        caller: &Caller,
        request: Request,
        start: impl FnOnce(Request) -> BoxFuture<'static, Outcome>,
    ) -> BoxFuture<'static, Outcome> {
        // A writer knows what it wrote, and may cache the reply.
        let reader =
            caller.checked_reader().filter(|_| !matches!(request, Request::SetContents(_)));
        let Some(principal) = reader.map(str::to_owned) else {
            return start(request);
        };
        let (access, path) = (Self(self.0.clone()), path_read(&request).map(str::to_owned));
        let outcome = start(request);
        Box::pin(async move {
            let mut reply = outcome.await?;
            match path {
                Some(path) => Box::pin(access.screen(&principal, &path, &mut reply)).await?,
                None => access.screen_at_once(&principal, &mut reply),
            }
            Ok(reply)
        })
    }

    /// Refuses, or cuts down, the reply to a read of `path`. The reply has the ACL names that stood
    /// with its contents, so no change can come between.
    async fn screen(&self, principal: &str, path: &str, reply: &mut Reply) -> Result<(), Failure> {
        let name = match reply {
            Reply::Read(node) => read_name(node.stat.as_ref()),
            Reply::ReadDir(page) => &page.read_acl,
            _ => "",
        };
        if !self.allows(principal, name).await? {
            return Err(denied(principal, "read", path, name));
        }
        if let Reply::ReadDir(page) = reply {
            // Most children have the names of their directory.
            let mut verdicts = HashMap::from([(page.read_acl.clone(), true)]);
            for child in &mut page.children {
                let name = read_name(child.stat.as_ref());
                if !verdicts.contains_key(name) {
                    verdicts.insert(name.to_owned(), self.allows(principal, name).await?);
                }
                if !verdicts[name] {
                    (child.contents, child.denied) = (Bytes::new(), true);
                    hide_checksum(&mut child.stat);
                }
            }
        }
        Ok(())
    }

    /// Neither a KeepAlive nor a change that has been made waits for an ACL.
    fn screen_at_once(&self, principal: &str, reply: &mut Reply) {
        match reply {
            Reply::KeepAlive(reply) => {
                reply.notices.iter_mut().for_each(|notice| self.screen_notice(principal, notice))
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
    fn screen_notice(&self, principal: &str, notice: &mut Notice) {
        let Some(What::Event(event)) = &mut notice.what else { return };
        let may_list = || self.allows_at_once(principal, &event.directory_read_acl) == Some(true);
        match self.allows_at_once(principal, read_name(event.stat.as_ref())) {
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

fn query(name: &str) -> Option<Query> {
    let path =
        Path::parse(&format!("{ACL_DIRECTORY}/{name}")).ok().filter(|path| path.name() == name)?;
    Some(Query::node(path, true))
}

/// A missing file is as an empty one.
fn contents(found: Found) -> Bytes {
    found.into_node().map(|node| node.contents.clone()).unwrap_or_default()
}

/// One principal a line, or `*`. Blank lines and those that start with `#` are passed over.
fn lists(file: &[u8], principal: &str) -> bool {
    let lines = file
        .strip_prefix("\u{feff}".as_bytes())
        .unwrap_or(file)
        .split(|byte| b"\r\n".contains(byte));
    let mut entries = lines.map(<[u8]>::trim_ascii).filter(|line| !line.starts_with(b"#"));
    entries.any(|entry| entry == b"*" || entry == principal.as_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_read_as_people_save_it() {
        let file = "\u{feff}alice\r\n\r\n  Bob Smith \n# carol\n#dave".as_bytes();
        assert_eq!(
            ["alice", "Bob Smith", "Bob", "carol", "#dave"].map(|name| lists(file, name)),
            [true, true, false, false, false]
        );
        assert!(lists(b"alice\n*\n", "anyone") && !lists(b"", "anyone") && !lists(b"a*", "anyone"));
    }
}
