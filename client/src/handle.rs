//! Handles: a node, opened.

use std::{fmt, sync::Arc};

use parking_lot::Mutex;
use rimlock_partition_map::Path;
use rimlock_proto::{
    JoinNumber, PartitionId, Request, Sequencer,
    limits::MAX_LOCK_DELAY,
    time::to_ms,
    v1::{ChangeReply, Context, DeleteRequest, OpenRequest, SetContentsRequest},
};
use rimlock_transport::Signal;

use crate::{
    AclChange, Client, Create, Error, File, ListOptions, OpenOptions, Page, Result, Stat, Watch,
    files::{file_contents, not_a_directory, not_found, parse, stat_of, with_parents},
    session::{Limit, Remote, Session},
};

/// One instance of one node, opened in one session with certain rights.
///
/// It outlives fail-overs. If the node is deleted, calls fail with [`Error::InvalidHandle`], even
/// once another has the same name. Dropping it closes it in the background, unless a [`Lock`]
/// that it took is still held.
///
/// [`Lock`]: crate::Lock
pub struct Handle(pub(crate) Arc<Opened>);

pub(crate) struct Opened {
    pub client: Client,
    /// None for the handle on `/`, which outlasts idle sessions.
    session: Option<Arc<Session>>,
    pub path: Path,
    /// 0 for `/`, which is never deleted.
    instance: u64,
    ephemeral: bool,
    read_only: bool,
    created: bool,
    lock_delay_ms: Option<u32>,
    pub state: Mutex<State>,
    /// Raised when it is poisoned or closed, or its lock is given up.
    pub changed: Signal,
    /// Opening, locking and releasing take turns, each until the master has answered.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
pub(crate) struct State {
    /// The master hears of a handle on a permanent node only when it first locks.
    pub remote: Option<Remote>,
    pub hold: Option<Hold>,
    pub holds_taken: u64,
    /// Whether it counts among the session's open ephemerals.
    pinned: bool,
    fence: Option<Sequencer>,
    invalid: Option<&'static str>,
}

pub(crate) struct Hold {
    pub number: u64,
    pub join: JoinNumber,
    pub sequencer: Sequencer,
}

impl Client {
    /// A read-only handle on `/`, to open other nodes from. It does not keep the session alive.
    pub fn root(&self) -> Handle {
        let options = OpenOptions::new().read_only(true);
        Handle(Arc::new(Opened::new(self, None, Path::root(), &options)))
    }

    /// Opens a node. If it is permanent and in the cache, that costs no call.
    pub async fn open(&self, path: &str, options: OpenOptions) -> Result<Handle> {
        let path = parse(path)?;
        if options.create != Create::Must && !options.ephemeral {
            match self.read_node(&path, false).await.map(|node| node.map(|node| node.stat)) {
                // The caller may have the right to write, and not to read.
                Err(Error::Denied(_)) => {}
                Err(error) => return Err(error),
                Ok(Some(stat)) if options.directory && !stat.is_directory() => {
                    return Err(not_a_directory(&path));
                }
                Ok(Some(stat)) if !stat.ephemeral => {
                    return self.open_known(path, &options, stat.instance, None);
                }
                Ok(None) if options.create == Create::Never => return Err(not_found(&path)),
                _ => {}
            }
        }
        self.open_at_master(path, &options, self.limit()).await
    }

    pub(crate) fn open_known(
        &self,
        path: Path,
        options: &OpenOptions,
        instance: u64,
        remote: Option<Remote>,
    ) -> Result<Handle> {
        lock_delay_ms(options)?;
        let mut opened = Opened::new(self, Some(self.begin()?.0), path, options);
        (opened.instance, opened.state.get_mut().remote) = (instance, remote);
        Ok(Handle(Arc::new(opened)))
    }

