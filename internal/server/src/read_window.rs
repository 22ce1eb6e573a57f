//! Limits the reads that one connection runs at once, by the size of its recent replies.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

/// The replies that may be expected for a connection's running reads of one kind.
const WINDOW_BYTES: usize = 32 << 20;
/// If no running read makes room for this long, those reads are waiting for something such as a
/// partition's master. They then stop counting, so that they hold up no read of another partition.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

pub(crate) struct Window {
    /// One permit for each byte. Replacing the semaphore forgets the reads that are running.
    free: Mutex<Arc<Semaphore>>,
    /// Held by the first of the reads that wait, so that each learns from the replies before it.
    queue: tokio::sync::Mutex<()>,
    expected: AtomicUsize,
    least_expected: usize,
}

impl Window {
    pub fn new(least_expected: usize, first_expected: usize) -> Self {
        let free = Mutex::new(Arc::new(Semaphore::new(WINDOW_BYTES)));
        Self { free, queue: Default::default(), expected: first_expected.into(), least_expected }
    }

    pub fn try_enter(&self) -> Option<OwnedSemaphorePermit> {
        let free = self.free.lock().clone();
        free.try_acquire_many_owned(self.expected.load(Relaxed) as u32).ok()
    }

    pub async fn enter(&self) -> OwnedSemaphorePermit {
        let _first = self.queue.lock().await;
        loop {
            let free = self.free.lock().clone();
            let permit = free.acquire_many_owned(self.expected.load(Relaxed) as u32);
            match timeout(LONGEST_WAIT, permit).await {
                Ok(permit) => return permit.expect("the semaphore is never closed"),
                Err(_) => *self.free.lock() = Arc::new(Semaphore::new(WINDOW_BYTES)),
            }
        }
    }

    pub fn learn(&self, reply_bytes: usize) {
        let faded = self.expected.load(Relaxed) / 8 * 7;
        self.expected
            .store(faded.max(reply_bytes).clamp(self.least_expected, WINDOW_BYTES), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn reads_that_get_no_reply_do_not_keep_others_out() {
        let window = Window::new(1, WINDOW_BYTES / 4);
        let unanswered = Vec::from_iter(std::iter::from_fn(|| window.try_enter()));
        assert_eq!(unanswered.len(), 4);
        let _permit = timeout(Duration::from_secs(60), window.enter()).await.unwrap();
        assert!(window.try_enter().is_some());
    }
}
