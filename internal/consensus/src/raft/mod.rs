//! openraft's types and settings, as this crate uses them.
//!
//! The two aliases that depend on how state is stored, `Raft` and `Snapshot`, are in `store`.

mod encoding;

use std::{fmt, time::Duration};

use bytes::Bytes;
pub(crate) use encoding::masters_vote;
use openraft::{EmptyNode, EntryPayload, SnapshotPolicy, impls::leader_id_std, type_config::alias};
use prost::Message;
use rimlock_partition_map::PartitionMap;

/// For this long after it last heard from its master, a follower votes for no other replica.
pub(crate) const LEADER_STICKINESS: Duration = Duration::from_millis(350);

/// An allowance for the log id and the framing of one entry.
const ENTRY_OVERHEAD_BYTES: usize = 32;

openraft::declare_raft_types!(
    pub(crate) Types:
        D = EntryData,
        R = (),
        Node = EmptyNode,
        // With this id a term has at most one leader, so the term can serve as the epoch.
        LeaderId = leader_id_std::LeaderId<u64, u64>,
);

pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Membership = openraft::Membership<u64, EmptyNode>;
/// A point in the log: the last entry that was applied, and the membership at that entry.
pub(crate) type Position = alias::SnapshotMetaOf<Types>;
/// A term and its candidate. openraft calls a vote *committed* once the candidate has won.
pub(crate) type Vote = alias::VoteOf<Types>;

/// What a log entry carries, unless it is blank or a change of Raft's membership.
#[derive(Clone)]
pub(crate) enum EntryData {
    /// An entry for the machine. The bytes may hold users' secrets, so only their number is shown.
    Machine(Bytes),
    /// The cell's next map.
    Map(PartitionMap),
}

impl fmt::Display for EntryData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Machine(bytes) => write!(f, "{} bytes", bytes.len()),
            Self::Map(map) => write!(f, "map {}", map.version()),
        }
    }
}

impl fmt::Debug for EntryData {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Returns about how many bytes `entry` takes in a message.
pub(crate) fn entry_bytes(entry: &Entry) -> usize {
    let payload_bytes = match &entry.payload {
        EntryPayload::Normal(EntryData::Machine(bytes)) => bytes.len(),
        EntryPayload::Normal(EntryData::Map(map)) => map.wire().encoded_len(),
        _ => 0,
    };
    ENTRY_OVERHEAD_BYTES + payload_bytes
}

/// Returns openraft's settings. `docs/storage.md` has the reasons for those that are unusual.
///
/// openraft's timers are off, and each replica's driver starts heartbeats, elections, checkpoints
/// and trimming. The times here, in milliseconds, are therefore only deadlines.
pub(crate) fn settings() -> openraft::Config {
    let stickiness_ms = LEADER_STICKINESS.as_millis() as u64;
    openraft::Config {
        enable_tick: false,
        enable_elect: false,
        // openraft uses this as the length of its leader lease.
        election_timeout_max: stickiness_ms,
        // A successor may take this long to sync its master's last entries. Votes have no deadline.
        election_timeout_min: stickiness_ms - 10,
        // openraft reports a heartbeat's answer as late after this long, but still counts it.
        heartbeat_interval: 250,
        enable_pre_vote: Some(true),
        // A restarted master would campaign with no pre-vote, and so depose its successor.
        enable_leader_restore: Some(false),
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 1024,
        backoff: Some("50ms 100ms 100ms 100ms".into()),
        ..Default::default()
    }
}
