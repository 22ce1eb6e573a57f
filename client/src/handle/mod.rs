//! Handles: the public calls on a node that has been opened.
//!
//! `open.rs` makes handles, `state.rs` has what a handle shares with its lock, and `release.rs`
//! gives a lock up. The calls that take a lock are in the module `lock`.

mod open;
mod release;
mod state;

use std::{fmt, sync::Arc};

pub(crate) use release::{DueRelease, ReleaseGuard};
use rimlock_carrier::Detail;
use rimlock_proto::{
    Request,
    v1::{Context, DeleteRequest, SetContentsRequest},
};
pub(crate) use state::OpenHandle;
use state::{Invalid, cut_short};

use crate::{
    AclChange, Create, Error, File, ListOptions, OpenOptions, Page, Result, Sequencer, Stat, Watch,
    arguments::file_contents,
};

/// An open file or directory. [`Client::open`](crate::Client::open) creates one.
///
/// Most programs need no handle, since [`Client`](crate::Client) has calls that take a path. Use a
/// handle to keep an ephemeral node alive, or to be sure that a series of calls is about the same
/// node. If that node is deleted, calls fail with [`Error::InvalidHandle`], even once another node
/// has the same name.
///
/// A handle belongs to one session, and stays valid through fail-overs. Dropping it closes it in
/// the background, once any [`Lock`](crate::Lock) that it took has been released.
pub struct Handle(pub(crate) Arc<OpenHandle>);

impl Handle {
    /// Returns the node's path.
    pub fn path(&self) -> &str {
        self.0.path.as_str()
    }

    /// Returns whether the node was created by opening this handle.
    pub fn created(&self) -> bool {
        self.0.was_created
    }

    /// Reads the node's contents and metadata. A directory's contents are empty.
    pub async fn get(&self) -> Result<File> {
        self.0.while_valid(self.0.read(Detail::Contents)).await?
    }

    /// Reads the node's metadata.
    pub async fn stat(&self) -> Result<Stat> {
        Ok(self.0.while_valid(self.0.read(Detail::Stat)).await??.stat)
    }

    /// Replaces the file's contents, and returns its new metadata.
    pub async fn set_contents(&self, contents: impl AsRef<[u8]>) -> Result<Stat> {
        self.write(contents.as_ref(), None).await
    }

    /// Replaces the file's contents if their [generation](Stat::content_generation) is still
    /// `generation`. Fails with [`Error::WrongGeneration`] otherwise.
    pub async fn set_contents_if(
        &self,
        generation: u64,
        contents: impl AsRef<[u8]>,
    ) -> Result<Stat> {
        self.write(contents.as_ref(), Some(generation)).await
    }

    async fn write(&self, contents: &[u8], if_generation: Option<u64>) -> Result<Stat> {
        let request = SetContentsRequest {
            contents: file_contents(&self.0.path, contents)?,
            create: Create::Never.to_wire(),
            if_generation,
            ..SetContentsRequest::default()
        };
        Stat::from_change(&self.0.change(Request::SetContents(request)).await?)
    }

    /// Opens a node under this directory. `name` is a relative path, and may have several levels.
    pub async fn open(&self, name: &str, options: OpenOptions) -> Result<Self> {
        let path = self.0.path.join(name).map_err(Error::invalid_path)?;
        if !self.0.path.is_root() && !self.stat().await?.is_directory() {
            return Err(Error::not_a_directory(&self.0.path));
        }
        self.0.while_valid(self.0.client.open(path.as_str(), options)).await?
    }

    /// Reads one page of the directory's children.
    pub async fn read_dir(&self, options: ListOptions) -> Result<Page> {
        let page = self.0.while_valid(self.0.client.read_dir(self.path(), options)).await?;
        // The page was read by path. The handle's node existed before that, so if it still exists,
        // the page is that node's.
        self.stat().await?;
        page
    }

