//! Sorts a connection's calls, so that no kind of call waits behind a slower kind.

use rimlock_proto::Request;

/// A request of more bytes than this is large.
const MAX_SMALL_BYTES: usize = 16 * 1024;

/// One of a connection's queues. Each has its own bound, and calls in different lanes overtake each
/// other. Lanes that share a stream are served in the order in which they are listed here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lane {
    /// The calls on which a carrier's lease depends.
    Lease,
    /// The calls that keep or end a session's hold on something. They share the KeepAlive stream,
    /// since a server may stop reading the others. They have a queue of their own, since a proxy
    /// may make one for each of its sessions at once.
    Hold,
    Small,
    Large,
}

impl Lane {
    pub const ALL: [Self; 4] = [Self::Lease, Self::Hold, Self::Small, Self::Large];
    /// How far apart the ids of a lane's calls are. The remainder of an id names its lane, so ids
    /// are unique on a stream that lanes share.
    pub const ID_STEP: u64 = Self::ALL.len() as u64;

    /// The lane of `request`, whose encoding has `bytes`.
    pub fn of(request: &Request, bytes: usize) -> Self {
        match request {
            Request::KeepAlive(_) | Request::AwaitMaster(_) | Request::GetCell(_) => Self::Lease,
            _ if bytes > MAX_SMALL_BYTES => Self::Large,
            Request::Attach(_)
            | Request::EndSession(_)
            | Request::Release(_)
            | Request::Close(_) => Self::Hold,
            _ => Self::Small,
        }
    }

    /// Whether `request`, which is in this lane, may be refused to spare an overloaded server. Large
    /// calls have a window in place of that.
    pub fn is_new_work(self, request: &Request) -> bool {
        match request {
            Request::KeepAlive(call) => call.starts_session(),
            Request::ChangeBody(_) | Request::Evict(_) => false,
            // The waiters for a lock take no CPU, and would fill the throttle for a long time.
            Request::Acquire(_) => false,
            _ => self == Self::Small,
        }
    }

    pub fn has_id(self, id: u64) -> bool {
        id % Self::ID_STEP == self as u64
    }
}
