//! Taking, holding and giving up locks.

use std::{sync::Arc, time::Duration};

use rimlock_proto::{
    Code, JoinNumber, Mode, Request, Sequencer,
    v1::{AcquireRequest, LockMode, ReleaseRequest},
};
use tokio::sync::OwnedMutexGuard;

use crate::{
    Client, Create, Error, Handle, LockOptions, OpenOptions, Result, Status,
    files::parse,
    handle::{Hold, Opened, lock_delay_ms},
    session::{Failed, Limit, Remote, Session, Slot},
};

/// A lock that is held. Dropping it releases it in the background.
///
/// A holder is in [jeopardy](Status::Jeopardy) before its lock can pass to another. But a process
/// can pause between a look at the status and its next step, so pass the
/// [sequencer](Self::sequencer) to whatever the lock protects.
#[derive(Debug)]
#[must_use = "dropping a lock releases it"]
pub struct Lock {
    handle: Handle,
    sequencer: Sequencer,
    /// Tells this hold from others of the same handle.
    number: u64,
}

impl Client {
    /// Waits for the exclusive lock on `path`, creating the file and its parents if they are
    /// missing. Waiters are served in order of arrival.
    pub async fn lock(&self, path: &str) -> Result<Lock> {
        self.lock_with(path, LockOptions::new()).await
    }

    /// As [`lock`](Self::lock), but fails with [`Error::Busy`] in place of waiting.
    pub async fn try_lock(&self, path: &str) -> Result<Lock> {
        self.lock_with(path, LockOptions::new().wait(false)).await
    }

    /// As [`lock`](Self::lock), with options. If the client's timeout passes while another holds
    /// the lock, it fails with [`Error::Busy`]. After any error, the lock is not held.
    pub async fn lock_with(&self, path: &str, options: LockOptions) -> Result<Lock> {
        let (path, (session, limit)) = (parse(path)?, self.begin()?);
        let open = OpenOptions {
            lock_delay: options.lock_delay,
            ..OpenOptions::new().create(Create::IfMissing)
        };
        loop {
            let handle = match session.take_idle(&path, lock_delay_ms(&open)?) {
                Some((remote, instance)) => {
                    self.open_known(path.clone(), &open, instance, Some(remote))?
                }
                None => self.open_at_master(path.clone(), &open, limit).await.map_err(not_held)?,
            };
            match handle.take_lock(options.mode, options.wait, limit).await {
                // The holder deleted the file: lock the next of that name.
                Err(Error::InvalidHandle(_)) => {}
                result => return result,
            }
        }
    }
}

/// Whatever became of the file, the lock is not held.
fn not_held(error: Error) -> Error {
    match error {
        Error::OutcomeUnknown(why) => Error::Unavailable(why),
        error => error,
    }
}

impl Handle {
    /// Waits for the node's lock. If the future is dropped or fails, the lock is not held.
    pub async fn acquire(&self, mode: Mode) -> Result<Lock> {
        self.take_lock(mode, true, self.0.client.limit()).await
    }

    /// Takes the node's lock if it is free, and fails with [`Error::Busy`] otherwise.
    pub async fn try_acquire(&self, mode: Mode) -> Result<Lock> {
        self.take_lock(mode, false, self.0.client.limit()).await
    }

    async fn take_lock(&self, mode: Mode, wait: bool, limit: Limit) -> Result<Lock> {
        let opened = &self.0;
        opened.check_writable()?;
        let session = opened.session()?;
        opened
            .guard(async {
                let turn = session
                    .carrier
                    .clock()
                    .before(limit.deadline, opened.turn.clone().lock_owned())
                    .await;
                let turn = turn.ok_or_else(|| {
                    Error::Busy(format!("the handle on {} is in use", opened.path))
                })?;
                if opened.state.lock().hold.is_some() {
                    return Err(Error::Invalid(format!(
                        "this handle already holds the lock on {}",
                        opened.path
                    )));
                }
                let mut release = Release {
                    opened: opened.clone(),
                    session: session.clone(),
                    turn: Some(turn),
                    due: None,
                };
                let (join, sequencer) = loop {
                    if let Some(granted) = release.ask(mode, wait, limit).await? {
                        break granted;
                    }
                };
                let mut state = opened.state.lock();
                state.holds_taken += 1;
                let number = state.holds_taken;
                state.hold = Some(Hold { number, join, sequencer: sequencer.clone() });
                Ok(Lock { handle: Self(opened.clone()), sequencer, number })
            })
            .await?
    }
}

