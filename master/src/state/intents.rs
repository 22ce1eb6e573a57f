//! Changes to a directory, whose entry and body may be in different partitions.
//!
//! 1. The entry's partition logs an intent: [`State::begin_intent`].
//! 2. The body's partition carries it out or refuses: [`State::change_body`]. The change takes
//!    effect at this step.
//! 3. The entry's partition finishes it: [`State::finish_intent`].
//!
//! From the first step to the last, the entry and its parent's listing can be neither read nor
//! changed, so nobody sees the two halves disagree.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, PartitionId, Reply,
    v1::{ChangeBodyRequest, ChangeReply},
};

use super::{
    data::State,
    dirty::RecordKey,
    handle::ChangeId,
    node::{Intent, IntentKind, Node, share_acl},
    outputs::{Applied, ChangeScope, Effect, FollowUp},
};
use crate::log::Finish;

impl State {
    /// Begins an intent on the directory at `path`. `change` gets `reply` once it is finished.
    pub(super) fn begin_intent(
        &mut self,
        path: &Path,
        kind: IntentKind,
        change: Option<ChangeId>,
        reply: ChangeReply,
    ) -> Applied {
        let intent = Intent { number: self.meta.version, kind, change, reply };
        let earlier = self.replace_intent(path, Some(Box::new(intent)));
        assert!(earlier.is_none(), "a node with an intent blocks every other change");
        self.ask_master(FollowUp::Intent(path.clone()));
        Applied::Intended
    }

    /// Carries out another partition's intent, or one of this partition's, on a body here.
    ///
    /// The outcome is kept until the intent is known to be finished. So a late duplicate gets the
    /// same answer, and does nothing to a body that has changed again.
    pub(super) fn change_body(&mut self, step: &ChangeBodyRequest) -> Result<(), Failure> {
        let path = Path::parse(&step.path)?;
        let source = PartitionId(step.source);
        let outcomes = self.intent_outcomes.entry(source).or_default();
        self.dirty.insert(RecordKey::IntentOutcomes(source));
        if step.finished_below > outcomes.finished_below {
            outcomes.finished_below = step.finished_below;
            outcomes.done.retain(|&intent| intent >= step.finished_below);
            outcomes.refused.retain(|&intent| intent >= step.finished_below);
        }
        if step.intent < outcomes.finished_below {
            return Err(Failure::new(Code::Superseded, "that intent is finished"));
        } else if outcomes.done.contains(&step.intent) {
            return Ok(());
        } else if outcomes.refused.contains(&step.intent) {
            return Err(not_empty(&path));
        }
        if !step.delete {
            self.directories.entry(path.clone()).or_default().acl = share_acl(step.acl.as_ref());
        } else if self.directories.get(&path).is_some_and(|body| !body.children.is_empty()) {
            outcomes.refused.push(step.intent);
            return Err(not_empty(&path));
        } else {
            self.directories.remove(&path);
        }
        outcomes.done.push(step.intent);
        self.dirty.insert(RecordKey::Body(path));
        Ok(())
    }

    pub(super) fn finish_intent(&mut self, finish: &Finish) -> Result<(), Failure> {
        let path = Path::parse(&finish.path)?;
        let unfinished = self.node(&path).and_then(Node::intent);
        if unfinished.is_none_or(|intent| intent.number != finish.intent) {
            // An earlier copy of this command has finished the intent.
            return Ok(());
        }
        let intent = self.replace_intent(&path, None).expect("the intent has just been found");
        let answer = if finish.refused {
            self.keep_hold_on_directory(&path);
            Err(not_empty(&path))
        } else {
            match intent.kind {
                IntentKind::Delete => self.delete_node(&path),
                IntentKind::Put => {
                    self.announce(&path, self.node(&path).map(Node::stat), ChangeScope::Node);
                }
            }
            Ok(Reply::Change(intent.reply))
        };
        if let Some(change) = intent.change {
            self.store_answer(change.join, change.call, &Applied::Answer(answer.clone()));
        }
        self.effects.push(Effect::IntentFinished { path, answer });
        Ok(())
    }

    /// Sets or clears the intent of an existing node, and returns the intent that it had.
    fn replace_intent(&mut self, path: &Path, intent: Option<Box<Intent>>) -> Option<Box<Intent>> {
        // Taking the node out and putting it back keeps its directory's count of intents right.
        let mut node = self.take_node(path).expect("the command has found the node");
        let earlier = std::mem::replace(&mut node.activity_mut().intent, intent);
        node.drop_idle_activity();
        self.put_node(path, node);
        earlier
    }
}

fn not_empty(path: &Path) -> Failure {
    Failure::new(Code::NotEmpty, format!("{path} is not empty"))
}
