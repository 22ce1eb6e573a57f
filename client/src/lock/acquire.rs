//! Takes locks, by path or through a handle. A call that fails or is dropped leaves no lock held.

use std::sync::Arc;

use rimlock_carrier::Detail;
use rimlock_proto::{
    Code, JoinNumber, Request,
    v1::{AcquireRequest, LockMode},
};

use super::Lock;
use crate::{
    Client, Create, Error, Handle, LockOptions, Mode, OpenOptions, Result, Sequencer,
    arguments::{lock_delay_ms, parse_path},
    handle::{DueRelease, OpenHandle, ReleaseGuard},
    session::{CallFailure, RetryLimit, Session},
};

/// What a request does if the lock cannot be granted at once.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfBusy {
    Wait,
    Fail,
}

impl Client {
    /// Waits for the exclusive lock on `path`. The file and its parents are created if they are
    /// missing. Waiters get the lock in order of arrival.
    ///
    /// Locks are advisory: a lock keeps others from locking the node, and not from reading or
    /// writing it. The call waits for as long as it takes, unless the client has a
    /// [timeout](Self::with_timeout). If that passes while another client holds the lock, the call
    /// fails with [`Error::Busy`]. After any error, or if the future is dropped, the lock is not
    /// held.
    pub async fn lock(&self, path: &str) -> Result<Lock> {
        self.lock_with(path, LockOptions::new()).await
    }

    /// Takes a lock as [`lock`](Self::lock) does, but fails with [`Error::Busy`] in place of
    /// waiting.
    pub async fn try_lock(&self, path: &str) -> Result<Lock> {
        self.lock_with(path, LockOptions::new().wait(false)).await
    }

    /// Takes a lock as [`lock`](Self::lock) does, with options such as shared mode or a lock-delay.
    pub async fn lock_with(&self, path: &str, options: LockOptions) -> Result<Lock> {
        let path = parse_path(path)?;
        let session = self.session()?;
        let limit = self.limit();
        let if_busy = if options.wait { IfBusy::Wait } else { IfBusy::Fail };
        let create = if options.create { Create::IfMissing } else { Create::Never };
        let open =
            OpenOptions { lock_delay: options.lock_delay, ..OpenOptions::new().create(create) };
        loop {
            let handle = match session.take_idle(&path, lock_delay_ms(open.lock_delay)?) {
                Some(idle) => {
                    self.open_locally(path.clone(), &open, idle.instance, Some(idle.remote))?
                }
                None => self.open_at_master(path.clone(), &open, limit).await.map_err(not_held)?,
            };
            match handle.take_lock(options.mode, if_busy, limit).await {
                // The file has been deleted, so the next round opens the same name again.
                Err(Error::InvalidHandle(_)) => {}
                result => return result,
            }
        }
    }

    /// Returns whether the hold that `sequencer` names still stands. A server calls this to check a
    /// request from a lock's holder. It costs no call while the lock's node is in the cache.
    pub async fn check_sequencer(&self, sequencer: &Sequencer) -> Result<bool> {
        let node = self.read_node(&parse_path(sequencer.path())?, Detail::Stat).await?;
        Ok(node.is_some_and(|node| node.stat.is_held_by(sequencer)))
    }
}

/// Converts the error of an `Open`. Whether or not the file was created, the lock is not held.
fn not_held(error: Error) -> Error {
    match error {
        Error::OutcomeUnknown(why) => Error::Unavailable(why),
        error => error,
    }
}

impl Handle {
    /// Waits for the node's lock, as [`Client::lock`] does. A handle holds one lock at a time.
    ///
    /// After any error, or if the future is dropped, the lock is not held.
    pub async fn acquire(&self, mode: Mode) -> Result<Lock> {
        self.take_lock(mode, IfBusy::Wait, self.0.client.limit()).await
    }

    /// Takes the node's lock if it is free, and fails with [`Error::Busy`] otherwise.
    pub async fn try_acquire(&self, mode: Mode) -> Result<Lock> {
        self.take_lock(mode, IfBusy::Fail, self.0.client.limit()).await
    }