/// The handle's turn, and the duty to release what the master may have granted. Dropping it does
/// that in the background, and only then passes the turn on.
pub(crate) struct Release {
    opened: Arc<Opened>,
    session: Arc<Session>,
    turn: Option<OwnedMutexGuard<()>>,
    /// The slot is that of an `Acquire` which may still be on its way.
    due: Option<(Remote, Option<Slot>)>,
}

impl Release {
    /// Asks once for the lock. `None` means that the session lapsed there, and can ask again.
    async fn ask(
        &mut self,
        mode: Mode,
        wait: bool,
        limit: Limit,
    ) -> Result<Option<(JoinNumber, Sequencer)>> {
        let (opened, session) = (&self.opened, &self.session);
        let (path, partition) = (&opened.path, opened.partition());
        let remote = opened.remote(session, limit).await.map_err(not_held)?;
        let context = Some(opened.context(Some(remote)));
        let request =
            AcquireRequest { path: String::new(), context, mode: LockMode::of(mode).into() };
        let mut request =
            if wait { Request::Acquire(request) } else { Request::TryAcquire(request) };
        let slot = self.due.insert((remote, None)).1.insert(session.slot()?);
        let reply = match session.change_under(path, remote.join, slot, &mut request, limit).await {
            Ok(reply) => reply,
            Err(Failed::Lost { .. }) => {
                self.due = None;
                return Ok(None);
            }
            Err(Failed::Refused(failure)) => {
                self.due = None;
                if failure.code() == Code::InvalidHandle {
                    opened.state.lock().remote = None;
                    session.close_later(path.clone(), remote, None);
                }
                return Err(Error::of(failure));
            }
            Err(Failed::GaveUp { last, ended: None, .. })
                if wait && last.as_ref().is_none_or(|last| last.code() == Code::Waiting) =>
            {
                return Err(Error::Busy(format!("timed out waiting for the lock on {path}")));
            }
            Err(failed) => return Err(failed.harmless().into_error(path)),
        };
        let sequencer = reply.sequencer.parse()?;
        // The grant may be old news. Only a lease under the same join number shows that it stands.
        let settled =
            session.await_status(partition, remote.join, |status| status != Status::Jeopardy);
        session.await_lease(path, partition, limit, settled).await?;
        self.due = None;
        let held = session.standing(|standing, now| standing.hold(now, partition, remote.join));
        Ok(held.then_some((remote.join, sequencer)))
    }

    /// Releases the lock, and ends once the master has answered or the session is over.
    pub async fn finish(mut self) {
        if let Some(task) = self.start() {
            let _ = task.await;
        }
    }

    fn start(&mut self) -> Option<tokio::task::JoinHandle<()>> {
        let (remote, slot) = self.due.take()?;
        let (opened, session, turn) = (self.opened.clone(), self.session.clone(), self.turn.take());
        Some(self.session.runtime.spawn(async move {
            let request =
                Request::Release(ReleaseRequest { path: String::new(), context: remote.context() });
            session.tidy(&opened.path, remote.join, slot, request).await;
            drop((turn, opened));
        }))
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        self.start();
    }
}

impl Opened {
    /// Makes the handle's lock report its loss, and returns the duty to tell the master.
    pub(crate) async fn give_up_hold(self: &Arc<Self>) -> Option<Release> {
        let number = self.state.lock().hold.as_ref()?.number;
        let turn = self.turn.clone().lock_owned().await;
        self.end_hold(number, turn)
    }

