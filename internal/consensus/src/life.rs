//! How a server's tasks learn that it is leaving, stopping or broken.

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
pub(crate) struct Life {
    /// Cancelled by a shutdown or a failure.
    pub stop: CancellationToken,
    pub tasks: TaskTracker,
    leaving: AtomicBool,
    cause: OnceLock<String>,
    broken: CancellationToken,
}

impl Life {
    /// Runs `task` until it ends or the server stops.
    pub fn spawn(self: &Arc<Self>, task: impl Future<Output = ()> + Send + 'static) {
        let life = self.clone();
        self.tasks.spawn(async move { life.run(task).await });
    }

    /// Gives `None` if the server stops first. A panic fails the server, or it would live on with
    /// a part missing.
    pub async fn run<T>(&self, task: impl Future<Output = T>) -> Option<T> {
        let ended = self.stop.run_until_cancelled(AssertUnwindSafe(task).catch_unwind()).await?;
        ended.inspect_err(|_| self.fail("a task of the server panicked".into())).ok()
    }

    /// From now on the server wants no mastership.
    pub fn leave(&self) {
        self.leaving.store(true, Ordering::Relaxed);
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Ordering::Relaxed) || self.stop.is_cancelled()
    }

    /// Stops the server for good. Only the first cause is kept: the others follow from it.
    pub fn fail(&self, cause: String) {
        if !self.stop.is_cancelled() && self.cause.set(cause.clone()).is_ok() {
            tracing::error!("{cause}");
            self.stop.cancel();
            self.broken.cancel();
        }
    }

    pub async fn failed(&self) -> String {
        self.broken.cancelled().await;
        self.cause.get().cloned().unwrap_or_default()
    }
}
