//! Which work may wait when a process is short of CPU, and in what order.

use rimlock_proto::{
    Request,
    v1::{Identity, KeepAliveRequest},
};

/// The kinds of work that wait for a turn, most important first. Work that keeps or ends a hold on
/// a lock has no rank, and never waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// The check-in of a session that has had a lease, and has only read or watched.
    Moves,
    /// A read or a change.
    Calls,
    /// A first contact, or the check-in of a new session. Neither would be of use unless the
    /// session's calls were served.
    NewSessions,
    /// Answering held KeepAlives early, to bring events. Events merge while they wait, and each
    /// renewal brings them anyway.
    Events,
}

impl Rank {
    pub(super) const ALL: [Self; 4] = [Self::Moves, Self::Calls, Self::NewSessions, Self::Events];

    /// The rank of `request`, or `None` if it must be served at once.
    pub(super) fn of(request: &Request) -> Option<Self> {
        match request {
            Request::KeepAlive(call) => Self::of_keep_alive(call),
            // These calls keep a session, let go of what it holds, or finish what has begun.
            Request::Attach(_)
            | Request::EndSession(_)
            | Request::Evict(_)
            | Request::Release(_)
            | Request::Close(_)
            | Request::ChangeBody(_) => None,
            Request::GetCell(call) if call.may_wait => Some(Self::NewSessions),
            // A carrier needs these calls to find its grantor, and they cost no more than a refusal.
            Request::GetCell(_) | Request::AwaitMaster(_) => None,
            Request::GetContentsAndStat(_)
            | Request::GetStat(_)
            | Request::ReadDir(_)
            | Request::CheckSequencer(_)
            | Request::Open(_)
            | Request::SetContents(_)
            | Request::MakeDirectory(_)
            | Request::Delete(_)
            | Request::Transact(_)
            | Request::CreateSequential(_)
            | Request::SetAcl(_)
            | Request::Acquire(_)
            | Request::TryAcquire(_)
            | Request::Inspect(_) => Some(Self::Calls),
        }
    }

    fn of_keep_alive(call: &KeepAliveRequest) -> Option<Self> {
        let is_proxy = call.identity.as_ref().is_some_and(Identity::is_proxy);
        if call.starts_session() {
            Some(Self::NewSessions)
        } else {
            (call.is_check_in() && !is_proxy && !call.has_joined()).then_some(Self::Moves)
        }
    }

    /// The rank's label in metrics.
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Moves => "moves",
            Self::NewSessions => "new_sessions",
            Self::Calls => "calls",
            Self::Events => "events",
        }
    }
}
