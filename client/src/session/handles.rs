//! Opens and closes handles at the masters, and leaves none behind when a call is abandoned.

use std::{sync::Arc, time::Duration};

use rimlock_partition_map::Path;
use rimlock_proto::{HandleId, JoinNumber, Request, v1::ChangeReply};

use super::{CallFailure, IdleHandle, RemoteHandle, RetryLimit, Session, Slot};
use crate::Result;

/// How often a clean-up looks for a slot while all the session's slots are in use.
const SLOT_POLL_PERIOD: Duration = Duration::from_millis(100);

/// A change that opens a handle, and that may have been carried out. If it is dropped with its
/// slot, it closes the handle that the change would have made.
struct UnansweredOpen<'a> {
    session: &'a Arc<Session>,
    path: &'a Path,
    request: &'a Request,
    join: JoinNumber,
    /// This is `None` once the outcome of the change is known.
    slot: Option<Slot>,
}

impl Drop for UnansweredOpen<'_> {
    fn drop(&mut self) {
        let Some(slot) = self.slot.take() else { return };
        let session = self.session.clone();
        let path = self.path.clone();
        let join = self.join;
        // A handle's id follows from the request that opens it, so no reply is needed to know it.
        let id = HandleId::of(session.carrier.secret().id(), join, slot.number, slot.serial);
        let remote = RemoteHandle { join, id };
        if !self.request.changes_children() {
            return session.close_later(path, remote, Some(slot));
        }
        // A `Close` names its file, and only the reply has the name of a sequential file.
        let mut request = self.request.clone();
        self.session.runtime.spawn(async move {
            let limit = RetryLimit::UntilSessionEnds;
            if let Ok(reply) = session.send_change(&path, join, &slot, &mut request, limit).await
                && let Ok(file) = Path::parse(&reply.path)
            {
                session.clean_up(&file, join, Some(slot), remote.close_request()).await;
            }
        });
    }
}

impl Session {
    /// Opens a handle at the master, with an `Open` or an ephemeral `CreateSequential`. If the call
    /// gives up or is dropped, no handle stays open.
    pub async fn open(
        self: &Arc<Self>,
        path: &Path,
        request: Request,
        limit: RetryLimit,
    ) -> Result<(RemoteHandle, ChangeReply)> {
        loop {
            let join = self.join_in(self.partition_of(path, &request), path, limit).await?;
            let mut unanswered =
                UnansweredOpen { session: self, path, request: &request, join, slot: None };
            let slot = unanswered.slot.insert(self.take_slot()?);
            let result = self.send_change(path, join, slot, &mut request.clone(), limit).await;
            let may_be_open = matches!(
                result,
                Err(CallFailure::GaveUp { is_ambiguous: true, .. }
                    | CallFailure::SessionEnded { is_ambiguous: true, .. })
            );
            if !may_be_open {
                unanswered.slot = None;
            }
            match result {
                Ok(reply) => return Ok((RemoteHandle { join, id: HandleId(reply.handle) }, reply)),
                Err(CallFailure::JoinLost { is_ambiguous: false }) => {}
                Err(failure) => return Err(failure.into_error(path)),
            }
        }
    }

    /// Sends a `Close` or a `Release` until it is answered or the session ends.
    ///
    /// `abandoned` is the slot of an `Open` or an `Acquire` that may still be on its way. The
    /// clean-up then goes in that slot with a higher serial. If the abandoned change lands first,
    /// the clean-up undoes it, and otherwise the partition refuses the abandoned change.
    pub async fn clean_up(
        &self,
        path: &Path,
        join: JoinNumber,
        abandoned: Option<Slot>,
        mut request: Request,
    ) {
        let mut slot = match abandoned {
            Some(slot) => slot,
            None => self.await_slot().await,
        };
        slot.advance();
        let limit = RetryLimit::UntilSessionEnds;
        if let Err(CallFailure::Refused(refusal)) =
            self.send_change(path, join, &slot, &mut request, limit).await
        {
            tracing::debug!(path = path.as_str(), why = refusal.message, "a clean-up was refused");
        }
    }

    async fn await_slot(&self) -> Slot {
        loop {
            if let Ok(slot) = self.take_slot() {
                return slot;
            }
            self.carrier.clock().sleep(SLOT_POLL_PERIOD).await;
        }
    }

    /// Closes `remote` in the background. [`clean_up`](Self::clean_up) describes `abandoned`.
    pub fn close_later(
        self: &Arc<Self>,
        path: Path,
        remote: RemoteHandle,
        abandoned: Option<Slot>,
    ) {
        let session = self.clone();
        self.runtime.spawn(async move {
            session.clean_up(&path, remote.join, abandoned, remote.close_request()).await;
        });
    }

    /// Keeps a handle that the application has closed, for the next use of the same node.
    pub fn keep_idle(self: &Arc<Self>, path: Path, lock_delay_ms: Option<u32>, handle: IdleHandle) {
        let displaced = self.idle_handles.lock().insert(path, lock_delay_ms, handle);
        if let Some((path, remote)) = displaced {
            self.close_later(path, remote, None);
        }
    }

    /// Takes the idle handle on `path` with this lock-delay, if there is one. Its node may have
    /// been deleted since, and its join may have ended.
    pub fn take_idle(&self, path: &Path, lock_delay_ms: Option<u32>) -> Option<IdleHandle> {
        self.idle_handles.lock().take(path, lock_delay_ms)
    }
}
