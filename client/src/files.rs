//! Calls by path, which hold nothing open.

use bytes::Bytes;
use rimlock_carrier::Query;
use rimlock_partition_map::Path;
use rimlock_proto::{
    PartitionId, Request, Sequencer,
    limits::MAX_FILE_BYTES,
    v1::{ChangeReply, Context, DeleteRequest, MakeDirectoryRequest, SetContentsRequest},
};

use crate::{
    Client, Create, DeleteOptions, Entry, Error, File, ListOptions, Page, PutOptions, Result, Stat,
    session::{Limit, Session},
};

impl Client {
    /// A file's contents and metadata. Like every read, it is never stale.
    pub async fn get(&self, path: &str) -> Result<File> {
        let path = parse(path)?;
        let file = self.read_node(&path, true).await?.ok_or_else(|| not_found(&path))?;
        if file.stat.is_directory() {
            return Err(Error::WrongKind(format!("{path} is a directory")));
        }
        Ok(file)
    }

    /// A node's metadata.
    pub async fn stat(&self, path: &str) -> Result<Stat> {
        let path = parse(path)?;
        Ok(self.read_node(&path, false).await?.ok_or_else(|| not_found(&path))?.stat)
    }

    /// Whether there is a node at `path`.
    pub async fn exists(&self, path: &str) -> Result<bool> {
        Ok(self.read_node(&parse(path)?, false).await?.is_some())
    }

    /// One page of a directory's children.
    pub async fn read_dir(&self, path: &str, options: ListOptions) -> Result<Page> {
        let (path, (session, limit)) = (parse(path)?, self.begin()?);
        let query = Query::page(path.clone(), options.after, options.contents);
        let page =
            session.read(&query, self.cached, limit).await?.into_page().map_err(Error::of)?;
        if page.found {
            return Ok(Page::from_wire(&page, options.contents));
        }
        match self.read_node(&path, false).await? {
            Some(file) if !file.stat.is_directory() => Err(not_a_directory(&path)),
            _ => Err(not_found(&path)),
        }
    }

    /// All of a directory's children, in byte order of their names. A large directory is read in
    /// pages, each at its own moment.
    pub async fn list(&self, path: &str) -> Result<Vec<Entry>> {
        self.list_pages(path, ListOptions::new()).await
    }

    /// As [`list`](Self::list), with the files' contents. Until the directory changes, later reads
    /// of its children, and of names that it lacks, are answered from the cache.
    pub async fn list_with_contents(&self, path: &str) -> Result<Vec<Entry>> {
        self.list_pages(path, ListOptions::new().contents(true)).await
    }

    async fn list_pages(&self, path: &str, mut options: ListOptions) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        loop {
            let page = self.read_dir(path, options.clone()).await?;
            entries.extend(page.entries);
            let Some(last) = page.next else { return Ok(entries) };
            options = options.after(last);
        }
    }

    /// Whether the hold that `sequencer` names still stands. It is answered from the cache.
    pub async fn check_sequencer(&self, sequencer: &Sequencer) -> Result<bool> {
        let node = self.read_node(&parse(sequencer.path())?, false).await?;
        Ok(node.is_some_and(|node| node.stat.upholds(sequencer)))
    }

    /// Writes a file of up to 256 KiB, creating it and its parents if they are missing.
    pub async fn put(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<Stat> {
        self.put_with(path, contents, PutOptions::new()).await
    }

    /// Writes a file, under conditions.
    pub async fn put_with(
        &self,
        path: &str,
        contents: impl AsRef<[u8]>,
        options: PutOptions,
    ) -> Result<Stat> {
        let (path, (session, limit)) = (parse(path)?, self.begin()?);
        let request = Request::SetContents(SetContentsRequest {
            path: String::new(),
            context: fenced(options.sequencer.as_ref()),
            contents: file_contents(&path, contents.as_ref())?,
            create: options.create.to_wire(),
            if_generation: options.if_generation,
        });
        let creates = options.create != Create::Never && options.if_generation.is_none();
        let write = || session.change(&path, request.clone(), limit);
        stat_of(&with_parents(&session, &path, creates && options.parents, limit, write).await?)
    }

    /// Creates a directory whose parent exists.
    pub async fn mkdir(&self, path: &str) -> Result<Stat> {
        let (path, (session, limit)) = (parse(path)?, self.begin()?);
        stat_of(&session.change(&path, make_directory(), limit).await?)
    }

    /// Creates a directory and its parents, unless they exist.
    pub async fn mkdir_all(&self, path: &str) -> Result<()> {
        let (path, (session, limit)) = (parse(path)?, self.begin()?);
        make_all(&session, path, limit).await
    }

    /// Deletes a file or an empty directory. A locked one is refused with [`Error::Busy`].
    pub async fn delete(&self, path: &str) -> Result<()> {
        self.delete_with(path, DeleteOptions::new()).await
    }

    /// Deletes a file or an empty directory, under conditions.
    pub async fn delete_with(&self, path: &str, options: DeleteOptions) -> Result<()> {
        let (path, (session, limit)) = (parse(path)?, self.begin()?);
        let (context, if_generation) = (fenced(options.sequencer.as_ref()), options.if_generation);
        let request =
            Request::Delete(DeleteRequest { path: String::new(), context, if_generation });
        session.change(&path, request, limit).await.map(drop)
    }

    pub(crate) async fn read_node(&self, path: &Path, contents: bool) -> Result<Option<File>> {
        let (session, limit) = self.begin()?;
        let found = session.read(&Query::node(path.clone(), contents), self.cached, limit).await?;
        let node = found.into_node().map_err(Error::of)?;
        let stat =
            node.stat.as_ref().map(|stat| Stat::from_wire(stat, PartitionId(node.partition)));
        Ok(stat.map(|stat| File { contents: node.contents.clone(), stat }))
    }
}

