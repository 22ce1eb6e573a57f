//! The calls that a reign asks its driver to make.

use rimlock_partition_map::Path;
use rimlock_proto::v1::ChangeBodyRequest;

use crate::state::Candidates;

/// A call to a partition, which may be this one. The driver repeats the call until it is answered,
/// and then reports to the method of `Reign` that is named here.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum PeerCall {
    /// Carries a directory's intent to its body. The answer goes to `body_changed`.
    ChangeBody(Path, ChangeBodyRequest),
    /// Asks whether an ephemeral directory is empty. The answer goes to `body_read`.
    ReadBody(Path),
    /// Reads the lock that a sequencer names. The answer goes to `lock_read`.
    ReadLock(Path),
    /// Looks up a lock's first waiters in its write ACL. The answer goes to `waiters_checked`.
    CheckWaiters(Path, Candidates),
}
