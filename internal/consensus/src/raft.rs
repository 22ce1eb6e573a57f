//! openraft's types and settings, as we use them.

use std::{fmt, time::Duration};

use bytes::Bytes;
use openraft::{EmptyNode, EntryPayload, SnapshotPolicy, impls::leader_id_std, type_config::alias};
use prost::Message;
use rimlock_partition_map::PartitionMap;

use crate::store::{SnapshotData, State};

/// For this long after it last heard from its master, a follower votes for no other.
pub(crate) const LOYALTY: Duration = Duration::from_millis(350);

openraft::declare_raft_types!(
    pub(crate) Types:
        D = Data,
        R = (),
        Node = EmptyNode,
        // One leader in a term, so that a term can serve as the epoch.
        LeaderId = leader_id_std::LeaderId<u64, u64>,
);

pub(crate) type Raft = openraft::Raft<Types, State>;
pub(crate) type Entry = alias::EntryOf<Types>;
pub(crate) type LogId = alias::LogIdOf<Types>;
pub(crate) type Membership = openraft::Membership<u64, EmptyNode>;
pub(crate) type Position = alias::SnapshotMetaOf<Types>;
pub(crate) type Snapshot = alias::SnapshotOf<Types, SnapshotData>;
pub(crate) type Vote = alias::VoteOf<Types>;

#[derive(Clone)]
pub(crate) enum Data {
    /// An entry of the machine's. It may hold users' secrets, so only its size is ever shown.
    Machine(Bytes),
    /// The cell's next map.
    Map(PartitionMap),
}

impl fmt::Display for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Machine(bytes) => write!(f, "{} bytes", bytes.len()),
            Self::Map(map) => write!(f, "map {}", map.version()),
        }
    }
}

impl fmt::Debug for Data {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// About how many bytes `entry` takes in a message.
pub(crate) fn weight(entry: &Entry) -> usize {
    32 + match &entry.payload {
        EntryPayload::Normal(Data::Machine(bytes)) => bytes.len(),
        EntryPayload::Normal(Data::Map(map)) => map.wire().encoded_len(),
        _ => 0,
    }
}

/// openraft's timers are off: the group's driver starts heartbeats, elections, checkpoints and
/// trimming. The times here are therefore only deadlines.
pub(crate) fn settings() -> openraft::Config {
    let loyalty = LOYALTY.as_millis() as u64;
    openraft::Config {
        enable_tick: false,
        enable_elect: false,
        election_timeout_max: loyalty,
        // How long a successor may take to sync its master's last entries. Votes have no deadline.
        election_timeout_min: loyalty - 10,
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
