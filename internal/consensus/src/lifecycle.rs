//! How a server's tasks are run, and how they learn that the server is leaving, stopping or broken.

use std::{
    panic::AssertUnwindSafe,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
};

use futures_util::FutureExt;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

#[derive(Default)]
pub(crate) struct Lifecycle {
    /// The token that a shutdown or a failure cancels.
    pub stop: CancellationToken,
    /// The tasks that a shutdown waits for.
    pub tasks: TaskTracker,
    /// Whether the server has begun to hand its masterships over.
    leaving: AtomicBool,
    /// The cause of the first failure.
    cause: OnceLock<String>,
    /// The token that only a failure cancels, after it has set `cause`.
    broken: CancellationToken,
}

impl Lifecycle {
    /// Runs `task` until it ends or the server stops.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let lifecycle = self.clone();
        self.tasks.spawn(async move { lifecycle.run(task).await });
    }

    /// Runs `task`, and returns `None` if the server stops first or the task panics. A panic fails
    /// the server, which would otherwise live on with a part missing.
    pub async fn run<T>(&self, task: impl Future<Output = T>) -> Option<T> {
        let ended = self.stop.run_until_cancelled(AssertUnwindSafe(task).catch_unwind()).await?;
        if ended.is_err() {
            self.fail("a task of the server panicked".into());
        }
        ended.ok()
    }

    /// Notes that the server is about to stop, and so wants no further mastership.
    pub fn leave(&self) {
        self.leaving.store(true, Ordering::Relaxed);
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Ordering::Relaxed) || self.stop.is_cancelled()
    }

    /// Stops the server for good. Only the first cause is kept, since later failures follow from
    /// the first.
    pub fn fail(&self, cause: String) {
        if !self.stop.is_cancelled() && self.cause.set(cause.clone()).is_ok() {
            tracing::error!("{cause}");
            self.stop.cancel();
            self.broken.cancel();
        }
    }

    /// Waits until the server has failed, and returns the cause.
    pub async fn failed(&self) -> String {
        self.broken.cancelled().await;
        self.cause.get().cloned().expect("a failure stores its cause before it is announced")
    }
}
