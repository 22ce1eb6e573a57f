//! Reports which carriers are holding up changes, for `rimlock locks`.

use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    limits::PAGE_KEYS,
    time::{Time, to_ms},
    v1::DelayInfo,
};

use crate::{AckSubject, Grantor, KnownCarrier};

impl<T> Grantor<T> {
    /// Of the carriers that have yet to acknowledge `subject`, the one whose deadline is last, with
    /// that deadline. This takes a pass over all pending acknowledgements.
    pub fn slowest_to_ack(&self, subject: &AckSubject) -> Option<(&KnownCarrier<T>, Time)> {
        let acks = self.pending_acks.all().filter(|(_, ack)| ack.subject == *subject);
        let (tenure, ack) = acks.max_by_key(|(_, ack)| ack.deadline)?;
        Some((&self.carriers[&tenure], ack.deadline))
    }

    /// A page of the carriers that changes at and under `under` would wait for.
    pub fn delays(&self, now: Time, under: &Path) -> Vec<DelayInfo> {
        let delays = self.pending_acks.all().filter_map(|(tenure, ack)| {
            let path = delayed_path(&ack.subject, under)?;
            let carrier = &self.carriers[&tenure];
            Some(DelayInfo {
                path: path.to_string(),
                carrier: carrier.id.session().to_bytes(),
                identity: Some(carrier.identity.clone()),
                left_ms: to_ms(ack.deadline - now),
            })
        });
        delays.take(PAGE_KEYS).collect()
    }
}

/// The path to report for `subject`, if changes at or under `under` wait for it.
fn delayed_path(subject: &AckSubject, under: &Path) -> Option<Path> {
    match subject {
        AckSubject::Key(Key::Node(path)) => path.is_within(under).then(|| path.clone()),
        AckSubject::Key(Key::Listing(path)) | AckSubject::Directory(path) => {
            // A change to `under` itself alters its parent's listing.
            let is_parent = path.as_str() == under.split().0;
            (path.is_within(under) || is_parent).then(|| path.clone())
        }
        AckSubject::Partition => Some(Path::root()),
        AckSubject::Session(_) => None,
    }
}
