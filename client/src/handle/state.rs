//! The state of an open handle, which the handle shares with its lock and its background tasks.
//!
//! A handle on a permanent node starts as a local record of the node's instance. The master hears
//! of the handle only when it first locks. When the application closes it, the master's handle is
//! kept open for the next use of that node.

use std::{num::NonZeroU64, sync::Arc};

use parking_lot::Mutex;
use rimlock_carrier::Detail;
use rimlock_partition_map::Path;
use rimlock_proto::{
    JoinNumber, PartitionId, Request,
    time::to_ms,
    v1::{ChangeReply, Context, OpenRequest},
};
use rimlock_transport::Signal;

use crate::{
    Client, Error, File, OpenOptions, Result, Sequencer,
    session::{CallFailure, IdleHandle, RemoteHandle, RetryLimit, Session},
};

/// One open handle. Dropping the last reference closes it in the background.
pub(crate) struct OpenHandle {
    pub client: Client,
    /// This is `None` for the handle from `Client::root`, which uses the client's current session.
    pub(super) own_session: Option<Arc<Session>>,
    pub path: Path,
    /// The instance of the node that was opened. With `None` any instance will do, as for `/`,
    /// which is never deleted.
    pub(super) instance: Option<NonZeroU64>,
    pub(super) is_ephemeral: bool,
    is_read_only: bool,
    pub(super) was_created: bool,
    lock_delay_ms: Option<u32>,
    pub state: Mutex<HandleState>,
    /// Raised when the handle is poisoned or closed, or gives up its lock.
    pub changed: Signal,
    /// Locking, releasing and closing take turns. Each has this mutex until the master has
    /// answered, so a late `Release` cannot free the lock that a later `Acquire` has taken.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
pub(crate) struct HandleState {
    /// The master's handle, once there is one.
    pub remote: Option<RemoteHandle>,
    /// The lock that the handle holds.
    pub hold: Option<Hold>,
    holds_taken: u64,
    /// Whether the session counts this handle as a hold, because it keeps an ephemeral node alive.
    pub(super) counts_as_hold: bool,
    /// The sequencer that must be valid for calls through this handle to succeed.
    pub(super) required_sequencer: Option<Sequencer>,
    invalid: Option<Invalid>,
}

/// One period for which a handle holds its node's lock.
pub(crate) struct Hold {
    /// Tells this hold from earlier and later holds of the same handle.
    pub number: u64,
    pub join: JoinNumber,
    pub sequencer: Sequencer,
}

/// Why a handle refuses all calls.
#[derive(Clone, Copy)]
pub(super) enum Invalid {
    Poisoned,
    Closed,
}

impl HandleState {
    /// Records that the master has granted the lock. Returns the hold's number.
    pub fn begin_hold(&mut self, join: JoinNumber, sequencer: Sequencer) -> u64 {
        assert!(self.hold.is_none(), "a handle asks for its lock only while it does not hold it");
        self.holds_taken += 1;
        self.hold = Some(Hold { number: self.holds_taken, join, sequencer });
        self.holds_taken
    }
}

/// Converts the error of a handle that was poisoned or closed while a change was under way.
pub(super) fn cut_short<T>(error: Error) -> Result<T> {
    Err(Error::OutcomeUnknown(format!("{error}, with a change under way")))
}

impl OpenHandle {
    pub(super) fn new(
        client: &Client,
        own_session: Option<Arc<Session>>,
        path: Path,
        options: &OpenOptions,
    ) -> Self {
        Self {
            client: client.clone(),
            own_session,
            path,
            instance: None,
            is_ephemeral: false,
            is_read_only: options.read_only,
            was_created: false,
            lock_delay_ms: options.lock_delay.map(to_ms),
            state: Mutex::default(),
            changed: Signal::default(),
            turn: Arc::default(),
        }
    }

    pub fn session(&self) -> Result<Arc<Session>> {
        match &self.own_session {
            Some(session) => Ok(session.clone()),
            None => self.client.session(),
        }
    }

    /// Returns a future that ends at the session's first renewal or lapse after this call.
    pub fn leases_changed(&self) -> impl Future<Output = ()> + '_ {
        match &self.own_session {
            Some(session) => session.carrier.leases_changed().raised(),
            None => self.changed.raised(),
        }
    }

    pub fn partition(&self) -> PartitionId {
        self.client.router().map().of_node(&self.path)
    }

    /// The instance as a request names it, where 0 stands for any.
    pub(super) fn wire_instance(&self) -> u64 {
        self.instance.map_or(0, NonZeroU64::get)
    }

    pub(super) fn invalidate(&self, invalid: Invalid) {
        self.state.lock().invalid = Some(invalid);
        self.changed.raise();
    }

