//! Opens nodes: from the cache where that is possible, and otherwise at the master.

use std::{num::NonZeroU64, sync::Arc};

use rimlock_carrier::Detail;
use rimlock_partition_map::Path;
use rimlock_proto::{
    Request,
    v1::{ChangeReply, OpenRequest},
};

use super::OpenHandle;
use crate::{
    Client, Create, Error, Handle, OpenOptions, Result, Stat,
    arguments::{file_contents, lock_delay_ms, parse_path},
    parents::{MissingParents, with_parents},
    session::{RemoteHandle, RetryLimit, Session},
};

impl Client {
    /// Opens a file or a directory, and creates it first if `options` say so. Opening a permanent
    /// node that is in the cache costs no call.
    ///
    /// This example creates a file that exists only while the handle is open and the session lives:
    ///
    /// ```no_run
    /// # use rimlock_client::{Create, OpenOptions};
    /// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
    /// let options = OpenOptions::new().create(Create::Must).ephemeral(true).contents("10.0.0.7");
    /// let handle = client.open("/workers/7", options).await?;
    /// // Do the work here.
    /// handle.close().await?;
    /// # Ok(()) }
    /// ```
    pub async fn open(&self, path: &str, options: OpenOptions) -> Result<Handle> {
        let path = parse_path(path)?;
        if options.create != Create::Must && !options.ephemeral {
            let node = self.read_node(&path, Detail::Stat).await;
            match node.map(|node| node.map(|node| node.stat)) {
                Ok(Some(stat)) if options.directory && !stat.is_directory() => {
                    return Err(Error::not_a_directory(&path));
                }
                Ok(Some(stat)) if !stat.ephemeral => {
                    return self.open_locally(path, &options, NonZeroU64::new(stat.instance), None);
                }
                Ok(None) if options.create == Create::Never => return Err(Error::not_found(&path)),
                // The master must create a missing node, and count the handles on an ephemeral one.
                Ok(_) => {}
                // The caller may have the right to write the node, though not to read it.
                Err(Error::Denied(_)) => {}
                Err(error) => return Err(error),
            }
        }
        self.open_at_master(path, &options, self.limit()).await
    }

    /// Returns a read-only handle on `/`, from which to [open](Handle::open) other nodes. Unlike
    /// other handles, it does not keep an idle session alive.
    pub fn root(&self) -> Handle {
        let options = OpenOptions::new().read_only(true);
        Handle(Arc::new(OpenHandle::new(self, None, Path::root(), &options)))
    }

    /// Opens a permanent node whose instance is known, with no call. `remote` is a handle on that
    /// instance which the master has already opened.
    pub(crate) fn open_locally(
        &self,
        path: Path,
        options: &OpenOptions,
        instance: Option<NonZeroU64>,
        remote: Option<RemoteHandle>,
    ) -> Result<Handle> {
        lock_delay_ms(options.lock_delay)?;
        let mut handle = OpenHandle::new(self, Some(self.session()?), path, options);
        handle.instance = instance;
        handle.state.get_mut().remote = remote;
        Ok(Handle(Arc::new(handle)))
    }

    pub(crate) async fn open_at_master(
        &self,
        path: Path,
        options: &OpenOptions,
        limit: RetryLimit,
    ) -> Result<Handle> {
        let session = self.session()?;
        let request = OpenRequest {
            create: options.create.to_wire(),
            directory: options.directory,
            ephemeral: options.ephemeral,
            contents: file_contents(&path, &options.contents)?,
            acl: Some(options.acl.names.clone()),
            lock_delay_ms: lock_delay_ms(options.lock_delay)?,
            read_only: options.read_only,
            ..OpenRequest::default()
        };
        let may_create = options.create != Create::Never;
        let missing_parents = MissingParents::create_if(may_create && options.parents);
        let open = || session.open(&path, Request::Open(request.clone()), limit);
        let (remote, reply) = with_parents(&session, &path, missing_parents, limit, open).await?;
        self.handle_from(&session, path, options, remote, &reply)
    }

    /// Returns the handle for `remote`, which the master has just opened with `reply`.
    pub(crate) fn handle_from(
        &self,
        session: &Arc<Session>,
        path: Path,
        options: &OpenOptions,
        remote: RemoteHandle,
        reply: &ChangeReply,
    ) -> Result<Handle> {
        let stat = Stat::from_change(reply)?;
        let mut handle = OpenHandle::new(self, Some(session.clone()), path, options);
        handle.instance = NonZeroU64::new(stat.instance);
        handle.is_ephemeral = stat.ephemeral;
        handle.was_created = reply.created;
        let partition = handle.partition();
        let counts_as_hold = stat.ephemeral
            && session.with_leases(|leases, now| leases.add_hold(now, partition, remote.join));
        // A hold may have given the partition a deadline, which the session's timer must see.
        session.carrier.leases_changed().raise();
        let state = handle.state.get_mut();
        state.remote = Some(remote);
        state.counts_as_hold = counts_as_hold;
        if stat.ephemeral && !counts_as_hold {
            session.check()?;
            let why = format!("the session lapsed while it opened {}", handle.path);
            return Err(Error::OutcomeUnknown(why));
        }
        Ok(Handle(Arc::new(handle)))
    }
}
