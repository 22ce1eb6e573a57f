//! The two forms in which writes travel to the disk.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::keys::Key;

/// Keys to write, or to delete (`None`). The changes in one list take effect together.
pub(crate) type Changes = Vec<(Key, Option<Bytes>)>;

/// The changes that share one sync. Only the last change to each key is kept, because fjall gives
/// no order to two changes of one key in a batch.
pub(super) type Batch = BTreeMap<Key, Option<Bytes>>;
