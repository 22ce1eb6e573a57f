//! Puts commands and answers into the words of the scripts.

use bytes::Bytes;
use rimlock_proto::{
    Outcome, Reply, SessionId,
    v1::{KeepAliveReply, notice},
};

use crate::log::{change::Op, command::What};

/// The secret of the carrier called `name`.
pub fn secret_of(name: &str) -> Bytes {
    format!("{name:16}").into()
}

pub fn id_of(name: &str) -> SessionId {
    SessionId::of(&secret_of(name)).unwrap()
}

pub fn seconds_of(ms: u32) -> String {
    format!("{}s", f64::from(ms) / 1000.0)
}

/// Describes a command. `name_of` gives the name for a session's or a carrier's id.
pub fn command(command: &What, name_of: impl Fn(&[u8]) -> String) -> String {
    match command {
        What::Change(change) => {
            let verb = match &change.op {
                Some(Op::SetContents(write)) => format!("write {:?} to", text(&write.contents)),
                Some(Op::MakeDirectory(_)) => "mkdir".to_owned(),
                Some(Op::Transact(_)) => "a transaction in".to_owned(),
                Some(Op::CreateSequential(_)) => "a sequential file in".to_owned(),
                Some(Op::Open(_)) => "open".to_owned(),
                Some(Op::Acquire(_)) => "acquire".to_owned(),
                other => format!("{other:?}"),
            };
            format!("{verb} {}", change.path)
        }
        What::Enrol(enrol) => {
            let cache = enrol.cache_term_ms.map(|ms| format!(", cache {}", seconds_of(ms)));
            let lease = seconds_of(enrol.longest_lease_ms);
            format!("enrol {} for {lease}{}", name_of(&enrol.carrier), cache.unwrap_or_default())
        }
        What::MayCache(it) => format!("{} may cache in {}", name_of(&it.carrier), it.directory),
        What::Attach(attach) => format!("attach {}", name_of(&attach.session)),
        What::Expire(id) => format!("expire {}", name_of(id)),
        What::Evict(id) => format!("evict {}", name_of(id)),
        What::CloseSession(id) => format!("close the session of {}", name_of(id)),
        What::Unbind(unbind) => format!("unbind from {}", name_of(&unbind.carrier)),
        What::Reap(_) => "reap a handle".to_owned(),
        What::EndLockDelay(path) => format!("end the lock-delay of {path}"),
        What::Body(step) => format!("change the body of {}", step.path),
        What::Finish(finish) => format!("finish the intent on {}", finish.path),
        What::RaiseLeaseLimit(_) => "raise the lease limit".to_owned(),
        What::Admit(admit) => format!("admit waiters for {}", admit.path),
    }
}

pub fn outcome(outcome: &Outcome) -> String {
    let caching = |cache_from, term_ms| match term_ms {
        _ if cache_from == 0 => "uncacheable".to_owned(),
        Some(ms) => format!("cacheable for {}", seconds_of(ms)),
        None => "cacheable".to_owned(),
    };
    match outcome {
        Err(failure) => format!("{:?}: {}", failure.code(), failure.message),
        Ok(Reply::KeepAlive(reply)) => keep_alive(reply),
        Ok(Reply::Read(read)) if read.stat.is_none() => {
            format!("absent, {}", caching(read.cache_from, read.term_ms))
        }
        Ok(Reply::Read(read)) => {
            format!("{:?}, {}", text(&read.contents), caching(read.cache_from, read.term_ms))
        }
        Ok(Reply::ReadDir(page)) => {
            let names = Vec::from_iter(page.children.iter().map(|child| &child.name));
            format!("{names:?}, {}", caching(page.cache_from, page.term_ms))
        }
        Ok(Reply::Change(it)) if !it.sequencer.is_empty() => format!("granted {}", it.sequencer),
        Ok(Reply::Change(it)) if !it.path.is_empty() => format!("created {}", it.path),
        Ok(Reply::Change(it)) if it.cache_from != 0 => {
            format!("ok, {}", caching(it.cache_from, it.term_ms))
        }
        Ok(_) => "ok".to_owned(),
    }
}

fn keep_alive(reply: &KeepAliveReply) -> String {
    let mut parts = Vec::new();
    match reply.grants.first() {
        None => parts.push("no grant".to_owned()),
        Some(grant) if grant.lost => parts.push("session lost".to_owned()),
        Some(grant) => {
            parts.push(format!("lease {}", seconds_of(reply.lease_ms)));
            if grant.lease_ms != reply.lease_ms {
                parts.push(format!("{} from the call", seconds_of(grant.lease_ms)));
            }
            if let Some(ms) = grant.cache_ms {
                parts.push(format!("cache {}", seconds_of(ms)));
            }
            if grant.join != 0 {
                parts.push("joined".to_owned());
            }
        }
    }
    for notice in &reply.notices {
        parts.push(match notice.what.as_ref().unwrap() {
            notice::What::Invalidate(key) if key.listing => {
                format!("drop the listing of {}", key.path)
            }
            notice::What::Invalidate(key) => format!("drop {}", key.path),
            notice::What::Evicted(_) => "evicted".to_owned(),
            other => format!("{other:?}"),
        });
    }
    parts.join(", ")
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}
