//! A fair semaphore, made of ordinary locks in one directory.
//!
//! | File | Use |
//! |---|---|
//! | `slot-0`, `slot-1`, ... | A holder of the semaphore has the exclusive lock of one of these |
//! | `slots` | Its contents are the number of slots, and its lock is the line of waiters |
//!
//! The first waiter has the exclusive lock of `slots`, and asks for every slot at once. The others
//! wait behind it in order of arrival. While nobody waits, newcomers share that lock and take free
//! slots side by side. So nobody takes a slot without the lock of `slots`, and none passes a waiter.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::select_all;
use rand::RngExt;
use rimlock_partition_map::Path;

use super::support::if_found;
use crate::{Client, Error, Lock, LockOptions, Mode, PutOptions, Result, arguments::parse_path};

const LINE: &str = "slots";
const SLOT_PREFIX: &str = "slot-";

/// Lets at most so many holders run at once. Waiters get their slots in order of arrival.
///
/// A slot is a [`Lock`] like any other, with a sequencer, a lock-delay and a signal of its loss.
///
/// ```no_run
/// # use rimlock_client::recipes::Semaphore;
/// # async fn example(client: rimlock_client::Client) -> rimlock_client::Result<()> {
/// let slot = Semaphore::new(&client, "/jobs/reboots", 3).acquire().await?;
/// tokio::select! {
///     () = slot.lost() => eprintln!("the slot may have passed on"),
///     () = reboot() => {}
/// }
/// slot.release().await?;
/// # Ok(()) }
/// # async fn reboot() {}
/// ```
///
/// All its users must give the same number of slots. Another number is refused with
/// [`Error::Invalid`] while any slot is held, and otherwise becomes the new number.
#[derive(Clone, Debug)]
pub struct Semaphore {
    client: Client,
    directory: String,
    slots: u32,
    options: LockOptions,
}

impl Semaphore {
    /// The most slots of one semaphore.
    pub const MAX_SLOTS: u32 = 1000;

    /// Refers to the semaphore in `directory`. This makes no call: the first holder creates the
    /// directory.
    pub fn new(client: &Client, directory: &str, slots: u32) -> Self {
        // Every holder changes the listing, so a cached copy would only delay the others.
        let client = client.uncached();
        Self { client, directory: directory.to_owned(), slots, options: LockOptions::new() }
    }

    /// Sets the lock-delay of a slot, whether [`acquire`](Self::acquire) waits, and whether the
    /// directory may be created. A slot is always held exclusively.
    #[must_use]
    pub fn lock_options(self, options: LockOptions) -> Self {
        Self { options: options.mode(Mode::Exclusive), ..self }
    }

    /// Takes a slot as [`acquire`](Self::acquire) does, but fails with [`Error::Busy`] if every slot
    /// is taken or others are waiting.
    pub async fn try_acquire(&self) -> Result<Lock> {
        self.clone().lock_options(self.options.clone().wait(false)).acquire().await
    }

    /// Waits for a slot. After any error, or if the future is dropped, no slot is held.
    pub async fn acquire(&self) -> Result<Lock> {
        let directory = parse_path(&self.directory)?;
        let slots = self.slots;
        if !(1..=Self::MAX_SLOTS).contains(&slots) {
            return Err(Error::Invalid(format!("a semaphore has 1 to 1,000 slots, not {slots}")));
        }
        if !self.options.create && !self.client.exists(directory.as_str()).await? {
            return Err(Error::not_found(&directory));
        }
        let line = directory.join(LINE).map_err(Error::invalid_path)?;
        let take = async {
            match self.take_free_slot(&directory, &line).await {
                Err(Error::Busy(_)) if self.options.wait => {
                    self.wait_in_line(&directory, &line).await
                }
                result => result,
            }
        };
        take.await.map_err(|error| match error {
            Error::Busy(_) => Error::Busy(format!("all {slots} slots of {directory} are taken")),
            // Only the number of slots may have been written.
            Error::OutcomeUnknown(why) => Error::Unavailable(why),
            error => error,
        })
    }