    /// Watches the node, and its children if it is a directory. When the node is deleted, the watch
    /// ends with [`HandleInvalid`](crate::EventKind::HandleInvalid).
    pub async fn watch(&self) -> Result<Watch> {
        let start = Watch::start(&self.0.client, self.0.path.clone(), self.0.instance);
        self.0.while_valid(start).await?
    }

    /// Deletes the node.
    ///
    /// A locked node can be deleted only through the handle of its sole holder. That handle gives
    /// up its lock, whether or not the deletion succeeds.
    pub async fn delete(&self) -> Result<()> {
        self.delete_node(None).await
    }

    /// Deletes the node as [`delete`](Self::delete) does, if the
    /// [generation](Stat::content_generation) of its contents is still `generation`.
    pub async fn delete_if(&self, generation: u64) -> Result<()> {
        self.delete_node(Some(generation)).await
    }

    async fn delete_node(&self, if_generation: Option<u64>) -> Result<()> {
        self.0.check_writable()?;
        // A holder's deletion names its sequencer, so that it cannot land once the lock has passed
        // on.
        let context = self
            .sequencer()
            .map(|held| Context { sequencer: held.to_string(), ..Context::default() });
        let request =
            Request::Delete(DeleteRequest { path: String::new(), context, if_generation });
        // Once the node is gone, another client can create it again and lock it. So this handle's
        // lock must report its loss first.
        let release = self.0.give_up_hold().await;
        let deleted = self.0.change(request).await;
        if let Some(release) = release {
            release.finish().await;
        }
        deleted.map(drop)
    }

    /// Changes the ACL names of the node and its descendants, as
    /// [`Client::set_acl`](crate::Client::set_acl) does.
    pub async fn set_acl(&self, acl: AclChange) -> Result<Stat> {
        let handle = &self.0;
        handle.check_writable()?;
        let change = handle.client.set_acl_of_tree(&handle.path, acl, handle.context(None));
        handle.while_valid(change).await.unwrap_or_else(cut_short)
    }

    /// Returns the sequencer of the lock that this handle holds, if it holds one.
    pub fn sequencer(&self) -> Option<Sequencer> {
        self.0.state.lock().hold.as_ref().map(|hold| hold.sequencer.clone())
    }

    /// Makes later calls through this handle depend on a lock, which may be any node's. They fail
    /// with [`Error::StaleSequencer`] once the hold that `sequencer` names has ended. `None`
    /// removes the condition.
    pub fn set_sequencer(&self, sequencer: impl Into<Option<Sequencer>>) {
        self.0.state.lock().required_sequencer = sequencer.into();
    }

    /// Makes the calls that are under way on this handle fail, and all later ones. The handle stays
    /// open and keeps its lock. Use this to cancel calls that other tasks are making.
    pub fn poison(&self) {
        self.0.invalidate(Invalid::Poisoned);
    }

    /// Closes the handle, and releases its lock if it holds one. An ephemeral node is deleted when
    /// its last handle is closed.
    ///
    /// If the client's timeout passes first, the call fails with [`Error::OutcomeUnknown`], and the
    /// library goes on closing the handle in the background.
    pub async fn close(self) -> Result<()> {
        let handle = self.0;
        handle.invalidate(Invalid::Closed);
        let client = handle.client.clone();
        let path = handle.path.clone();
        let deadline = client.limit().deadline();
        let Some(session) = handle.own_session.clone() else { return Ok(()) };
        let closing = session.runtime.clone().spawn(async move {
            if let Some(release) = handle.give_up_hold().await {
                release.finish().await;
            }
            let _turn = handle.turn.lock().await;
            if let Some(remote) = handle.retire(&session) {
                session.clean_up(&handle.path, remote.join, None, remote.close_request()).await;
            }
        });
        match client.router().env().clock.before(deadline, closing).await {
            Some(_) => Ok(()),
            None => Err(Error::OutcomeUnknown(format!("{path} is still being closed"))),
        }
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle")
            .field("path", &self.0.path)
            .field("instance", &self.0.wire_instance())
            .finish()
    }
}
