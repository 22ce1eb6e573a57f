//! Files whose names the cell numbers in the order of their creation.

use std::time::Duration;

use rimlock_partition_map::Path;
use rimlock_proto::{Request, v1::CreateSequentialRequest};

use crate::{
    Client, Error, Handle, OpenOptions, Result, Sequencer, Stat,
    arguments::{fenced_by, file_contents, lock_delay_ms, parse_path},
    parents::{MissingParents, with_parents},
};

/// The options of [`Client::put_sequential_with`] and [`Client::open_sequential`].
#[derive(Clone, Debug)]
#[must_use]
pub struct SequentialOptions {
    parents: bool,
    sequencer: Option<Sequencer>,
    lock_delay: Option<Duration>,
}

impl Default for SequentialOptions {
    fn default() -> Self {
        Self { parents: true, sequencer: None, lock_delay: None }
    }
}

impl SequentialOptions {
    /// Returns the defaults: the call depends on no lock, and creates missing parents.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets whether missing parents are created with the file, as they are by default.
    pub fn parents(self, parents: bool) -> Self {
        Self { parents, ..self }
    }

    /// Creates the file only while the hold that `sequencer` names still stands. Otherwise the call
    /// fails with [`Error::StaleSequencer`].
    pub fn sequencer(self, sequencer: Sequencer) -> Self {
        Self { sequencer: Some(sequencer), ..self }
    }

    /// Sets the [lock-delay](OpenOptions::lock_delay) of the handle on an ephemeral file.
    pub fn lock_delay(self, delay: Duration) -> Self {
        Self { lock_delay: Some(delay), ..self }
    }
}

/// The file that [`Client::put_sequential`] has created.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SequentialFile {
    /// The file's path, which is the prefix and then its number.
    pub path: String,
    /// The file's metadata.
    pub stat: Stat,
}

/// A request for a sequential file, whose arguments have been checked.
struct Creation {
    directory: Path,
    /// A path such as the file will have.
    example: Path,
    request: Request,
    missing_parents: MissingParents,
}

impl Creation {
    fn new(
        prefix: &str,
        contents: &[u8],
        options: &SequentialOptions,
        ephemeral: bool,
    ) -> Result<Self> {
        let (directory, prefix) =
            prefix.split_at(prefix.rfind('/').map_or(prefix.len(), |at| at + 1));
        let directory = parse_path(directory)?;
        let example = directory.sequential_child(prefix, 0).map_err(Error::invalid_path)?;
        let request = Request::CreateSequential(CreateSequentialRequest {
            path: String::new(),
            context: fenced_by(options.sequencer.as_ref()),
            prefix: prefix.to_owned(),
            contents: file_contents(&example, contents)?,
            ephemeral,
            lock_delay_ms: lock_delay_ms(options.lock_delay)?,
        });
        let missing_parents = MissingParents::create_if(options.parents);
        Ok(Self { directory, example, request, missing_parents })
    }
}

impl Client {
    /// Creates a file whose path is `prefix` and then a number of 16 digits. So `/jobs/run-` gives
    /// a path such as `/jobs/run-0000000000000042`, and `/jobs/` gives a name that is only a number.
    ///
    /// A later file in the same directory gets a higher number, so names with one prefix sort in
    /// the order of their creation. No number is used twice there, even after a deletion or a
    /// restore. The numbers have gaps.
    pub async fn put_sequential(
        &self,
        prefix: &str,
        contents: impl AsRef<[u8]>,
    ) -> Result<SequentialFile> {
        self.put_sequential_with(prefix, contents, SequentialOptions::new()).await
    }

    /// Creates a file as [`put_sequential`](Self::put_sequential) does, with options.
    pub async fn put_sequential_with(
        &self,
        prefix: &str,
        contents: impl AsRef<[u8]>,
        options: SequentialOptions,
    ) -> Result<SequentialFile> {
        let Creation { directory, example, request, missing_parents } =
            Creation::new(prefix, contents.as_ref(), &options, false)?;
        let session = self.session()?;
        let limit = self.limit();
        let create = || session.change(&directory, request.clone(), limit);
        let reply = with_parents(&session, &example, missing_parents, limit, create).await?;
        Ok(SequentialFile { stat: Stat::from_change(&reply)?, path: reply.path })
    }

    /// Creates an ephemeral file that is named as by [`put_sequential`](Self::put_sequential). The
    /// file exists for as long as the handle is open and the session lives. [`Handle::path`] has
    /// its path.
    pub async fn open_sequential(
        &self,
        prefix: &str,
        contents: impl AsRef<[u8]>,
        options: SequentialOptions,
    ) -> Result<Handle> {
        let Creation { directory, example, request, missing_parents } =
            Creation::new(prefix, contents.as_ref(), &options, true)?;
        let session = self.session()?;
        let limit = self.limit();
        let open = || session.open(&directory, request.clone(), limit);
        let (remote, reply) =
            with_parents(&session, &example, missing_parents, limit, open).await?;
        let options = OpenOptions { lock_delay: options.lock_delay, ..OpenOptions::new() };
        self.handle_from(&session, parse_path(&reply.path)?, &options, remote, &reply)
    }
}