    fn end_hold(self: &Arc<Self>, number: u64, turn: OwnedMutexGuard<()>) -> Option<Release> {
        let session = self.session().ok()?;
        let mut state = self.state.lock();
        state.hold.take_if(|hold| hold.number == number)?;
        session.standing(|standing, _| standing.let_go(self.partition()));
        self.changed.raise();
        Some(Release {
            opened: self.clone(),
            session,
            turn: Some(turn),
            due: state.remote.map(|remote| (remote, None)),
        })
    }
}

impl Lock {
    /// Names this hold, for others to check.
    pub fn sequencer(&self) -> &Sequencer {
        &self.sequencer
    }

    /// The handle that holds it. Contents written through it count as the holder's.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// How the lock stands now. Only its own partition counts.
    pub fn status(&self) -> Status {
        self.look().0
    }

    /// How long the lock is sure to stay safe, even if nothing more is heard from the cell.
    pub fn safe_for(&self) -> Duration {
        self.look().1
    }

    /// The length of a whole lease of its session, in its partition.
    pub fn lease(&self) -> Duration {
        let opened = &self.handle.0;
        let lease = |session: Arc<Session>| {
            session.standing(|standing, _| standing.lease(opened.partition()))
        };
        opened.session().map_or(Duration::ZERO, lease)
    }

    /// Ends when a lease is renewed or the status changes, if not sooner.
    ///
    /// It counts from the call and not from the first poll, so call it before looking.
    pub fn changed(&self) -> impl Future<Output = ()> + '_ {
        let opened = &self.handle.0;
        let (given_up, renewed) = (opened.changed.raised(), opened.leases_changed());
        async move {
            tokio::select! {
                biased;
                () = given_up => {}
                () = renewed => {}
            }
        }
    }

    /// Ends once the status is not `status`, with what it is then.
    pub async fn status_other_than(&self, status: Status) -> Status {
        loop {
            let (changed, now) = (self.changed(), self.status());
            if now != status {
                return now;
            }
            changed.await;
        }
    }

    /// Ends as soon as the lock may have passed to another: in jeopardy, or lost. Stop the work
    /// that it protects. [`regained`](Self::regained) tells which it was.
    pub async fn lost(&self) {
        self.status_other_than(Status::Safe).await;
    }

    /// Waits out a jeopardy. Returns whether the lock is safe, and so was held all along.
    pub async fn regained(&self) -> bool {
        self.status_other_than(Status::Jeopardy).await == Status::Safe
    }

    /// Releases the lock, with no lock-delay.
    ///
    /// It fails with [`Error::Expired`] if the lock was lost first. After a timeout the library
    /// goes on trying in the background.
    pub async fn release(self) -> Result<()> {
        let opened = &self.handle.0;
        let (session, limit) = (opened.session()?, opened.client.limit());
        let alive = session.check();
        let released = async {
            let turn = opened.turn.clone().lock_owned().await;
            if let Some(release) = opened.end_hold(self.number, turn) {
                release.finish().await;
            }
        };
        let released = session.await_lease(&opened.path, opened.partition(), limit, released).await;
        alive?;
        released.map_err(|error| {
            Error::OutcomeUnknown(format!("the release is still under way: {error}"))
        })
    }

    fn look(&self) -> (Status, Duration) {
        let opened = &self.handle.0;
        let join = opened
            .state
            .lock()
            .hold
            .as_ref()
            .filter(|hold| hold.number == self.number)
            .map(|hold| hold.join);
        let (Some(join), Ok(session)) = (join, opened.session()) else {
            return (Status::Lost, Duration::ZERO);
        };
        session.standing(|standing, now| {
            let (status, until) = standing.status_of(now, opened.partition(), join);
            (status, until - now)
        })
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        let (opened, number) = (self.handle.0.clone(), self.number);
        if opened.state.lock().hold.as_ref().is_none_or(|hold| hold.number != number) {
            return;
        }
        if let Ok(turn) = opened.turn.clone().try_lock_owned() {
            opened.end_hold(number, turn);
        } else if let Ok(session) = opened.session() {
            session.runtime.spawn(async move {
                let turn = opened.turn.clone().lock_owned().await;
                opened.end_hold(number, turn);
            });
        }
    }
}
