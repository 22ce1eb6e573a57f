//! Gives up a handle's lock, even if the future that was taking or releasing it is dropped.
//!
//! The hold ends locally first, so the application sees the lock as lost before the master can pass
//! it on.

use std::sync::Arc;

use tokio::{sync::OwnedMutexGuard, task::JoinHandle};

use super::OpenHandle;
use crate::session::{RemoteHandle, Session, Slot};

/// Holds a handle's `turn` mutex, and sends a `Release` if one is due when the guard is dropped.
/// The mutex is unlocked only once the master has answered that `Release`.
pub(crate) struct ReleaseGuard {
    handle: Arc<OpenHandle>,
    session: Arc<Session>,
    /// This is `None` once the mutex has been handed to the task that sends the `Release`.
    turn: Option<OwnedMutexGuard<()>>,
    /// This is set while the master may have granted a lock that the application does not hold.
    pub due: Option<DueRelease>,
}

/// A `Release` that must be sent.
pub(crate) struct DueRelease {
    pub remote: RemoteHandle,
    /// The slot of an `Acquire` that may still be on its way, which the `Release` cancels.
    pub acquire_slot: Option<Slot>,
}

impl ReleaseGuard {
    /// Creates a guard with no `Release` due.
    pub fn new(handle: Arc<OpenHandle>, session: Arc<Session>, turn: OwnedMutexGuard<()>) -> Self {
        Self { handle, session, turn: Some(turn), due: None }
    }

    /// Sends the `Release`, and waits until the master has answered or the session has ended.
    pub async fn finish(mut self) {
        if let Some(task) = self.start() {
            // The task fails only if the runtime is shutting down.
            let _ = task.await;
        }
    }

    fn start(&mut self) -> Option<JoinHandle<()>> {
        let DueRelease { remote, acquire_slot } = self.due.take()?;
        let handle = self.handle.clone();
        let session = self.session.clone();
        let turn = self.turn.take().expect("a guard sends one Release at most");
        Some(self.session.runtime.spawn(async move {
            let request = remote.release_request();
            session.clean_up(&handle.path, remote.join, acquire_slot, request).await;
            drop(turn);
            drop(handle);
        }))
    }
}

impl Drop for ReleaseGuard {
    fn drop(&mut self) {
        self.start();
    }
}

impl OpenHandle {
    /// Ends the handle's present hold, if it has one. Returns the guard that tells the master.
    pub(super) async fn give_up_hold(self: &Arc<Self>) -> Option<ReleaseGuard> {
        let number = self.state.lock().hold.as_ref()?.number;
        let turn = self.turn.clone().lock_owned().await;
        self.end_hold(number, turn)
    }

    /// Ends the hold with this number, unless it has already ended. Returns the guard that tells
    /// the master.
    pub fn end_hold(
        self: &Arc<Self>,
        number: u64,
        turn: OwnedMutexGuard<()>,
    ) -> Option<ReleaseGuard> {
        let session = self.session().ok()?;
        let mut state = self.state.lock();
        state.hold.take_if(|hold| hold.number == number)?;
        session.with_leases(|leases, _| leases.remove_hold(self.partition()));
        self.changed.raise();
        let mut guard = ReleaseGuard::new(self.clone(), session, turn);
        guard.due = state.remote.map(|remote| DueRelease { remote, acquire_slot: None });
        Some(guard)
    }
}
