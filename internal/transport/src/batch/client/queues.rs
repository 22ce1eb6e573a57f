//! The queues of one connection, which is all that its callers share with its task.

use std::sync::OnceLock;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

use super::{lane::Lane, queue::Queue};

#[derive(Default)]
pub(super) struct Queues {
    /// A lane's queue is made at its first call, so that a quiet connection stays small.
    lanes: [Mutex<Option<Box<Queue>>>; Lane::ALL.len()],
    /// Wakes the task when a queue has something to send.
    pub task: AtomicWaker,
    /// The first cause for which a lane has failed. The connection then counts as broken.
    failure: OnceLock<Box<str>>,
}

impl Queues {
    pub fn is_broken(&self) -> bool {
        self.failure.get().is_some()
    }

    /// Runs a caller's `action` on the queue of `lane`, and wakes the task if there is then
    /// something to send.
    pub fn for_caller<T>(&self, lane: Lane, action: impl FnOnce(&mut Queue) -> T) -> T {
        let mut slot = self.lanes[lane as usize].lock();
        let queue = slot.get_or_insert_with(|| {
            let mut queue = Box::new(Queue::new(lane));
            if let Some(cause) = self.failure.get() {
                queue.fail_all(cause);
            }
            queue
        });
        let result = action(queue);
        let has_more_to_send = queue.has_more_to_send();
        drop(slot);
        if has_more_to_send {
            self.task.wake();
        }
        result
    }

    /// Runs `action` on the queue of `lane`, if the lane has ever had a call.
    pub fn if_used<T>(&self, lane: Lane, action: impl FnOnce(&mut Queue) -> T) -> Option<T> {
        self.lanes[lane as usize].lock().as_deref_mut().map(action)
    }

    /// Fails the calls of `lanes`. The connection is marked broken first, so that a caller who
    /// tries again at once gets a new connection, and a queue that is made later fails too.
    pub fn fail(&self, lanes: &[Lane], cause: &str) {
        self.failure.get_or_init(|| cause.into());
        for &lane in lanes {
            self.if_used(lane, |queue| queue.fail_all(cause));
        }
    }
}
