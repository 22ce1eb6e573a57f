//! Changes to a directory, whose entry and body may be in different partitions.
//!
//! The entry's partition logs an intent, the body's carries it out or refuses, and the entry's
//! finishes. The change takes effect at the middle step. Until the last, the entry and its parent's
//! listing can be neither read nor changed, so nobody sees the two halves disagree.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, PartitionId, Reply,
    v1::{ChangeBodyRequest, ChangeReply},
};

use super::{Applied, Chore, Dirty, Effect, Node, State, node::share_acl};
use crate::log::{Finish, IntentRecord, Origin};

impl State {
    pub(super) fn intend(
        &mut self,
        path: &Path,
        delete: bool,
        origin: Option<&Origin>,
        reply: ChangeReply,
    ) -> Applied {
        // Its own bytes, since decoded ones share the buffer of their whole entry.
        let origin =
            origin.map(|origin| Origin { session: origin.session.to_vec().into(), ..*origin });
        let intent = IntentRecord { number: self.meta.version, delete, origin, reply: Some(reply) };
        if let Some(mut node) = self.take_node(path) {
            node.activity_mut().intent = Some(Box::new(intent));
            self.insert_node(path, node);
        }
        self.effects.push(Effect::Chore(Chore::Intent(path.clone())));
        Applied::Intended
    }

    /// Every outcome is kept until its intent is finished, so a late duplicate does nothing.
    pub(super) fn change_body(&mut self, step: &ChangeBodyRequest) -> Result<(), Failure> {
        let (path, source) = (Path::parse(&step.path)?, PartitionId(step.source));
        let steps = self.steps.entry(source).or_default();
        self.dirty.insert(Dirty::Steps(source));
        if step.finished_below > steps.finished_below {
            steps.finished_below = step.finished_below;
            steps.done.retain(|&intent| intent >= step.finished_below);
            steps.refused.retain(|&intent| intent >= step.finished_below);
        }
        if step.intent < steps.finished_below {
            return Err(Failure::new(Code::Superseded, "that intent is finished"));
        } else if steps.done.contains(&step.intent) {
            return Ok(());
        } else if steps.refused.contains(&step.intent) {
            return Err(not_empty(&path));
        }
        if !step.delete {
            self.directories.entry(path.clone()).or_default().acl = share_acl(step.acl.as_ref());
        } else if self.directories.get(&path).is_some_and(|body| !body.children.is_empty()) {
            steps.refused.push(step.intent);
            return Err(not_empty(&path));
        } else {
            self.directories.remove(&path);
        }
        steps.done.push(step.intent);
        self.dirty.insert(Dirty::Body(path));
        Ok(())
    }

    pub(super) fn finish(&mut self, finish: &Finish) -> Result<(), Failure> {
        let path = Path::parse(&finish.path)?;
        if self
            .node(&path)
            .and_then(Node::intent)
            .is_none_or(|intent| intent.number != finish.intent)
        {
            return Ok(());
        }
        let Some(mut node) = self.take_node(&path) else { return Ok(()) };
        let intent = node.activity_mut().intent.take().unwrap_or_default();
        node.tidy();
        self.insert_node(&path, node);
        let answer = if finish.refused {
            Err(not_empty(&path))
        } else {
            if intent.delete {
                self.remove(&path)
            } else {
                self.changed(&path, false)
            }
            Ok(Reply::Change(intent.reply.unwrap_or_default()))
        };
        if let Some(origin) = &intent.origin {
            self.remember(origin, Some(&answer));
        }
        self.effects.push(Effect::Finished { path, answer });
        Ok(())
    }
}

fn not_empty(path: &Path) -> Failure {
    Failure::new(Code::NotEmpty, format!("{path} is not empty"))
}