    pub(crate) async fn open_at_master(
        &self,
        path: Path,
        options: &OpenOptions,
        limit: Limit,
    ) -> Result<Handle> {
        let (session, _) = self.begin()?;
        let request = OpenRequest {
            create: options.create.to_wire(),
            directory: options.directory,
            ephemeral: options.ephemeral,
            contents: file_contents(&path, &options.contents)?,
            acl: Some(options.acl.names.clone()),
            lock_delay_ms: lock_delay_ms(options)?,
            read_only: options.read_only,
            ..OpenRequest::default()
        };
        let parents = options.parents && options.create != Create::Never;
        let open = || session.open(&path, request.clone(), limit);
        let (remote, reply) = with_parents(&session, &path, parents, limit, open).await?;
        let stat = stat_of(&reply)?;
        let mut opened = Opened::new(self, Some(session.clone()), path, options);
        (opened.instance, opened.ephemeral, opened.created) =
            (stat.instance, stat.ephemeral, reply.created);
        let partition = opened.partition();
        let pinned = stat.ephemeral
            && session.standing(|standing, now| standing.hold(now, partition, remote.join));
        session.carrier.leases_changed().raise();
        *opened.state.get_mut() = State { remote: Some(remote), pinned, ..State::default() };
        if stat.ephemeral && !pinned {
            session.check()?;
            let path = &opened.path;
            return Err(Error::OutcomeUnknown(format!(
                "the session lapsed while it opened {path}"
            )));
        }
        Ok(Handle(Arc::new(opened)))
    }
}

pub(crate) fn lock_delay_ms(options: &OpenOptions) -> Result<Option<u32>> {
    match options.lock_delay {
        Some(delay) if delay > MAX_LOCK_DELAY => {
            Err(Error::Invalid(format!("a lock-delay lasts at most 60 s, not {delay:?}")))
        }
        delay => Ok(delay.map(to_ms)),
    }
}

/// The handle was poisoned or closed during a change.
fn cut_short<T>(error: Error) -> Result<T> {
    Err(Error::OutcomeUnknown(format!("{error}, with a change under way")))
}

impl Handle {
    /// The node's path.
    pub fn path(&self) -> &str {
        self.0.path.as_str()
    }

    /// Whether opening it created the node.
    pub fn created(&self) -> bool {
        self.0.created
    }

    /// Opens `name`, which may have several levels, under this directory.
    pub async fn open(&self, name: &str, options: OpenOptions) -> Result<Self> {
        let path = self.0.path.join(name).map_err(Error::of_path)?;
        if !self.0.path.is_root() && !self.stat().await?.is_directory() {
            return Err(not_a_directory(&self.0.path));
        }
        self.0.guard(self.0.client.open(path.as_str(), options)).await?
    }

    /// The node's contents and metadata. A directory's contents are empty.
    pub async fn get(&self) -> Result<File> {
        self.0.guard(self.0.read(true)).await?
    }

    /// The node's metadata.
    pub async fn stat(&self) -> Result<Stat> {
        Ok(self.0.guard(self.0.read(false)).await??.stat)
    }

    /// One page of the directory's children.
    pub async fn read_dir(&self, options: ListOptions) -> Result<Page> {
        let page = self.0.guard(self.0.client.read_dir(self.path(), options)).await?;
        // The node was there before the page was read. If it still is, the page is its own.
        self.stat().await?;
        page
    }

    /// Replaces the file's contents.
    pub async fn set_contents(&self, contents: impl AsRef<[u8]>) -> Result<Stat> {
        self.write(contents.as_ref(), None).await
    }

    /// Replaces the file's contents, if they still have this generation.
    pub async fn set_contents_if(
        &self,
        generation: u64,
        contents: impl AsRef<[u8]>,
    ) -> Result<Stat> {
        self.write(contents.as_ref(), Some(generation)).await
    }

    async fn write(&self, contents: &[u8], if_generation: Option<u64>) -> Result<Stat> {
        let (contents, create) = (file_contents(&self.0.path, contents)?, Create::Never.to_wire());
        let request = SetContentsRequest { contents, create, if_generation, ..Default::default() };
        stat_of(&self.0.change(Request::SetContents(request)).await?)
    }

    /// Changes the node's ACL names, and its descendants' as [`Client::set_acl`] does.
    pub async fn set_acl(&self, acl: AclChange) -> Result<Stat> {
        let opened = &self.0;
        opened.check_writable()?;
        let change = opened.client.set_acl_of_tree(&opened.path, acl, opened.context(None));
        opened.guard(change).await.unwrap_or_else(cut_short)
    }

    /// Deletes the node. If it is locked, only the sole holding handle may, and its lock is then
    /// given up whether or not the node goes.
    pub async fn delete(&self) -> Result<()> {
        self.delete_node(None).await
    }