    async fn take_lock(&self, mode: Mode, if_busy: IfBusy, limit: RetryLimit) -> Result<Lock> {
        let handle = &self.0;
        handle.check_writable()?;
        let request = LockRequest { handle, session: handle.session()?, mode, if_busy, limit };
        handle.while_valid(request.run()).await?
    }
}

/// One call that takes a lock.
struct LockRequest<'a> {
    handle: &'a Arc<OpenHandle>,
    session: Arc<Session>,
    mode: Mode,
    if_busy: IfBusy,
    limit: RetryLimit,
}

/// A lock that the master has granted, and that the session has counted as a hold.
struct Granted {
    join: JoinNumber,
    sequencer: Sequencer,
}

impl LockRequest<'_> {
    async fn run(&self) -> Result<Lock> {
        let handle = self.handle;
        let path = &handle.path;
        let turn = handle.turn.clone().lock_owned();
        let Some(turn) = self.session.carrier.clock().before(self.limit.deadline(), turn).await
        else {
            return Err(Error::Busy(format!("the handle on {path} is in use")));
        };
        if handle.state.lock().hold.is_some() {
            return Err(Error::Invalid(format!("this handle already holds the lock on {path}")));
        }
        let mut guard = ReleaseGuard::new(handle.clone(), self.session.clone(), turn);
        loop {
            if let Some(Granted { join, sequencer }) = self.ask(&mut guard).await? {
                let number = handle.state.lock().begin_hold(join, sequencer.clone());
                return Ok(Lock { handle: Handle(handle.clone()), sequencer, number });
            }
        }
    }

    /// Asks for the lock under one join. Returns `None` if the partition has ended that join, so
    /// that the lock can be asked for under the next.
    ///
    /// A `Release` is due in `guard` for as long as the lock may have been granted unnoticed.
    async fn ask(&self, guard: &mut ReleaseGuard) -> Result<Option<Granted>> {
        let Self { handle, ref session, limit, .. } = *self;
        let path = &handle.path;
        let partition = handle.partition();
        let remote = handle.remote(session, limit).await.map_err(not_held)?;
        let request = AcquireRequest {
            path: String::new(),
            context: Some(handle.context(Some(remote))),
            mode: LockMode::of(self.mode).into(),
        };
        let mut request = match self.if_busy {
            IfBusy::Wait => Request::Acquire(request),
            IfBusy::Fail => Request::TryAcquire(request),
        };
        let due = guard.due.insert(DueRelease { remote, acquire_slot: None });
        let slot = due.acquire_slot.insert(session.take_slot()?);
        let reply = match session.send_change(path, remote.join, slot, &mut request, limit).await {
            Ok(reply) => reply,
            Err(CallFailure::JoinLost { .. }) => {
                guard.due = None;
                return Ok(None);
            }
            Err(CallFailure::Refused(refusal)) => {
                guard.due = None;
                if refusal.code() == Code::InvalidHandle {
                    handle.state.lock().remote = None;
                    session.close_later(path.clone(), remote, None);
                }
                return Err(Error::from_failure(refusal));
            }
            Err(CallFailure::GaveUp { last, .. })
                if self.if_busy == IfBusy::Wait
                    && last.as_ref().is_none_or(|last| last.code() == Code::Waiting) =>
            {
                return Err(Error::Busy(format!("timed out waiting for the lock on {path}")));
            }
            // The guard releases whatever may have been granted.
            Err(failure) => return Err(failure.without_effect().into_error(path)),
        };
        let sequencer = reply.sequencer.parse()?;
        // The reply may be so late that the session has lost the lock again. Only a lease under the
        // same join number shows that the lock is still held.
        let decided = session.await_out_of_jeopardy(partition, remote.join);
        session.await_link(path, partition, limit, decided).await?;
        guard.due = None;
        let is_held =
            session.with_leases(|leases, now| leases.add_hold(now, partition, remote.join));
        Ok(is_held.then_some(Granted { join: remote.join, sequencer }))
    }
}