    fn check_valid(&self) -> Result<()> {
        let how = match self.state.lock().invalid {
            None => return Ok(()),
            Some(Invalid::Poisoned) => "poisoned",
            Some(Invalid::Closed) => "closed",
        };
        Err(Error::InvalidHandle(format!("the handle on {} is {how}", self.path)))
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check_valid()?;
        if self.is_read_only {
            return Err(Error::Denied(format!("the handle on {} is read-only", self.path)));
        }
        Ok(())
    }

    /// Runs `call`, and drops it as soon as the handle is poisoned or closed.
    pub async fn while_valid<T>(&self, call: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            error = self.changed.wait_for(|| self.check_valid().err()) => Err(error),
            output = call => Ok(output),
        }
    }

    /// Reads the node by its path, and checks that it is still the instance that was opened.
    pub(super) async fn read(&self, detail: Detail) -> Result<File> {
        let node = self.client.read_node(&self.path, detail).await?;
        let required = self.state.lock().required_sequencer.clone();
        if let Some(sequencer) = required
            && !self.client.check_sequencer(&sequencer).await?
        {
            return Err(Error::StaleSequencer(format!("the sequencer {sequencer} is stale")));
        }
        match node {
            Some(node) if self.instance.is_none_or(|ours| ours.get() == node.stat.instance) => {
                Ok(node)
            }
            _ => Err(Error::InvalidHandle(format!(
                "{} has been deleted since it was opened",
                self.path
            ))),
        }
    }

    /// The context of a change through this handle, which the master checks as the change applies.
    pub fn context(&self, remote: Option<RemoteHandle>) -> Context {
        let sequencer = self.state.lock().required_sequencer.as_ref().map(Sequencer::to_string);
        Context {
            handle: remote.map_or(0, |remote| remote.id.0),
            instance: self.wire_instance(),
            sequencer: sequencer.unwrap_or_default(),
            ..Context::default()
        }
    }

    /// Makes a change through this handle. A sequencer that `request` names is kept, unless the
    /// handle requires one of its own.
    pub(super) async fn change(&self, mut request: Request) -> Result<ChangeReply> {
        self.check_writable()?;
        let session = self.session()?;
        let limit = self.client.limit();
        let change = async {
            loop {
                let join = session.join(&self.path, limit).await?;
                let slot = session.take_slot()?;
                let remote = self.state.lock().remote.filter(|remote| remote.join == join);
                let (_, context) = request.as_change().expect("the request is a change");
                let named = std::mem::replace(context, self.context(remote)).sequencer;
                if context.sequencer.is_empty() {
                    context.sequencer = named;
                }
                match session.send_change(&self.path, join, &slot, &mut request, limit).await {
                    Err(CallFailure::JoinLost { is_ambiguous: false }) => {}
                    result => return result.map_err(|failure| failure.into_error(&self.path)),
                }
            }
        };
        self.while_valid(change).await.unwrap_or_else(cut_short)
    }

    /// Returns the master's handle, and opens one if need be. The caller must have the turn.
    pub async fn remote(&self, session: &Arc<Session>, limit: RetryLimit) -> Result<RemoteHandle> {
        let join = session.join(&self.path, limit).await?;
        // A handle from an earlier join has gone with that join, and must not be kept as idle.
        self.state.lock().remote.take_if(|remote| remote.join != join);
        if let Some(remote) = self.state.lock().remote {
            return Ok(remote);
        }
        let remote = match session.take_idle(&self.path, self.lock_delay_ms) {
            Some(idle) if idle.remote.join == join && idle.instance == self.instance => idle.remote,
            unusable => {
                if let Some(idle) = unusable {
                    session.close_later(self.path.clone(), idle.remote, None);
                }
                let request = OpenRequest {
                    context: Some(Context { instance: self.wire_instance(), ..Context::default() }),
                    lock_delay_ms: self.lock_delay_ms,
                    ..OpenRequest::default()
                };
                let (remote, _) = session.open(&self.path, Request::Open(request), limit).await?;
                remote
            }
        };
        self.state.lock().remote = Some(remote);
        Ok(remote)
    }

    /// Ends this handle's use of the master's handle. That handle is kept as idle if it can be used
    /// again, and is otherwise returned for the caller to close.
    pub(super) fn retire(&self, session: &Arc<Session>) -> Option<RemoteHandle> {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.counts_as_hold) {
            session.with_leases(|leases, _| leases.remove_hold(self.partition()));
        }
        let remote = state.remote.take()?;
        // An idle handle would keep an ephemeral node alive, and a read-only one cannot lock.
        if self.is_ephemeral || self.is_read_only {
            return Some(remote);
        }
        let idle = IdleHandle { remote, instance: self.instance };
        session.keep_idle(self.path.clone(), self.lock_delay_ms, idle);
        None
    }
}

impl Drop for OpenHandle {
    fn drop(&mut self) {
        if let Some(session) = &self.own_session
            && let Some(remote) = self.retire(session)
        {
            session.close_later(self.path.clone(), remote, None);
        }
    }
}
