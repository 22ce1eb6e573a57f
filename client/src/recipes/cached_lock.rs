//! A lock that is kept between uses.

use std::{
    ops::Deref,
    sync::{Arc, Weak},
};

use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard};

use super::support::Task;
use crate::{Client, Lock, LockOptions, Result, Sequencer, Stat};

/// A lock that stays with this client after each use, until another client asks for it. Until then,
/// taking the lock again costs no call.
///
/// Clones share the lock, and take turns at it. Dropping the last clone releases the lock.
#[derive(Clone, Debug)]
pub struct CachedLock {
    client: Client,
    path: String,
    options: LockOptions,
    kept: Arc<Mutex<Option<Kept>>>,
}

/// A lock that is held, and the task that gives it up when another client asks for it.
#[derive(Debug)]
struct Kept {
    lock: Lock,
    _listener: Task,
}

/// One use of a [`CachedLock`]. The lock is not given up while the guard lives. The guard
/// dereferences to the [`Lock`], which can still be lost like any other.
#[derive(Debug)]
#[must_use = "the lock may be given up once this is dropped"]
pub struct CachedLockGuard(OwnedMappedMutexGuard<Option<Kept>, Lock>);

impl CachedLock {
    /// Creates a cached lock on `path`, in exclusive mode. This takes no lock yet.
    pub fn new(client: &Client, path: &str) -> Self {
        Self {
            client: client.clone(),
            path: path.to_owned(),
            options: LockOptions::new(),
            kept: Arc::default(),
        }
    }

    /// Sets the options with which the lock is taken from the cell.
    #[must_use]
    pub fn lock_options(self, options: LockOptions) -> Self {
        Self { options, ..self }
    }

    /// Waits for the lock. If the lock has been kept and is in jeopardy, this waits until it is
    /// safe again, or takes it afresh if it was lost.
    pub async fn lock(&self) -> Result<CachedLockGuard> {
        let mut slot = self.kept.clone().lock_owned().await;
        if let Some(kept) = &*slot
            && !kept.lock.regained().await
        {
            *slot = None;
        }
        let kept = match slot.take() {
            Some(kept) => kept,
            None => {
                let lock = self.client.lock_with(&self.path, self.options.clone()).await?;
                let hold = lock.sequencer().clone();
                let listener =
                    give_up_when_wanted(self.client.clone(), hold, Arc::downgrade(&self.kept));
                Kept { lock, _listener: Task(tokio::spawn(listener)) }
            }
        };
        Ok(CachedLockGuard(OwnedMutexGuard::map(slot, |slot| &mut slot.insert(kept).lock)))
    }
}

async fn give_up_when_wanted(client: Client, hold: Sequencer, kept: Weak<Mutex<Option<Kept>>>) {
    // This looks at the state that `ConflictingLockRequest` announces, so it also sees a request
    // that came before the watch did. If the watch fails, the lock is given up.
    let unwanted = |stat: &Stat| stat.is_held_by(&hold) && stat.conflicts == 0;
    if let Ok(mut watch) = client.watch(hold.path()).await {
        while watch.stat().is_some_and(unwanted) && watch.next().await.is_ok() {}
    }
    if let Some(kept) = kept.upgrade() {
        // The mutex is fair, so local users that come later cannot keep the other client waiting.
        kept.lock().await.take_if(|kept| *kept.lock.sequencer() == hold);
    }
}

impl Deref for CachedLockGuard {
    type Target = Lock;

    fn deref(&self) -> &Lock {
        &self.0
    }
}
