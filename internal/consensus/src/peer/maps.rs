//! The maps that come with the messages of one stream.
//!
//! A message counts only once its sender's map is on this server's disk. A heartbeat or a ping
//! needs no map and must not wait for that sync, or a change of members would depose masters.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{self, BoxFuture, Shared},
};
use rimlock_proto::Failure;

use crate::{lifecycle::Lifecycle, store::MapStore};

/// A future that ends once a certain map, or a newer one, is on the disk.
pub(crate) type MapSaved = Shared<BoxFuture<'static, Result<(), Failure>>>;

pub(crate) struct IncomingMaps {
    /// The last map that came on the stream, still encoded.
    latest: Bytes,
    /// The saving of `latest`.
    saved: MapSaved,
}

impl IncomingMaps {
    pub fn new() -> Self {
        Self { latest: Bytes::new(), saved: future::ok(()).boxed().shared() }
    }

    /// Takes the `map` of the stream's next message, which is empty if the message came with none.
    /// Returns what that message has to wait for, or fails if the stream's latest map has been
    /// refused.
    pub fn take(
        &mut self,
        map: Bytes,
        map_store: &Arc<MapStore>,
        lifecycle: &Arc<Lifecycle>,
    ) -> Result<MapSaved, Failure> {
        if !map.is_empty() && map != self.latest {
            self.latest = map.clone();
            let map_store = map_store.clone();
            self.saved = async move { map_store.learn_from_peer(&map).await }.boxed().shared();
            // The map is saved even if no message waits for it.
            lifecycle.spawn(self.saved.clone().map(drop));
        }
        self.saved.clone().now_or_never().transpose()?;
        Ok(self.saved.clone())
    }
}
