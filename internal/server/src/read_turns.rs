//! Has connections take turns at reading large requests.
//!
//! Raft and small calls wait behind every connection that is ready to be polled. A crowd of clients
//! with large requests would keep them waiting for long enough to start an election. So only a few
//! such connections are ready at a time, and the data of the rest stays in their sockets.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// How many connections have a turn at once.
const TURNS: usize = 3;
/// A connection yields after it has read this many allowances.
const READS_PER_STEP: usize = 32;
/// A connection's requests are large if it has brought more bytes than this for each call.
const BYTES_PER_SMALL_CALL: usize = 4096;

/// The turns of one process.
pub(crate) struct ReadTurns(Arc<Semaphore>);

impl Default for ReadTurns {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(TURNS)))
    }
}

/// What a connection had yet to read when its last step ended.
#[derive(Default)]
pub(crate) enum Unread {
    #[default]
    Nothing,
    SmallCalls,
    /// The connection waits for its turn.
    LargeRequests(BoxFuture<'static, OwnedSemaphorePermit>),
}

impl Unread {
    /// How many allowances the connection may read in this step, and its turn if that needs one.
    /// The first allowance after a pause shows what the connection brings.
    pub fn begin_step(&mut self, cx: &mut Context<'_>) -> (usize, Option<OwnedSemaphorePermit>) {
        match self {
            Self::Nothing => (1, None),
            Self::SmallCalls => (READS_PER_STEP, None),
            Self::LargeRequests(turn) => match turn.poll_unpin(cx) {
                Poll::Ready(turn) => (READS_PER_STEP, Some(turn)),
                Poll::Pending => (0, None),
            },
        }
    }
}

impl ReadTurns {
    /// Ends once every connection that waits now has been given a turn.
    pub async fn pass(&self) {
        drop(self.0.acquire().await);
    }

    /// What a connection has yet to read, if the `bytes` of its last step brought so many `calls`
    /// and there is more.
    pub fn classify(&self, bytes: usize, calls: usize) -> Unread {
        if bytes <= (calls + 1) * BYTES_PER_SMALL_CALL {
            return Unread::SmallCalls;
        }
        let turn = self.0.clone().acquire_owned();
        Unread::LargeRequests(turn.map(|turn| turn.expect("the semaphore is never closed")).boxed())
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    #[test]
    fn only_connections_with_large_requests_wait_for_each_other() {
        let turns = ReadTurns::default();
        let cx = &mut Context::from_waker(Waker::noop());
        let large = || turns.classify(16 * 1024, 0);
        let mut reading = Vec::from_iter((0..TURNS).map(|_| large().begin_step(cx)));
        let mut waiting = large();
        assert_eq!(waiting.begin_step(cx).0, 0);
        assert_eq!(turns.classify(16 * 1024, 100).begin_step(cx).0, READS_PER_STEP);
        reading.pop();
        assert_eq!(waiting.begin_step(cx).0, READS_PER_STEP);
    }
}
