//! The calls of one lane, from when they are made until they are answered.

use std::{collections::VecDeque, time::Instant};

use foldhash::HashMap;
use rimlock_proto::{
    CellId, Failure, Outcome, Reply, Request,
    limits::PAGE_BYTES,
    v1::{Answers, Call, Calls},
};
use tokio::sync::oneshot;

use crate::Broken;

const MAX_CALLS: usize = 512 * 1024;
const MAX_QUEUED_BYTES: usize = 64 * 1024 * 1024;

pub(super) type Caller = oneshot::Sender<Result<Outcome, Broken>>;

#[derive(Default)]
pub(super) struct Queue {
    last_id: u64,
    /// Calls with a higher id have not left this process.
    last_sent: u64,
    unsent: VecDeque<(Call, usize)>,
    unsent_bytes: usize,
    abandoned: Vec<u64>,
    waiting: HashMap<u64, Caller>,
    ended: Option<String>,
    pub last_answered: Option<Instant>,
}

impl Queue {
    pub fn push(&mut self, cell: CellId, request: Request, caller: Caller) -> u64 {
        self.last_id += 1;
        if let Err(refusal) = request.check_size() {
            let _ = caller.send(Ok(Err(refusal)));
        } else if let Some(cause) = self.ended.clone() {
            let _ = caller.send(Err(Broken { sent: false, cause }));
        } else if self.waiting.len() + self.abandoned.len() >= MAX_CALLS
            || self.unsent_bytes >= MAX_QUEUED_BYTES
        {
            let full = Failure::unavailable("too many calls are waiting on one connection");
            let _ = caller.send(Ok(Err(full)));
        } else {
            let bytes = request.encoded_len() + 32;
            self.unsent_bytes += bytes;
            let call = Call { id: self.last_id, cell: cell.0, request: Some(request) };
            self.unsent.push_back((call, bytes));
            self.waiting.insert(self.last_id, caller);
        }
        self.last_id
    }

    pub fn abandon(&mut self, id: u64) {
        if self.waiting.remove(&id).is_some() && id <= self.last_sent {
            self.abandoned.push(id);
        }
    }

    pub fn was_used(&self) -> bool {
        self.last_id > 0
    }

    pub fn has_more_to_send(&self) -> bool {
        !self.unsent.is_empty() || !self.abandoned.is_empty()
    }

    pub fn next_batch(&mut self) -> Option<Calls> {
        let abandoned = self.abandoned.split_off(self.abandoned.len().saturating_sub(16 * 1024));
        let calls = Vec::with_capacity(self.unsent.len().min(1024));
        let (mut batch, mut size) = (Calls { calls, abandoned }, 0);
        while size < PAGE_BYTES
            && let Some((call, bytes)) = self.unsent.pop_front()
        {
            self.unsent_bytes -= bytes;
            self.last_sent = call.id;
            if self.waiting.contains_key(&call.id) {
                size += bytes;
                batch.calls.push(call);
            }
        }
        (!batch.calls.is_empty() || !batch.abandoned.is_empty()).then_some(batch)
    }

    pub fn deliver(&mut self, Answers { answers }: Answers) {
        self.last_answered = Some(Instant::now());
        for answer in answers {
            if let Some(caller) = self.waiting.remove(&answer.id) {
                let unknown = || Err(Failure::interrupted("the answer is of an unknown kind"));
                let _ = caller.send(Ok(answer.reply.map_or_else(unknown, Reply::into_outcome)));
            }
        }
    }

    /// Fails every call, and all later ones.
    pub fn end(&mut self, cause: &str) {
        for (id, caller) in self.waiting.drain() {
            let _ = caller.send(Err(Broken { sent: id <= self.last_sent, cause: cause.into() }));
        }
        self.unsent.clear();
        self.abandoned.clear();
        self.ended.get_or_insert_with(|| cause.into());
    }
}