    /// As [`delete`](Self::delete), if the node still has this content generation.
    pub async fn delete_if(&self, generation: u64) -> Result<()> {
        self.delete_node(Some(generation)).await
    }

    async fn delete_node(&self, if_generation: Option<u64>) -> Result<()> {
        self.0.check_writable()?;
        // The holder's delete must not land once the lock has passed on.
        let held = self.sequencer().map(|held| held.to_string());
        let context = held.map(|sequencer| Context { sequencer, ..Context::default() });
        let request =
            Request::Delete(DeleteRequest { path: String::new(), context, if_generation });
        // The lock goes with the node, so it must report its loss before another can be made.
        let release = self.0.give_up_hold().await;
        let deleted = self.0.change(request).await;
        if let Some(release) = release {
            release.finish().await;
        }
        deleted.map(drop)
    }

    /// Watches the node. The watch ends with [`HandleInvalid`](crate::EventKind::HandleInvalid)
    /// when the node is deleted.
    pub async fn watch(&self) -> Result<Watch> {
        let instance = Some(self.0.instance).filter(|&instance| instance != 0);
        self.0.guard(Watch::start(&self.0.client, self.0.path.clone(), instance)).await?
    }

    /// The sequencer of the lock that this handle holds.
    pub fn sequencer(&self) -> Option<Sequencer> {
        self.0.state.lock().hold.as_ref().map(|hold| hold.sequencer.clone())
    }

    /// Makes later calls fail with [`Error::StaleSequencer`] unless `sequencer` is valid.
    pub fn set_sequencer(&self, sequencer: impl Into<Option<Sequencer>>) {
        self.0.state.lock().fence = sequencer.into();
    }

    /// Makes calls under way, and later ones, fail. The handle stays open and keeps its lock.
    pub fn poison(&self) {
        self.0.invalidate("poisoned");
    }

    /// Closes the handle, releasing its lock. An ephemeral node goes with its last handle.
    pub async fn close(self) -> Result<()> {
        let opened = self.0;
        opened.invalidate("closed");
        let (client, path, limit) =
            (opened.client.clone(), opened.path.clone(), opened.client.limit());
        let Some(session) = opened.session.clone() else { return Ok(()) };
        let closing = session.runtime.clone().spawn(async move {
            if let Some(release) = opened.give_up_hold().await {
                release.finish().await;
            }
            let _turn = opened.turn.lock().await;
            if let Some(remote) = opened.retire(&session) {
                session.tidy(&opened.path, remote.join, None, remote.close()).await;
            }
        });
        let closed = client.router().env().clock.before(limit.deadline, closing).await;
        closed
            .map(drop)
            .ok_or_else(|| Error::OutcomeUnknown(format!("{path} is still being closed")))
    }
}

impl Opened {
    fn new(
        client: &Client,
        session: Option<Arc<Session>>,
        path: Path,
        options: &OpenOptions,
    ) -> Self {
        Self {
            client: client.clone(),
            session,
            path,
            instance: 0,
            ephemeral: false,
            read_only: options.read_only,
            created: false,
            lock_delay_ms: options.lock_delay.map(to_ms),
            state: Mutex::default(),
            changed: Signal::default(),
            turn: Arc::default(),
        }
    }

    pub fn session(&self) -> Result<Arc<Session>> {
        self.session.clone().map_or_else(|| Ok(self.client.begin()?.0), Ok)
    }

    /// Ends at the session's next renewal or lapse after this call.
    pub fn leases_changed(&self) -> impl Future<Output = ()> + '_ {
        self.session
            .as_ref()
            .map_or(&self.changed, |session| session.carrier.leases_changed())
            .raised()
    }

    pub fn partition(&self) -> PartitionId {
        self.client.router().map().of_node(&self.path)
    }

    fn invalidate(&self, how: &'static str) {
        self.state.lock().invalid = Some(how);
        self.changed.raise();
    }

    fn check(&self) -> Result<()> {
        let invalid = self.state.lock().invalid;
        invalid.map_or(Ok(()), |how| {
            Err(Error::InvalidHandle(format!("the handle on {} is {how}", self.path)))
        })
    }

