//! The calls on files and directories that take a path, and hold nothing open.

use rimlock_carrier::{Detail, Query};
use rimlock_partition_map::Path;
use rimlock_proto::{
    PartitionId, Request,
    v1::{DeleteRequest, SetContentsRequest},
};

use crate::{
    Client, Create, DeleteOptions, Entry, Error, File, ListOptions, Page, PutOptions, Result, Stat,
    arguments::{fenced_by, file_contents, parse_path},
    parents::{MissingParents, make_directories, make_directory, with_parents},
};

impl Client {
    /// Reads a file's contents and metadata.
    ///
    /// Like every read, the result is never stale, and reading it again costs no call until the
    /// file changes. The call fails with [`Error::NotFound`] if there is no such file, and with
    /// [`Error::WrongKind`] if `path` is a directory.
    pub async fn get(&self, path: &str) -> Result<File> {
        let path = parse_path(path)?;
        let file = self.read_node(&path, Detail::Contents).await?;
        let file = file.ok_or_else(|| Error::not_found(&path))?;
        if file.stat.is_directory() {
            return Err(Error::WrongKind(format!("{path} is a directory")));
        }
        Ok(file)
    }

    /// Replaces a file's contents, and returns its new metadata. The file and its parents are
    /// created if they are missing. A file holds up to [256 KiB](crate::MAX_FILE_BYTES).
    ///
    /// When the call returns, the change is durable and no client can read the old contents.
    pub async fn put(&self, path: &str, contents: impl AsRef<[u8]>) -> Result<Stat> {
        self.put_with(path, contents, PutOptions::new()).await
    }

    /// Writes a file as [`put`](Self::put) does, if the conditions in `options` hold.
    ///
    /// This example changes a file only if nobody else has written it since it was read. Otherwise
    /// it fails with [`Error::WrongGeneration`].
    ///
    /// ```no_run
    /// # use rimlock_client::PutOptions;
    /// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
    /// let old = client.get("/config/motd").await?;
    /// let unchanged = PutOptions::new().if_generation(old.stat.content_generation);
    /// client.put_with("/config/motd", old.contents.to_ascii_uppercase(), unchanged).await?;
    /// # Ok(()) }
    /// ```
    pub async fn put_with(
        &self,
        path: &str,
        contents: impl AsRef<[u8]>,
        options: PutOptions,
    ) -> Result<Stat> {
        let path = parse_path(path)?;
        let session = self.session()?;
        let limit = self.limit();
        let request = Request::SetContents(SetContentsRequest {
            path: String::new(),
            context: fenced_by(options.sequencer.as_ref()),
            contents: file_contents(&path, contents.as_ref())?,
            create: options.create.to_wire(),
            if_generation: options.if_generation,
        });
        let may_create = options.create != Create::Never && options.if_generation.is_none();
        let missing_parents = MissingParents::create_if(may_create && options.parents);
        let write = || session.change(&path, request.clone(), limit);
        Stat::from_change(&with_parents(&session, &path, missing_parents, limit, write).await?)
    }

    /// Reads the metadata of a file or directory. Fails with [`Error::NotFound`] if there is none.
    pub async fn stat(&self, path: &str) -> Result<Stat> {
        let path = parse_path(path)?;
        let node = self.read_node(&path, Detail::Stat).await?;
        Ok(node.ok_or_else(|| Error::not_found(&path))?.stat)
    }

    /// Returns whether there is a file or directory at `path`. Absence is cached like any result.
    pub async fn exists(&self, path: &str) -> Result<bool> {
        Ok(self.read_node(&parse_path(path)?, Detail::Stat).await?.is_some())
    }

    /// Deletes a file or an empty directory.
    ///
    /// The call fails with [`Error::NotEmpty`] for a directory that has children, and with
    /// [`Error::Busy`] for a node that is locked. To delete a node under its own exclusive lock,
    /// give the holder's [sequencer](DeleteOptions::sequencer).
    pub async fn delete(&self, path: &str) -> Result<()> {
        self.delete_with(path, DeleteOptions::new()).await
    }

    /// Deletes a node as [`delete`](Self::delete) does, if the conditions in `options` hold.
    pub async fn delete_with(&self, path: &str, options: DeleteOptions) -> Result<()> {
        let path = parse_path(path)?;
        let session = self.session()?;
        let request = Request::Delete(DeleteRequest {
            path: String::new(),
            context: fenced_by(options.sequencer.as_ref()),
            if_generation: options.if_generation,
        });
        session.change(&path, request, self.limit()).await.map(drop)
    }

    /// Lists all of a directory's children with their metadata, in byte order of their names.
    ///
    /// A large directory is read in several pages, each of which is true at its own moment. A page
    /// never shows half of a [transaction](Self::transact). [`Tree::read`](crate::tree::Tree::read)
    /// reads a directory of any size as it was at one moment.
    pub async fn list(&self, path: &str) -> Result<Vec<Entry>> {
        self.list_pages(path, ListOptions::new()).await
    }

    /// Lists a directory as [`list`](Self::list) does, with the contents of its files.
    ///
    /// Until the directory changes, the cache then also answers reads of its children, and of names
    /// that it lacks.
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

    /// Reads one page of a directory's children, for a directory that is too large to
    /// [`list`](Self::list) at once. Pass [`Page::next`] to [`ListOptions::after`] for the next
    /// page.
    pub async fn read_dir(&self, path: &str, options: ListOptions) -> Result<Page> {
        let path = parse_path(path)?;
        let session = self.session()?;
        let detail = Detail::from_flag(options.contents);
        let query = Query::page(path.clone(), options.after, detail);
        let page = session.read_page(&query, self.cache_use, self.limit()).await?;
        if page.found {
            return Ok(Page::from_wire(&page, detail));
        }
        Err(self.why_no_directory(&path).await)
    }

    /// The error for a listing that has found no directory at `path`.
    pub(crate) async fn why_no_directory(&self, path: &Path) -> Error {
        match self.read_node(path, Detail::Stat).await {
            Ok(Some(file)) if !file.stat.is_directory() => Error::not_a_directory(path),
            Ok(_) => Error::not_found(path),
            Err(error) => error,
        }
    }

    /// Creates a directory. Fails with [`Error::NotFound`] if its parent is missing, and with
    /// [`Error::Exists`] if the name is taken.
    pub async fn mkdir(&self, path: &str) -> Result<Stat> {
        let path = parse_path(path)?;
        let session = self.session()?;
        Stat::from_change(&session.change(&path, make_directory(), self.limit()).await?)
    }

    /// Creates a directory and its parents. A directory that exists already is no error.
    pub async fn mkdir_all(&self, path: &str) -> Result<()> {
        let path = parse_path(path)?;
        let session = self.session()?;
        make_directories(&session, path, self.limit()).await
    }

    /// Reads a file or a directory. Returns `None` if there is no node at `path`.
    pub(crate) async fn read_node(&self, path: &Path, detail: Detail) -> Result<Option<File>> {
        let session = self.session()?;
        let node = session.read_node(path, detail, self.cache_use, self.limit()).await?;
        let Some(stat) = &node.stat else { return Ok(None) };
        let stat = Stat::from_wire(stat, PartitionId(node.partition));
        Ok(Some(File { contents: node.contents.clone(), stat }))
    }
}
