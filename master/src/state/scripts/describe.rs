//! Puts results, effects and parts of the state into the words that the scripts record.

use rimlock_grantor::PartitionTime;
use rimlock_partition_map::Path;
use rimlock_proto::{JoinNumber, Outcome, Reply, v1::ChangeReply};

use super::harness::{Harness, name_of};
use crate::{
    script_words::Words,
    state::{
        Applied, CacheScope, ChangeScope, Effect, EndedSession, FollowUp, HandleRef, Node,
        session_table::Status,
    },
};

impl Harness {
    pub fn describe_result(&self, result: &Applied) -> String {
        match result {
            Applied::Answer(outcome) => describe_outcome(outcome),
            Applied::Blocked => "blocked by an intent".to_owned(),
            Applied::Intended => "waits for its intent".to_owned(),
            Applied::Queued(_) => "waits for the lock".to_owned(),
            Applied::Ending(_) => "ok".to_owned(),
        }
    }

    pub fn describe_effects(&self, effects: &[Effect]) -> Vec<String> {
        effects.iter().map(|effect| self.describe_effect(effect)).collect()
    }

    fn describe_effect(&self, effect: &Effect) -> String {
        match effect {
            Effect::Changed { path, stat: None, .. } => format!("event: {path} deleted"),
            Effect::Changed { path, scope: ChangeScope::Node, .. } => format!("event: {path}"),
            Effect::Changed { path, .. } => format!("event: the lock of {path}"),
            Effect::WaitEnded(handle) => format!("wait ended: {}", self.describe_handle(*handle)),
            Effect::IntentFinished { answer, .. } => {
                format!("answer: {}", describe_outcome(answer))
            }
            Effect::SessionEnded(session) => describe_end(session),
            Effect::SessionRemoved(join) => format!("session removed: {}", self.client_at(*join)),
            Effect::FollowUp(follow_up) => self.describe_follow_up(follow_up),
        }
    }

    /// Names the script's command that does what `follow_up` asks for.
    fn describe_follow_up(&self, follow_up: &FollowUp) -> String {
        let command = match follow_up {
            FollowUp::Reap(handle) => format!("reap {}", self.describe_handle(*handle)),
            FollowUp::Intent(path) => format!("change-body {path}"),
            FollowUp::Sweep(path) => format!("sweep {path}"),
            FollowUp::CheckWaiters(path) => format!("admit {path}"),
            FollowUp::Evict(join) => format!("tell and unbind {}", self.client_at(*join)),
        };
        format!("follow-up: {command}")
    }

    fn client_at(&self, join: JoinNumber) -> &str {
        self.clients.iter().find(|(_, client)| client.join == join).unwrap().0
    }

    fn describe_handle(&self, handle: HandleRef) -> String {
        let client = self.client_at(handle.join);
        let (path, _) = self.clients[client].handles.iter().find(|it| *it.1 == handle.id).unwrap();
        format!("{client} on {path}")
    }

    /// The answer to a `show` command.
    pub fn show(&self, words: &mut Words<'_>) -> Vec<String> {
        let lines = match words.word() {
            "roster" => self.describe_roster(),
            "sessions" => self.describe_sessions(),
            "follow-ups" => {
                self.state.follow_ups().iter().map(|it| self.describe_follow_up(it)).collect()
            }
            "lock" => self.describe_lock(words.word()),
            "body" => Vec::from_iter(
                self.state
                    .directory(words.word())
                    .map(|body| format!("children: {:?}", Vec::from_iter(body.children.keys()))),
            ),
            path => Vec::from_iter(self.state.node(&Path::parse(path).unwrap()).map(describe_node)),
        };
        if lines.is_empty() { vec!["none".to_owned()] } else { lines }
    }

    fn describe_roster(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (id, entry) in self.state.carriers() {
            let mut line = format!("{}: lease {:?}", name_of(id.session()), entry.longest_lease);
            match &entry.may_cache {
                CacheScope::Anywhere => line += ", may cache anywhere",
                CacheScope::Directories(few) if few.is_empty() => {}
                CacheScope::Directories(few) if few.len() <= 3 => {
                    line += &format!(", may cache in {}", few.join(" "));
                }
                CacheScope::Directories(many) => {
                    line += &format!(", may cache in {} directories", many.len());
                }
            }
            if let Some(time) = entry.check_in_by {
                line += &format!(", must check in by {}", describe_time(time));
            }
            lines.push(line);
        }
        lines
    }

