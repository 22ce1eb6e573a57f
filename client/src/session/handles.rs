//! Handles as the masters know them: opening, closing, and keeping idle ones for the next use.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rimlock_partition_map::Path;
use rimlock_proto::{
    HandleId, JoinNumber, Request,
    v1::{ChangeReply, CloseRequest, Context, OpenRequest},
};

use super::{Failed, Limit, Session, Slot};
use crate::Result;

const MAX_IDLE_HANDLES: usize = 1024;

/// A handle in a master's log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Remote {
    pub join: JoinNumber,
    pub id: HandleId,
}

impl Remote {
    pub fn context(self) -> Option<Context> {
        Some(Context { handle: self.id.0, ..Context::default() })
    }

    pub fn close(self) -> Request {
        Request::Close(CloseRequest { path: String::new(), context: self.context() })
    }
}

/// Handles on permanent nodes that the application has closed, with their instance numbers, by
/// path and lock-delay. Each is lent to one open handle at a time.
pub(super) type IdleHandles = BTreeMap<(Path, Option<u32>), (Remote, u64)>;

/// An `Open` that may have been carried out, and whose handle nobody would close.
struct Unanswered<'a> {
    session: &'a Arc<Session>,
    path: &'a Path,
    join: JoinNumber,
    slot: Option<Slot>,
}

impl Drop for Unanswered<'_> {
    fn drop(&mut self) {
        if let Some(slot) = self.slot.take() {
            let id = HandleId::of(
                self.session.carrier.secret().id(),
                self.join,
                slot.number,
                slot.serial,
            );
            self.session.close_later(self.path.clone(), Remote { join: self.join, id }, Some(slot));
        }
    }
}

impl Session {
    pub async fn open(
        self: &Arc<Self>,
        path: &Path,
        request: OpenRequest,
        limit: Limit,
    ) -> Result<(Remote, ChangeReply)> {
        let mut request = Request::Open(request);
        loop {
            let join = self.join(path, limit).await?;
            let mut unanswered = Unanswered { session: self, path, join, slot: None };
            let slot = unanswered.slot.insert(self.slot()?);
            let result = self.change_under(path, join, slot, &mut request, limit).await;
            if !matches!(result, Err(Failed::GaveUp { .. })) {
                unanswered.slot = None;
            }
            match result {
                Ok(reply) => return Ok((Remote { join, id: HandleId(reply.handle) }, reply)),
                Err(Failed::Lost { ambiguous: false }) => {}
                Err(failed) => return Err(failed.into_error(path)),
            }
        }
    }

    /// Sends `request` until it is answered or the session ends. Given the slot of a change that
    /// was abandoned, it undoes that change or fences it off, whichever lands first.
    pub async fn tidy(
        &self,
        path: &Path,
        join: JoinNumber,
        mut slot: Option<Slot>,
        mut request: Request,
    ) {
        let mut slot = loop {
            match slot.take().map_or_else(|| self.slot(), Ok) {
                Ok(slot) => break slot,
                Err(_) => self.carrier.clock().sleep(Duration::from_millis(100)).await,
            }
        };
        slot.advance();
        if let Err(Failed::Refused(failure)) =
            self.change_under(path, join, &slot, &mut request, Limit::NONE).await
        {
            tracing::debug!(%path, "tidying up was refused: {failure}");
        }
    }

    pub fn close_later(self: &Arc<Self>, path: Path, remote: Remote, slot: Option<Slot>) {
        let session = self.clone();
        self.runtime
            .spawn(async move { session.tidy(&path, remote.join, slot, remote.close()).await });
    }

    /// Keeps a handle that neither holds nor awaits its lock.
    pub fn keep_idle(
        self: &Arc<Self>,
        path: Path,
        lock_delay_ms: Option<u32>,
        remote: Remote,
        instance: u64,
    ) {
        let mut idle = self.idle_handles.lock();
        let key = (path, lock_delay_ms);
        let spare = idle
            .remove_entry(&key)
            .or_else(|| (idle.len() >= MAX_IDLE_HANDLES).then(|| idle.pop_first()).flatten());
        idle.insert(key, (remote, instance));
        if let Some(((path, _), (remote, _))) = spare {
            self.close_later(path, remote, None);
        }
    }

    pub fn take_idle(&self, path: &Path, lock_delay_ms: Option<u32>) -> Option<(Remote, u64)> {
        self.idle_handles.lock().remove(&(path.clone(), lock_delay_ms))
    }
}
