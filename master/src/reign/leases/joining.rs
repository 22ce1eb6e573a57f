//! How a direct client's session stands in this partition, by the join that its KeepAlive names.

use rimlock_grantor::{KnownCarrier, NamedJoin};
use rimlock_proto::{JoinNumber, PartitionId};

use crate::{reign::lease_record::LeaseRecord, state::State};

#[derive(Clone, Copy)]
pub(super) enum Joining {
    /// The carrier is a proxy, or a client that only reads here.
    NotAsked,
    /// The session must be bound to this tenure by an `Attach` before the client gets a lease.
    Unbound(NamedJoin),
    /// The session is bound to this tenure under the number `join`, which the client may not know.
    Joined { join: JoinNumber, named: NamedJoin },
    /// The session has ended or has been evicted.
    Lost(NamedJoin),
}

impl Joining {
    pub fn of(state: &State, partition: PartitionId, carrier: &KnownCarrier<LeaseRecord>) -> Self {
        if carrier.is_proxy() {
            return Self::NotAsked;
        }
        let Some(named) = carrier.held().and_then(|held| held.join(partition)) else {
            return Self::NotAsked;
        };
        let number = match named {
            NamedJoin::New => None,
            NamedJoin::Existing(number) => Some(number),
        };
        match state.live_session(carrier.id.session(), number) {
            Some((_, session)) if session.evicted => Self::Lost(named),
            Some((join, session))
                if session.carrier() == Some(carrier.id) && session.moves == carrier.moves =>
            {
                Self::Joined { join, named }
            }
            None if number.is_some() => Self::Lost(named),
            _ => Self::Unbound(named),
        }
    }

    /// Whether the client has yet to learn its join number, or that its join is lost.
    pub fn is_unknown_to_client(self) -> bool {
        match self {
            Self::Joined { join, named } => named != NamedJoin::Existing(join),
            Self::Lost(named) => named != NamedJoin::New,
            Self::NotAsked | Self::Unbound(_) => false,
        }
    }

    /// The join number for a grant, in which 0 stands for none.
    pub fn to_wire(self) -> u64 {
        match self {
            Self::NotAsked => 0,
            Self::Joined { join, .. } => join.0,
            Self::Unbound(named) | Self::Lost(named) => named.to_wire(),
        }
    }
}
