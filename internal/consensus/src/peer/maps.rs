//! The maps that come with the messages of one stream.
//!
//! A message counts only once its sender's map is on this server's disk. A heartbeat or a ping needs
//! no map, so it must not wait for that sync, or a change of members would depose masters.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{
    FutureExt,
    future::{self, BoxFuture, Shared},
};
use rimlock_proto::Failure;

use crate::{atlas::Atlas, life::Life};

/// Ends once a map, or a newer one, is on the disk.
pub(super) type Saved = Shared<BoxFuture<'static, Result<(), Failure>>>;

pub(super) struct IncomingMaps {
    latest: Bytes,
    saved: Saved,
}

impl IncomingMaps {
    pub fn new() -> Self {
        Self { latest: Bytes::new(), saved: future::ok(()).boxed().shared() }
    }

    /// Takes the `map` of the stream's next message, which is empty if it came with none. Gives
    /// what that message has to wait for, or fails if a map of the stream has been refused.
    pub fn take(
        &mut self,
        map: Bytes,
        atlas: &Arc<Atlas>,
        life: &Arc<Life>,
    ) -> Result<Saved, Failure> {
        if !map.is_empty() && map != self.latest {
            self.latest = map.clone();
            let atlas = atlas.clone();
            self.saved = async move { atlas.hear(&map).await }.boxed().shared();
            // The map is saved even if no message waits for it.
            life.spawn(self.saved.clone().map(drop));
        }
        self.saved.clone().now_or_never().transpose()?;
        Ok(self.saved.clone())
    }
}
