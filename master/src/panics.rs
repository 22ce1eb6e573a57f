//! Reports a panic in a master's decisions or tasks, so that the server stops.
//!
//! Raft would otherwise go on confirming a master that renews and expires nothing.

use std::{sync::Arc, thread};

use tokio::sync::Notify;

/// Where all the partitions of one server report their panics.
#[derive(Clone, Default)]
pub(crate) struct Panics(Arc<Notify>);

/// Reports a panic that unwinds through the scope that holds this guard.
pub(crate) struct PanicGuard<'a>(&'a Panics);

impl Panics {
    pub fn guard(&self) -> PanicGuard<'_> {
        PanicGuard(self)
    }

    /// Returns once there has been a panic. Only one task may wait here.
    pub async fn happened(&self) {
        self.0.notified().await;
    }
}

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            self.0.0.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_task_that_panics_is_reported_and_one_that_ends_is_not() {
        let panics = Panics::default();
        for should_panic in [false, true] {
            let shared = panics.clone();
            let task = tokio::spawn(async move {
                let _guard = shared.guard();
                tokio::task::yield_now().await;
                assert!(!should_panic, "on purpose");
            });
            assert_eq!(task.await.is_err(), should_panic);
            assert_eq!(panics.happened().now_or_never().is_some(), should_panic);
        }
    }
}