    pub fn check_writable(&self) -> Result<()> {
        self.check()?;
        if self.read_only {
            return Err(Error::Denied(format!("the handle on {} is read-only", self.path)));
        }
        Ok(())
    }

    /// Runs `call` unless the handle is poisoned or closed first.
    pub async fn guard<T>(&self, call: impl Future<Output = T>) -> Result<T> {
        tokio::select! {
            biased;
            error = self.changed.wait_for(|| self.check().err()) => Err(error),
            output = call => Ok(output),
        }
    }

    pub fn deleted(&self) -> Error {
        Error::InvalidHandle(format!("{} has been deleted since it was opened", self.path))
    }

    async fn read(&self, contents: bool) -> Result<File> {
        let node = self.client.read_node(&self.path, contents).await?;
        let node = node.filter(|node| [0, node.stat.instance].contains(&self.instance));
        let fence = self.state.lock().fence.clone();
        match fence {
            Some(fence) if !self.client.check_sequencer(&fence).await? => {
                Err(Error::StaleSequencer(format!("the sequencer {fence} is stale")))
            }
            _ => node.ok_or_else(|| self.deleted()),
        }
    }

    /// What a change through this handle carries.
    pub fn context(&self, remote: Option<Remote>) -> Context {
        Context {
            handle: remote.map_or(0, |remote| remote.id.0),
            instance: self.instance,
            sequencer: self
                .state
                .lock()
                .fence
                .as_ref()
                .map(Sequencer::to_string)
                .unwrap_or_default(),
            ..Context::default()
        }
    }

    async fn change(&self, mut request: Request) -> Result<ChangeReply> {
        self.check_writable()?;
        let (session, limit) = (self.session()?, self.client.limit());
        let change = async {
            loop {
                let (join, slot) = (session.join(&self.path, limit).await?, session.slot()?);
                let remote = self.state.lock().remote.filter(|remote| remote.join == join);
                if let Some((_, context)) = request.as_change() {
                    let own = std::mem::replace(context, self.context(remote)).sequencer;
                    if context.sequencer.is_empty() {
                        context.sequencer = own;
                    }
                }
                match session.change_under(&self.path, join, &slot, &mut request, limit).await {
                    Err(crate::session::Failed::Lost { ambiguous: false }) => {}
                    result => return result.map_err(|failed| failed.into_error(&self.path)),
                }
            }
        };
        self.guard(change).await.unwrap_or_else(cut_short)
    }

    /// The master's handle, opened now if need be. The caller has the turn.
    pub async fn remote(&self, session: &Arc<Session>, limit: Limit) -> Result<Remote> {
        let join = session.join(&self.path, limit).await?;
        // One from an earlier join is gone, and must not be put by for the next use.
        self.state.lock().remote.take_if(|remote| remote.join != join);
        if let Some(remote) = self.state.lock().remote {
            return Ok(remote);
        }
        let remote = match session.take_idle(&self.path, self.lock_delay_ms) {
            Some((remote, instance)) if remote.join == join && instance == self.instance => remote,
            stale => {
                stale
                    .into_iter()
                    .for_each(|(remote, _)| session.close_later(self.path.clone(), remote, None));
                let context = Some(Context { instance: self.instance, ..Context::default() });
                let request = OpenRequest {
                    context,
                    lock_delay_ms: self.lock_delay_ms,
                    ..Default::default()
                };
                session.open(&self.path, request, limit).await?.0
            }
        };
        self.state.lock().remote = Some(remote);
        Ok(remote)
    }

    /// Puts the master's handle by for the next use, or returns it if it must really be closed.
    fn retire(&self, session: &Arc<Session>) -> Option<Remote> {
        let mut state = self.state.lock();
        if std::mem::take(&mut state.pinned) {
            session.standing(|standing, _| standing.let_go(self.partition()));
        }
        let remote = state.remote.take()?;
        if self.ephemeral || self.read_only {
            return Some(remote);
        }
        session.keep_idle(self.path.clone(), self.lock_delay_ms, remote, self.instance);
        None
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if let Some(session) = &self.session
            && let Some(remote) = self.retire(session)
        {
            session.close_later(self.path.clone(), remote, None);
        }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("path", &self.0.path)
            .field("instance", &self.0.instance)
            .finish()
    }
}
