//! Who is holding up changes.

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    limits::PAGE_KEYS,
    time::{Time, to_ms},
    v1::DelayInfo,
};

use crate::{Concern, Grantor};

/// The carriers that changes at and under `under` would wait for.
pub fn delays<T>(grantor: &Grantor<T>, now: Time, under: &Path) -> Vec<DelayInfo> {
    let delays = grantor.debts().filter_map(|(lessee, concern, until)| {
        let path = match concern {
            Concern::Key(Key::Node(path)) => path.is_within(under).then(|| path.clone())?,
            Concern::Key(Key::Listing(path)) | Concern::Directory(path) => {
                (path.is_within(under) || path.as_str() == under.split().0).then(|| path.clone())?
            }
            Concern::Partition => Path::root(),
            Concern::Session(_) => return None,
        };
        Some(DelayInfo {
            path: path.to_string(),
            carrier: lessee.carrier.session().to_bytes(),
            identity: Some(lessee.identity.clone()),
            left_ms: to_ms(until - now),
        })
    });
    delays.take(PAGE_KEYS).collect()
}
