//! Lets tasks wait until some shared state meets a condition.

use std::pin::pin;

use tokio::sync::{Notify, futures::Notified};

/// Wakes the tasks that wait for some state to change. Unlike tokio's watch channel, it wakes them
/// in a fixed order, so a simulation can be replayed exactly.
#[derive(Debug, Default)]
pub struct Signal(Notify);

impl Signal {
    /// Wakes every task that is waiting. Call this after changing the state.
    pub fn raise(&self) {
        self.0.notify_waiters();
    }

    /// Ends at the first [`raise`](Self::raise) after this call, even if that comes before the
    /// future is first polled.
    pub fn raised(&self) -> Notified<'_> {
        self.0.notified()
    }

    /// Runs `check` at once and after each [`raise`](Self::raise), and ends with the first value
    /// that it gives.
    pub async fn wait_for<T>(&self, mut check: impl FnMut() -> Option<T>) -> T {
        loop {
            // The wait begins before the check, so that a raise between the two is not missed.
            let raised = pin!(self.raised());
            if let Some(value) = check() {
                return value;
            }
            raised.await;
        }
    }
}