    /// Takes a slot if nobody waits and one is free.
    async fn take_free_slot(&self, directory: &Path, line: &Path) -> Result<Lock> {
        let mut turn = self.enter(line, Mode::Shared, false).await?;
        let mut held = self.agree_on_slots(directory, line, &turn).await?;
        if held.is_none() {
            turn.release().await?;
            turn = self.enter(line, Mode::Exclusive, false).await?;
            held = self.agree_on_slots(directory, line, &turn).await?;
        }
        let slot = self.try_slots(directory, &held.unwrap_or_default()).await;
        // The caller may go on to wait in line, and must not find itself there.
        turn.release().await?;
        slot
    }

    async fn wait_in_line(&self, directory: &Path, line: &Path) -> Result<Lock> {
        let turn = self.enter(line, Mode::Exclusive, true).await?;
        let held = self.agree_on_slots(directory, line, &turn).await?.unwrap_or_default();
        let slot = match self.try_slots(directory, &held).await {
            Err(Error::Busy(_)) => {
                let waits = (0..self.slots).map(|it| Box::pin(self.lock_slot(directory, it, true)));
                // The other requests are dropped, which gives up whatever they have got.
                select_all(waits).await.0
            }
            slot => slot,
        };
        turn.release().await?;
        slot
    }

    /// Takes the lock of the line. It guards no resource, so it has no lock-delay.
    async fn enter(&self, line: &Path, mode: Mode, wait: bool) -> Result<Lock> {
        let options = LockOptions::new().mode(mode).wait(wait).lock_delay(Duration::ZERO);
        self.client.lock_with(line.as_str(), options).await
    }

    /// Makes sure that the semaphore has this user's number of slots, and returns the names of those
    /// that are held. Returns `None` if the number must be replaced, which takes an exclusive `turn`.
    async fn agree_on_slots(
        &self,
        directory: &Path,
        line: &Path,
        turn: &Lock,
    ) -> Result<Option<BTreeSet<String>>> {
        let ours = self.slots.to_string();
        loop {
            let entries = if_found(self.client.list(directory.as_str()).await)?.unwrap_or_default();
            let held = entries
                .into_iter()
                .filter(|entry| entry.name.starts_with(SLOT_PREFIX) && entry.stat.lock.is_some());
            let held = BTreeSet::from_iter(held.map(|entry| entry.name));
            let recorded = self.client.get(line.as_str()).await?;
            let theirs = recorded.contents.trim_ascii();
            if theirs == ours.as_bytes() {
                return Ok(Some(held));
            } else if !theirs.is_empty() && !held.is_empty() {
                let theirs = theirs.escape_ascii();
                let why = format!("{directory} is in use with {theirs} slots, not {ours}");
                return Err(Error::Invalid(why));
            } else if !theirs.is_empty() && turn.sequencer().mode() == Mode::Shared {
                return Ok(None);
            }
            let unchanged = PutOptions::new()
                .if_generation(recorded.stat.content_generation)
                .sequencer(turn.sequencer().clone());
            match self.client.put_with(line.as_str(), &ours, unchanged).await {
                Ok(_) => return Ok(Some(held)),
                Err(Error::WrongGeneration(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Tries the slots that are not known to be `held`, one after another. Each caller starts at a
    /// random one, so that callers who come together seldom ask for the same.
    async fn try_slots(&self, directory: &Path, held: &BTreeSet<String>) -> Result<Lock> {
        let first = self.client.router().env().fork_rng().random_range(0..self.slots);
        let numbers = (first..self.slots).chain(0..first);
        for number in numbers.filter(|&number| !held.contains(&slot_name(number))) {
            match self.lock_slot(directory, number, false).await {
                Err(Error::Busy(_)) => {}
                result => return result,
            }
        }
        Err(Error::Busy(format!("no slot of {directory} is free")))
    }

    async fn lock_slot(&self, directory: &Path, number: u32, wait: bool) -> Result<Lock> {
        let path = directory.join(&slot_name(number)).map_err(Error::invalid_path)?;
        self.client.lock_with(path.as_str(), self.options.clone().create(true).wait(wait)).await
    }
}

fn slot_name(number: u32) -> String {
    format!("{SLOT_PREFIX}{number}")
}
