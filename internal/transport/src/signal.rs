//! Waiting for a condition.

use std::pin::pin;

use tokio::sync::{Notify, futures::Notified};

/// Wakes those who wait for some state to change. Unlike a watch channel it wakes them in a fixed
/// order, so a simulation replays.
#[derive(Debug, Default)]
pub struct Signal(Notify);

impl Signal {
    /// The state has changed.
    pub fn raise(&self) {
        self.0.notify_waiters();
    }

    /// Ends at the first [`raise`](Self::raise) after this call, even one before it is polled.
    pub fn raised(&self) -> Notified<'_> {
        self.0.notified()
    }

    /// Ends with the first value that `check` gives.
    pub async fn wait_for<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            let raised = pin!(self.raised());
            if let Some(value) = check() {
                return value;
            }
            raised.await;
        }
    }
}
