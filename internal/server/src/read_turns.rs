//! Has the connections that bring much work take turns at being read.
//!
//! Raft and the quiet connections wait behind every connection that is ready to be polled. A crowd
//! of busy clients would keep them waiting for long enough to start an election, or to lose a
//! lease. So only a few busy connections are ready at a time, and the data of the rest stays in
//! their sockets.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How many connections with large requests have a turn at once, and how many with small calls.
const TURNS: usize = 3;
/// A connection yields after it has read this many allowances.
const READS_PER_STEP: usize = 32;
/// A byte of a small call takes far more time than one of a large request.
const READS_OF_SMALL_CALLS: usize = 2;
/// A connection's requests are large if it has brought more bytes than this for each call.
const BYTES_PER_SMALL_CALL: usize = 4096;

/// What one step has read from a connection.
pub(crate) struct Intake {
    pub bytes: usize,
    pub keep_alives: usize,
    pub other_calls: usize,
}

/// What a connection had yet to read when its last step ended.
#[derive(Default)]
pub(crate) enum Unread {
    #[default]
    Nothing,
    /// KeepAlives, or the calls of a server or proxy, which need no turn.
    Urgent,
    /// Other calls, of which so many `allowances` may be read once the `turn` has come.
    Ordinary { turn: BoxFuture<'static, OwnedSemaphorePermit>, allowances: usize },
}

impl Unread {
    /// How many allowances the connection may read in this step, and its turn if that needs one.
    /// The first allowance after a pause shows what the connection brings.
    pub fn begin_step(&mut self, cx: &mut Context<'_>) -> (usize, Option<OwnedSemaphorePermit>) {
        match self {
            Self::Nothing => (1, None),
            Self::Urgent => (READS_PER_STEP, None),
            Self::Ordinary { turn, allowances } => match turn.poll_unpin(cx) {
                Poll::Ready(turn) => (*allowances, Some(turn)),
                Poll::Pending => (0, None),
            },
        }
    }
}

/// The turns of one process. Whoever has a turn, or waits for one, has a clone of its semaphore.
pub(crate) struct ReadTurns {
    large: Arc<Semaphore>,
    small: Arc<Semaphore>,
}

impl Default for ReadTurns {
    fn default() -> Self {
        let turns = || Arc::new(Semaphore::new(TURNS));
        Self { large: turns(), small: turns() }
    }
}

impl ReadTurns {
    /// Ends once every busy connection has had the turns in which to read as much as an urgent one
    /// reads in one step. `sweep` ends once every connection that is ready has had a step.
    pub async fn pass<F: Future<Output = ()>>(&self, sweep: impl Fn() -> F) {
        for _ in 0..READS_PER_STEP / READS_OF_SMALL_CALLS {
            if Arc::strong_count(&self.small) == 1 {
                break;
            }
            drop(self.small.acquire().await);
            sweep().await;
        }
        drop(self.large.acquire().await);
    }

    /// What a connection has yet to read, if its last step brought `intake` and there is more.
    pub fn classify(&self, Intake { bytes, keep_alives, other_calls }: Intake) -> Unread {
        let are_large = bytes > (keep_alives + other_calls + 1) * BYTES_PER_SMALL_CALL;
        if !are_large && keep_alives > other_calls / 2 {
            return Unread::Urgent;
        }
        let turn = if are_large { &self.large } else { &self.small }.clone().acquire_owned();
        Unread::Ordinary {
            turn: turn.map(|turn| turn.expect("the semaphore is never closed")).boxed(),
            allowances: if are_large { READS_PER_STEP } else { READS_OF_SMALL_CALLS },
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{cell::Cell, task::Waker};

    use super::*;

    #[test]
    fn busy_connections_wait_for_each_other_unless_they_bring_keep_alives() {
        let turns = ReadTurns::default();
        let cx = &mut Context::from_waker(Waker::noop());
        let after = |keep_alives, other_calls| {
            turns.classify(Intake { bytes: 16 * 1024, keep_alives, other_calls })
        };
        let mut reading = Vec::from_iter((0..TURNS).map(|_| after(0, 300).begin_step(cx)));
        assert_eq!(after(0, 0).begin_step(cx).0, READS_PER_STEP);
        let mut waiting = after(1, 300);
        assert_eq!(waiting.begin_step(cx).0, 0);
        assert_eq!(after(100, 100).begin_step(cx).0, READS_PER_STEP);
        reading.pop();
        assert_eq!(waiting.begin_step(cx).0, READS_OF_SMALL_CALLS);
    }

    #[test]
    fn a_pass_takes_more_sweeps_while_a_connection_reads_small_calls_in_short_turns() {
        let turns = ReadTurns::default();
        let sweeps_of_a_pass = || {
            let sweeps = Cell::new(0);
            turns.pass(|| async { sweeps.set(sweeps.get() + 1) }).now_or_never().unwrap();
            sweeps.get()
        };
        assert_eq!(sweeps_of_a_pass(), 0);
        let _unread = turns.classify(Intake { bytes: 16 * 1024, keep_alives: 0, other_calls: 5 });
        assert_eq!(sweeps_of_a_pass(), 16);
    }
}
