//! A lock that is kept between uses.

use std::{
    ops::Deref,
    sync::{Arc, Weak},
};

use tokio::sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard};

use super::Task;
use crate::{Client, Lock, LockOptions, Result, Sequencer, Stat};

/// A lock that stays with this client after use, until somebody else asks for it. Taking it again
/// meanwhile costs no call. Clones take turns, and dropping the last releases it.
#[derive(Clone, Debug)]
pub struct CachedLock {
    client: Client,
    path: String,
    options: LockOptions,
    kept: Arc<Mutex<Option<Kept>>>,
}

#[derive(Debug)]
struct Kept {
    lock: Lock,
    _listener: Task,
}

/// One use of a [`CachedLock`]. The lock is not given up while this lives.
#[derive(Debug)]
#[must_use = "the lock may be given up once this is dropped"]
pub struct CachedLockGuard(OwnedMappedMutexGuard<Option<Kept>, Lock>);

impl CachedLock {
    /// The exclusive lock on `path`, not yet taken.
    pub fn new(client: &Client, path: &str) -> Self {
        let (client, path) = (client.clone(), path.to_owned());
        Self { client, path, options: LockOptions::new(), kept: Arc::default() }
    }

    /// Sets how the lock is taken when it is not at hand.
    #[must_use]
    pub fn lock_options(self, options: LockOptions) -> Self {
        Self { options, ..self }
    }

    /// Waits for the lock. A kept one that is in jeopardy is handed out only once it is safe.
    pub async fn lock(&self) -> Result<CachedLockGuard> {
        let mut slot = self.kept.clone().lock_owned().await;
        let usable = match &*slot {
            Some(kept) => kept.lock.regained().await,
            None => false,
        };
        let kept = match slot.take().filter(|_| usable) {
            Some(kept) => kept,
            None => {
                let lock = self.client.lock_with(&self.path, self.options.clone()).await?;
                let (client, hold) = (self.client.clone(), lock.sequencer().clone());
                let listener = give_up_when_wanted(client, hold, Arc::downgrade(&self.kept));
                Kept { lock, _listener: Task(tokio::spawn(listener)) }
            }
        };
        Ok(CachedLockGuard(OwnedMutexGuard::map(slot, |slot| &mut slot.insert(kept).lock)))
    }
}

async fn give_up_when_wanted(client: Client, hold: Sequencer, kept: Weak<Mutex<Option<Kept>>>) {
    // This looks at the state that `ConflictingLockRequest` announces, so it also sees a request
    // that came before the watch did. Without a watch the lock cannot be kept at all.
    let unwanted = |stat: &Stat| stat.upholds(&hold) && stat.conflicts == 0;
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
