//! Connections that stay open for a moment outside the pool.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use rimlock_proto::Endpoint;

use super::connection::Connection;

const KEPT_FOR: Duration = Duration::from_secs(1);

/// At most one connection to each endpoint, each for [`KEPT_FOR`]. Clones share them.
#[derive(Clone, Default)]
pub(super) struct SetAside(Arc<Mutex<HashMap<Endpoint, Arc<Connection>>>>);

impl SetAside {
    /// Sets `connection` aside, in place of any other to the same endpoint.
    pub fn put(&self, to: &Endpoint, connection: &Arc<Connection>) {
        let old = self.0.lock().insert(to.clone(), connection.clone());
        if old.is_some_and(|old| Arc::ptr_eq(&old, connection)) {
            return;
        }
        let (kept, to, connection) = (self.0.clone(), to.clone(), Arc::downgrade(connection));
        tokio::spawn(async move {
            tokio::time::sleep(KEPT_FOR).await;
            let mut kept = kept.lock();
            if kept.get(&to).is_some_and(|it| Arc::as_ptr(it) == connection.as_ptr()) {
                kept.remove(&to);
            }
        });
    }

    /// The connection to `to`, unless it has broken.
    pub fn get(&self, to: &Endpoint) -> Option<Arc<Connection>> {
        self.0.lock().get(to).filter(|it| !it.queues.is_broken()).cloned()
    }
}