pub(crate) fn parse(path: &str) -> Result<Path> {
    Path::parse(path).map_err(Error::of_path)
}

pub(crate) fn not_found(path: &Path) -> Error {
    Error::NotFound(format!("{path} does not exist"))
}

pub(crate) fn not_a_directory(path: &Path) -> Error {
    Error::WrongKind(format!("{path} is a file, not a directory"))
}

pub(crate) fn file_contents(path: &Path, contents: &[u8]) -> Result<Bytes> {
    if contents.len() > MAX_FILE_BYTES {
        let size = contents.len();
        return Err(Error::Invalid(format!(
            "{path}: a file holds at most 256 KiB ({MAX_FILE_BYTES} bytes), not {size}"
        )));
    }
    Ok(Bytes::copy_from_slice(contents))
}

pub(crate) fn stat_of(reply: &ChangeReply) -> Result<Stat> {
    let stat = reply.stat.as_ref().map(|stat| Stat::from_wire(stat, PartitionId(reply.partition)));
    stat.ok_or_else(|| Error::OutcomeUnknown("the answer lacks the node's metadata".into()))
}

fn fenced(sequencer: Option<&Sequencer>) -> Option<Context> {
    sequencer.map(|sequencer| Context { sequencer: sequencer.to_string(), ..Context::default() })
}

fn make_directory() -> Request {
    Request::MakeDirectory(MakeDirectoryRequest::default())
}

/// Runs `create`, and again after making the parents of `path` if they were missing.
pub(crate) async fn with_parents<T, F: Future<Output = Result<T>>>(
    session: &Session,
    path: &Path,
    parents: bool,
    limit: Limit,
    create: impl Fn() -> F,
) -> Result<T> {
    loop {
        match (create().await, path.parent().filter(|_| parents)) {
            (Err(Error::NotFound(_)), Some(parent)) => {
                match Box::pin(make_all(session, parent, limit)).await {
                    // The change that was asked for has not been made.
                    Err(Error::OutcomeUnknown(why)) => {
                        return Err(Error::Unavailable(format!("gave up on {path}: {why}")));
                    }
                    made => made?,
                }
            }
            (result, _) => return result,
        }
    }
}

async fn make_all(session: &Session, path: Path, limit: Limit) -> Result<()> {
    let mut missing = vec![path];
    while let Some(path) = missing.last() {
        match session.change(path, make_directory(), limit).await {
            Err(Error::NotFound(_)) if !path.is_root() => missing.extend(path.parent()),
            Err(Error::Exists(_)) => {
                let found = session.read(&Query::node(path.clone(), false), false, limit).await?;
                match &found.into_node().map_err(Error::of)?.stat {
                    Some(stat) if stat.directory => drop(missing.pop()),
                    Some(_) => return Err(not_a_directory(path)),
                    None => {}
                }
            }
            made => drop((made?, missing.pop())),
        }
    }
    Ok(())
}
