//! Changes a file by compare-and-swap, and tries again if somebody else was first.

use std::future::ready;

use bytes::Bytes;
use rimlock_transport::Backoff;

use super::support::if_found;
use crate::{Client, Create, Error, PutOptions, Result, Stat};

/// Replaces the file at `path` with what `change` makes of its contents, which are `None` if there
/// is no such file. Returns the file's new metadata.
///
/// If somebody else writes the file meanwhile, `change` is called again with the new contents. So no
/// update is lost, and `change` should have no other effect. An error from `change` ends the call
/// with nothing written.
///
/// ```no_run
/// # use rimlock_client::{Error, recipes::update};
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// update(&client, "/builds/count", |old| {
///     let count = String::from_utf8_lossy(old.unwrap_or(b"0")).trim().parse::<u64>();
///     let count = count.map_err(|error| Error::Invalid(error.to_string()))?;
///     Ok((count + 1).to_string())
/// })
/// .await?;
/// # Ok(()) }
/// ```
///
/// If the client has a [timeout](Client::with_timeout), no new try starts once that has passed, and
/// the call fails with the last conflict.
pub async fn update<Contents: AsRef<[u8]>>(
    client: &Client,
    path: &str,
    mut change: impl FnMut(Option<&[u8]>) -> Result<Contents>,
) -> Result<Stat> {
    update_with(client, path, PutOptions::new(), |old| ready(change(old.as_deref()))).await
}

/// Changes a file as [`update`] does, with a `change` that may wait and has its own kind of error.
///
/// Each write has `options`, such as a sequencer, but for their generation. With [`Create::Never`] a
/// missing file is an error.
pub async fn update_with<Contents, Failed, Changed>(
    client: &Client,
    path: &str,
    options: PutOptions,
    mut change: impl FnMut(Option<Bytes>) -> Changed,
) -> Result<Stat, Failed>
where
    Contents: AsRef<[u8]>,
    Failed: From<Error>,
    Changed: Future<Output = Result<Contents, Failed>>,
{
    // A cached copy would only make the write wait for its invalidation.
    let client = client.uncached();
    let env = client.router().env();
    let deadline = client.limit().deadline();
    let mut backoff = Backoff::default();
    loop {
        let read = client.get(path).await;
        let old = if options.create == Create::Never { Some(read?) } else { if_found(read)? };
        let (create, if_generation) = match &old {
            Some(file) => (Create::Never, Some(file.stat.content_generation)),
            None => (Create::Must, None),
        };
        let new = change(old.map(|file| file.contents)).await?;
        let unchanged = PutOptions { create, if_generation, ..options.clone() };
        let conflict = match client.put_with(path, new, unchanged).await {
            Err(conflict @ (Error::WrongGeneration(_) | Error::Exists(_))) => conflict,
            Err(deleted @ Error::NotFound(_)) if if_generation.is_some() => deleted,
            result => return Ok(result?),
        };
        if env.clock.now() >= deadline {
            return Err(conflict.into());
        }
        env.clock.sleep(backoff.next(env)).await;
    }
}
