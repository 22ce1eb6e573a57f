//! Tells a reader when to read again, and itself reads nothing.

use std::{fmt, sync::Arc};

use rimlock_carrier::CarrierState;
use rimlock_partition_map::Key;

use super::buffer::EventBuffer;
use crate::{Client, Result, arguments::parse_path, session::Session};

/// Says that a node may have changed, and not how. [`Client::signal_node`] and
/// [`Client::signal_listing`] create one.
///
/// A [`Watch`](crate::Watch) of a directory starts by listing the directory. A signal makes no read
/// at all, so it suits a reader that waits only briefly, or that keeps its own copy.
pub struct ChangeSignal {
    session: Arc<Session>,
    buffer: Arc<EventBuffer>,
    keys: Vec<Key>,
}

impl Client {
    /// Returns a signal for changes to the node at `path`, which need not exist yet.
    pub fn signal_node(&self, path: &str) -> Result<ChangeSignal> {
        ChangeSignal::start(self, &[Key::Node(parse_path(path)?)])
    }

    /// Returns a signal for changes to the directory at `path` and to its children. The directory
    /// need not exist yet. A child's lock counts only when a [leader goes](crate::Stat::leader_gone).
    pub fn signal_listing(&self, path: &str) -> Result<ChangeSignal> {
        let path = parse_path(path)?;
        ChangeSignal::start(self, &[Key::Node(path.clone()), Key::Listing(path)])
    }
}

impl ChangeSignal {
    fn start(client: &Client, keys: &[Key]) -> Result<Self> {
        let signal = Self { session: client.session()?, buffer: Arc::default(), keys: keys.into() };
        for key in keys {
            let session = &signal.session;
            let (mut state, now) = session.carrier.lock_now();
            session.use_partition(&mut state, now, session.map.of_key(key));
            let CarrierState { links, handler, .. } = &mut *state;
            handler.watch(links, key, &signal.buffer)?;
        }
        Ok(signal)
    }

    /// Waits until it is time to read again. A reader that reads after each return misses no
    /// change. The call also returns when the subscription comes into force, and after a fail-over
    /// or a move.
    ///
    /// The call fails when the session ends. Dropping the future loses nothing.
    pub async fn raised(&mut self) -> Result<()> {
        tokio::select! {
            biased;
            error = self.session.ended() => Err(error),
            () = self.buffer.arrived.wait_for(|| self.buffer.clear().then_some(())) => Ok(()),
        }
    }
}

impl Drop for ChangeSignal {
    fn drop(&mut self) {
        let CarrierState { links, handler, .. } = &mut *self.session.carrier.lock();
        for key in &self.keys {
            handler.unwatch(links, key, &self.buffer);
        }
    }
}

impl fmt::Debug for ChangeSignal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ChangeSignal").field("keys", &self.keys).finish_non_exhaustive()
    }
}
