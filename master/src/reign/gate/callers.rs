//! Answers the callers of jobs that have ended, and holds those whose answer comes later.
//!
//! An `Acquire` that has joined a lock's waiters is answered when its wait ends. The closing of a
//! session is answered when the session's last handle is closed.

use std::collections::BTreeSet;

use foldhash::HashMap;
use rimlock_grantor::{CacheRight, Responder, respond};
use rimlock_partition_map::Key;
use rimlock_proto::{
    Code, Failure, JoinNumber, Reply,
    limits::{ACQUIRE_HOLD, CALL_HOLD},
    time::Time,
    v1::{ChangeReply, Done},
};

use crate::{
    log::{change::Op, command::What},
    reign::{context::Context, job::Job},
    state::{Applied, HandleRef, Node, State},
};

/// What a call whose command has applied still waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Awaited {
    Lock(HandleRef),
    SessionRemoved(JoinNumber),
}

struct HeldCall {
    command: Box<What>,
    /// When the call is answered even if its wait has not ended.
    until: Time,
    responder: Responder,
}

#[derive(Default)]
pub(super) struct Callers {
    held: HashMap<Awaited, HeldCall>,
    /// The keys of `held`, in order of their calls' `until`.
    deadlines: BTreeSet<(Time, Awaited)>,
}

impl Callers {
    /// Answers the caller of a job that has ended with `applied`, or holds the call.
    pub fn answer(
        &mut self,
        cx: &mut Context<'_>,
        job: Job,
        applied: Applied,
        responder: Responder,
    ) {
        // A later command of the same entry may have ended the wait for the lock already.
        let applied = match applied {
            Applied::Queued(_) => recall_acquire(cx.state, &job.command),
            applied => applied,
        };
        match applied {
            Applied::Answer(mut answer) => {
                if let Ok(Reply::Change(reply)) = &mut answer
                    && let Some(right) = allow_refill(cx, &job, reply)
                {
                    reply.cache_from = right.cache_from;
                    reply.term_ms = right.term_ms;
                }
                respond(responder, answer);
            }
            Applied::Queued(handle) => {
                self.hold(Awaited::Lock(handle), job.command, cx.time + ACQUIRE_HOLD, responder);
            }
            Applied::Ending(join) if cx.state.session(join).is_some() => {
                let until = cx.time + CALL_HOLD;
                self.hold(Awaited::SessionRemoved(join), job.command, until, responder);
            }
            Applied::Ending(_) => respond(responder, Ok(Reply::Done(Done {}))),
            Applied::Blocked | Applied::Intended => {
                respond(responder, Err(Failure::interrupted("the change is under way")));
            }
        }
    }

    pub fn lock_wait_ended(&mut self, state: &State, handle: HandleRef) {
        let awaited = Awaited::Lock(handle);
        if let Some(call) = self.held.get(&awaited)
            && let Applied::Answer(answer) = recall_acquire(state, &call.command)
            && let Some(responder) = self.release(awaited)
        {
            respond(responder, answer);
        }
    }

    pub fn session_removed(&mut self, join: JoinNumber) {
        if let Some(responder) = self.release(Awaited::SessionRemoved(join)) {
            respond(responder, Ok(Reply::Done(Done {})));
        }
    }

    /// Answers the calls that have been held for as long as they may be.
    pub fn answer_overdue(&mut self, now: Time) {
        while let Some(&(until, awaited)) = self.deadlines.first()
            && until <= now
        {
            let responder = self.release(awaited).expect("only a held call has a deadline");
            let answer = match awaited {
                Awaited::Lock(_) => Err(Failure::new(Code::Waiting, "waiting for the lock")),
                Awaited::SessionRemoved(_) => Ok(Reply::Done(Done {})),
            };
            respond(responder, answer);
        }
    }

    fn hold(&mut self, awaited: Awaited, command: What, until: Time, responder: Responder) {
        if let Some(earlier) = self.release(awaited) {
            respond(earlier, Err(Failure::interrupted("the call was sent again")));
        }
        self.deadlines.insert((until, awaited));
        self.held.insert(awaited, HeldCall { command: Box::new(command), until, responder });
    }

    fn release(&mut self, awaited: Awaited) -> Option<Responder> {
        let call = self.held.remove(&awaited)?;
        self.deadlines.remove(&(call.until, awaited));
        Some(call.responder)
    }
}

/// Lets a writer cache what it has written, unless a later command of the same entry has changed
/// the file again.
fn allow_refill(cx: &mut Context<'_>, job: &Job, reply: &ChangeReply) -> Option<CacheRight> {
    let tenure = job.refill?;
    let path = job.only_path()?;
    let is_write = matches!(job.op(), Some(Op::SetContents(_)));
    if !is_write || reply.stat != cx.state.node(path).map(Node::stat) {
        return None;
    }
    cx.allow_cache(tenure, &Key::Node(path.clone()))
}

/// How an `Acquire` that joined the waiters stands. Its caller is told just what a retry would be.
fn recall_acquire(state: &State, command: &What) -> Applied {
    let What::Change(change) = command else { unreachable!("only an Acquire is queued") };
    state.recall(change).expect("an Acquire that was queued has used its slot")
}
