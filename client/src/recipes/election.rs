//! Electing a primary: the holder of a file's lock, which writes its name there.

use bytes::Bytes;

use super::{Live, if_found};
use crate::{
    Client, File, Lock, LockOptions, Mode, Result, Sequencer,
    files::{file_contents, parse},
};

/// An election, held on one file. Candidates win in order of arrival.
///
/// ```no_run
/// # use rimlock_client::recipes::Election;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let leadership = Election::new(&client, "/db/primary").campaign("10.0.0.7:5432").await?;
/// tokio::select! {
///     () = leadership.lost() => eprintln!("another may be primary now"),
///     () = serve(leadership.sequencer()) => {}
/// }
/// # Ok(()) }
/// # async fn serve(_: &rimlock_client::Sequencer) {}
/// ```
#[derive(Clone, Debug)]
pub struct Election {
    client: Client,
    path: String,
    options: LockOptions,
}

/// The present winner of an [`Election`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leader {
    /// What it has published.
    pub value: Bytes,
    /// Names its term.
    pub sequencer: Sequencer,
}

/// A won [`Election`]. Dropping it resigns.
#[derive(Debug)]
#[must_use = "dropping it resigns"]
pub struct Leadership(Lock);

impl Election {
    /// The election on `path`. The first candidate creates the file and its parents.
    pub fn new(client: &Client, path: &str) -> Self {
        Self { client: client.clone(), path: path.to_owned(), options: LockOptions::new() }
    }

    /// Sets the lock-delay, and whether candidates wait. The mode is always exclusive.
    #[must_use]
    pub fn lock_options(self, options: LockOptions) -> Self {
        Self { options: options.mode(Mode::Exclusive), ..self }
    }

    /// Waits to win, and then publishes `value`.
    pub async fn campaign(&self, value: impl AsRef<[u8]>) -> Result<Leadership> {
        let value = file_contents(&parse(&self.path)?, value.as_ref())?;
        let leadership = self.win().await?;
        leadership.publish(value).await?;
        Ok(leadership)
    }

    /// Waits to win. Observers see no leader until it [publishes](Leadership::publish).
    pub async fn win(&self) -> Result<Leadership> {
        let lock = self.client.lock_with(&self.path, self.options.clone()).await?;
        lock.handle().set_sequencer(lock.sequencer().clone());
        Ok(Leadership(lock))
    }

    /// The present winner, once it has published. An earlier winner's value is never returned.
    pub async fn leader(&self) -> Result<Option<Leader>> {
        let path = parse(&self.path)?;
        let file = if_found(self.client.get(path.as_str()).await)?;
        let published = file.filter(|file| file.stat.written_by_holder);
        Ok(published.map(|File { contents, stat }| Leader {
            value: contents,
            sequencer: Sequencer::new(path.as_str(), Mode::Exclusive, stat.lock_generation),
        }))
    }

    /// Follows the [`leader`](Self::leader).
    pub async fn observe(&self) -> Result<Live<Option<Leader>>> {
        let read = |client, path: String| async move { Self::new(&client, &path).leader().await };
        Live::start(&self.client, &self.path, read, |leader| Ok(leader.clone())).await
    }
}

impl Leadership {
    /// Tells observers of `value`. It is refused once this term is over.
    pub async fn publish(&self, value: impl AsRef<[u8]>) -> Result<()> {
        self.0.handle().set_contents(value).await.map(drop)
    }

    /// Names this term. Send it with each request to whatever the leader controls.
    pub fn sequencer(&self) -> &Sequencer {
        self.0.sequencer()
    }

    /// Ends as soon as another may have won. [`Lock::regained`] tells whether none has.
    pub async fn lost(&self) {
        self.0.lost().await;
    }

    /// The lock that it rests on.
    pub fn lock(&self) -> &Lock {
        &self.0
    }

    /// Lets the next candidate win at once.
    pub async fn resign(self) -> Result<()> {
        self.0.release().await
    }
}
