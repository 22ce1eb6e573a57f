//! Elects a primary. The winner is the holder of a file's lock, and writes its address into the
//! file.

use bytes::Bytes;

use super::{Live, support::if_found};
use crate::{
    Client, File, Lock, LockOptions, Mode, Result, Sequencer,
    arguments::{file_contents, parse_path},
};

/// An election of one leader among any number of candidates, held on one file.
///
/// Each candidate calls [`campaign`](Self::campaign), and they win in order of arrival. Anyone who
/// needs the leader calls [`leader`](Self::leader) or [`observe`](Self::observe).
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
    /// The value that the leader has published, such as its address.
    pub value: Bytes,
    /// The sequencer of the leader's lock, which names its term.
    pub sequencer: Sequencer,
}

/// The winner's term in an [`Election`]. Dropping it resigns.
#[derive(Debug)]
#[must_use = "dropping it resigns"]
pub struct Leadership(Lock);

impl Election {
    /// Refers to the election on `path`. This makes no call: the first candidate creates the file
    /// and its parents.
    pub fn new(client: &Client, path: &str) -> Self {
        Self { client: client.clone(), path: path.to_owned(), options: LockOptions::new() }
    }

    /// Sets the lock-delay, and whether candidates wait. The mode is always exclusive.
    #[must_use]
    pub fn lock_options(self, options: LockOptions) -> Self {
        Self { options: options.mode(Mode::Exclusive), ..self }
    }

    /// Waits to win the election, and then publishes `value` for observers.
    pub async fn campaign(&self, value: impl AsRef<[u8]>) -> Result<Leadership> {
        let value = file_contents(&parse_path(&self.path)?, value.as_ref())?;
        let leadership = self.win().await?;
        leadership.publish(value).await?;
        Ok(leadership)
    }

    /// Waits to win the election, and publishes nothing. Use this if the winner must get ready
    /// first: observers see no leader until it [publishes](Leadership::publish).
    pub async fn win(&self) -> Result<Leadership> {
        let lock = self.client.lock_with(&self.path, self.options.clone()).await?;
        lock.handle().set_sequencer(lock.sequencer().clone());
        Ok(Leadership(lock))
    }

    /// Returns the present leader, or `None` if there is none or it has not yet published. An
    /// earlier leader's value is never returned.
    pub async fn leader(&self) -> Result<Option<Leader>> {
        let path = parse_path(&self.path)?;
        let file = if_found(self.client.get(path.as_str()).await)?;
        let published = file.filter(|file| file.stat.written_by_holder);
        Ok(published.map(|File { contents, stat }| Leader {
            value: contents,
            sequencer: Sequencer::new(path.as_str(), Mode::Exclusive, stat.lock_generation),
        }))
    }

    /// Returns a value that follows the [`leader`](Self::leader) in the background.
    pub async fn observe(&self) -> Result<Live<Option<Leader>>> {
        let read = |client, path: String| async move { Self::new(&client, &path).leader().await };
        Live::start(&self.client, &self.path, read, |leader| Ok(leader.clone())).await
    }
}

impl Leadership {
    /// Publishes `value` for observers, in place of any earlier value. The call fails once this
    /// term is over.
    pub async fn publish(&self, value: impl AsRef<[u8]>) -> Result<()> {
        self.0.handle().set_contents(value).await.map(drop)
    }

    /// Returns the sequencer that names this term. Send it with each request to whatever the leader
    /// controls.
    pub fn sequencer(&self) -> &Sequencer {
        self.0.sequencer()
    }

    /// Waits until another candidate may have won. Stop acting as the leader as soon as this
    /// returns. [`Lock::regained`] then tells whether the term goes on.
    pub async fn lost(&self) {
        self.0.lost().await;
    }

    /// Returns the lock whose holder is the leader.
    pub fn lock(&self) -> &Lock {
        &self.0
    }

    /// Ends this term, so that the next candidate wins at once.
    pub async fn resign(self) -> Result<()> {
        self.0.release().await
    }
}