    fn describe_sessions(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (_, session) in self.state.sessions.iter() {
            let status = match session.status() {
                Status::Bound(carrier) => format!("bound to {}", name_of(carrier.session())),
                Status::Unbound => {
                    format!("unbound, alive until {}", describe_time(session.alive_until()))
                }
                Status::Ended { at, .. } => format!("ended at {}", describe_time(at)),
            };
            let evicted = if session.evicted { ", evicted" } else { "" };
            lines.push(format!("{}: {status}{evicted}", name_of(session.id())));
        }
        lines.sort();
        lines
    }

    fn describe_lock(&self, path: &str) -> Vec<String> {
        let node = self.state.node(&Path::parse(path).unwrap()).unwrap();
        let Some(lock) = node.lock().filter(|lock| lock.is_in_use()) else {
            return vec!["free".to_owned()];
        };
        let mut lines = Vec::new();
        if let Some(mode) = lock.mode {
            let holders = Vec::from_iter(lock.holders.iter().map(|it| self.client_at(it.join)));
            lines.push(format!(
                "held by {} ({mode}), generation={} conflicts={}",
                holders.join(" and "),
                node.lock_generation,
                lock.conflicts
            ));
        }
        if let Some(until) = lock.delayed_until {
            lines.push(format!("in lock-delay until {}", describe_time(until)));
        }
        for waiter in lock.waiters.values() {
            lines.push(format!("waiter: {} ({})", self.client_at(waiter.handle.join), waiter.mode));
        }
        lines
    }
}

fn describe_time(time: PartitionTime) -> String {
    format!("{}s", (time - PartitionTime::default()).as_secs())
}

fn describe_outcome(outcome: &Outcome) -> String {
    match outcome {
        Ok(Reply::Change(reply)) => describe_reply(reply),
        Ok(Reply::Attach(reply)) => format!("ok join={}", reply.join),
        Ok(_) => "ok".to_owned(),
        Err(failure) => format!("refused ({:?}): {failure}", failure.code()),
    }
}

fn describe_reply(reply: &ChangeReply) -> String {
    match &reply.stat {
        _ if !reply.sequencer.is_empty() => format!("granted {}", reply.sequencer),
        _ if !reply.path.is_empty() => format!("created {}", reply.path),
        _ if reply.generation != 0 => format!("ok generation={}", reply.generation),
        Some(stat) if reply.created => format!("created generation={}", stat.content_generation),
        _ if reply.handle != 0 => "opened".to_owned(),
        Some(stat) => format!("ok generation={}", stat.content_generation),
        None => "ok".to_owned(),
    }
}

fn describe_end(session: &EndedSession) -> String {
    let EndedSession { reason, locks, ephemeral_handles, .. } = session;
    let mut text = format!("session ended: {}, because {reason}", name_of(session.id));
    if session.lost_something() {
        text += &format!("\n  it lost locks={locks} ephemeral-handles={ephemeral_handles}");
    }
    if session.counts_as_expiry {
        text += "\n  it counts as an expiry";
    }
    text
}

fn describe_node(node: &Node) -> String {
    let mut words = Vec::new();
    if node.ephemeral {
        words.push("ephemeral".to_owned());
    }
    if node.directory {
        words.push("directory".to_owned());
    } else {
        words.push(format!("file \"{}\"", node.contents.escape_ascii()));
    }
    words.push(format!(
        "instance={} content={} lock={} acl={}",
        node.instance, node.content_generation, node.lock_generation, node.acl_generation
    ));
    if let Some(acl) = &node.acl {
        words.push(format!("read={:?} write={:?}", acl.read, acl.write));
    }
    if node.written_by_holder {
        words.push("written-by-holder".to_owned());
    }
    if node.elected {
        words.push("elected".to_owned());
    }
    if node.stamp != Default::default() {
        words.push(format!("at={} by={:?}", node.stamp.at_ms, node.stat().changed_by));
    }
    if let Some(intent) = node.intent() {
        words.push(format!("intent={}", intent.number));
    }
    words.join(" ")
}
