//! The protobuf forms of openraft's values.
//!
//! openraft asserts that its input is consistent. So decoding refuses whatever would break those
//! assertions, and neither a damaged disk nor a confused peer can cause a panic.

use std::io;

use bytes::Bytes;
use openraft::{
    EntryPayload, LogIdOptionExt, StoredMembership,
    raft::{AppendEntriesRequest, TransferLeaderRequest, VoteRequest, VoteResponse},
};

use super::{Entry, EntryData, LogId, Membership, Position, Types, Vote};
use crate::{
    error::malformed,
    pb::{self, entry::Payload},
    wire::{Wire, check_counter},
};

/// Decodes the vote of a server that claims to be master, and refuses one that has not won.
pub(crate) fn masters_vote(form: Option<pb::Vote>) -> io::Result<Vote> {
    let vote = Vote::required(form)?;
    if vote.committed { Ok(vote) } else { Err(malformed("its sender was not elected")) }
}

impl Wire for LogId {
    type Form = pb::LogId;

    fn to_wire(&self) -> pb::LogId {
        pb::LogId { term: self.leader_id.term, index: self.index }
    }

    fn from_wire(form: pb::LogId) -> io::Result<Self> {
        Ok(Self::new(check_counter(form.term)?.into(), check_counter(form.index)?))
    }
}

impl Wire for Vote {
    type Form = pb::Vote;

    fn to_wire(&self) -> pb::Vote {
        let leader = &self.leader_id;
        pb::Vote { term: leader.term, server: leader.voted_for, committed: self.committed }
    }

    fn from_wire(form: pb::Vote) -> io::Result<Self> {
        Ok(Self { committed: form.committed, ..Self::new(check_counter(form.term)?, form.server) })
    }
}

impl Wire for Membership {
    type Form = pb::Membership;

    fn to_wire(&self) -> pb::Membership {
        let configs = self.get_joint_config().iter();
        pb::Membership {
            configs: configs
                .map(|ids| pb::Voters { servers: Vec::from_iter(ids.clone()) })
                .collect(),
            learners: self.non_write_voter_ids().collect(),
        }
    }

    fn from_wire(form: pb::Membership) -> io::Result<Self> {
        if form.configs.iter().any(|voters| voters.servers.is_empty()) {
            return Err(malformed("a membership has no voters"));
        }
        let configs = form.configs.into_iter().map(|voters| voters.servers.into_iter().collect());
        Ok(Self::new_with_defaults(configs.collect(), form.learners))
    }
}

impl Wire for Entry {
    type Form = pb::Entry;

    fn to_wire(&self) -> pb::Entry {
        let payload = match &self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(EntryData::Machine(data)) => Some(Payload::Data(data.clone())),
            EntryPayload::Normal(EntryData::Map(map)) => Some(Payload::Map(map.to_bytes())),
            EntryPayload::Membership(members) => Some(Payload::Membership(members.to_wire())),
        };
        pb::Entry { id: Some(self.log_id.to_wire()), payload }
    }

    fn from_wire(form: pb::Entry) -> io::Result<Self> {
        let payload = match form.payload {
            None => EntryPayload::Blank,
            // The bytes are copied, or a machine that keeps the entry would keep the whole message
            // in memory.
            Some(Payload::Data(data)) => {
                EntryPayload::Normal(EntryData::Machine(Bytes::copy_from_slice(&data)))
            }
            Some(Payload::Map(map)) => {
                EntryPayload::Normal(EntryData::Map(Wire::from_bytes(&map)?))
            }
            Some(Payload::Membership(form)) => EntryPayload::Membership(Wire::from_wire(form)?),
        };
        Ok(Self { log_id: LogId::required(form.id)?, payload })
    }
}

impl Wire for Position {
    type Form = pb::Position;

    fn to_wire(&self) -> pb::Position {
        pb::Position {
            applied: self.last_log_id.as_ref().map(Wire::to_wire),
            membership_id: self.last_membership.log_id().as_ref().map(Wire::to_wire),
            membership: Some(self.last_membership.membership().to_wire()),
        }
    }

    fn from_wire(form: pb::Position) -> io::Result<Self> {
        Ok(Self {
            last_log_id: LogId::optional(form.applied)?,
            last_membership: StoredMembership::new(
                LogId::optional(form.membership_id)?,
                Membership::required(form.membership)?,
            ),
        })
    }
}

impl Wire for AppendEntriesRequest<Types> {
    type Form = pb::AppendRequest;

    fn to_wire(&self) -> pb::AppendRequest {
        pb::AppendRequest {
            vote: Some(self.vote.to_wire()),
            previous: self.prev_log_id.as_ref().map(Wire::to_wire),
            entries: self.entries.iter().map(Wire::to_wire).collect(),
            committed: self.leader_commit.as_ref().map(Wire::to_wire),
        }
    }

    fn from_wire(form: pb::AppendRequest) -> io::Result<Self> {
        let request = Self {
            vote: masters_vote(form.vote)?,
            prev_log_id: LogId::optional(form.previous)?,
            entries: form.entries.into_iter().map(Entry::from_wire).collect::<Result<_, _>>()?,
            leader_commit: LogId::optional(form.committed)?,
        };
        let mut last = request.prev_log_id;
        for Entry { log_id, .. } in &request.entries {
            if log_id.index != last.next_index() || Some(*log_id) < last {
                return Err(malformed("its entries are out of order"));
            }
            last = Some(*log_id);
        }
        let term = request.vote.leader_id.term;
        if last.max(request.leader_commit).is_some_and(|id| id.leader_id.term > term) {
            return Err(malformed("it names an entry from after its own term"));
        }
        Ok(request)
    }
}

impl Wire for VoteRequest<Types> {
    type Form = pb::VoteRequest;

    fn to_wire(&self) -> pb::VoteRequest {
        pb::VoteRequest {
            vote: Some(self.vote.to_wire()),
            last: self.last_log_id.as_ref().map(Wire::to_wire),
            transfer: self.leadership_transfer_from.is_some(),
        }
    }

    fn from_wire(form: pb::VoteRequest) -> io::Result<Self> {
        let vote = Vote { committed: false, ..Vote::required(form.vote)? };
        Ok(Self {
            vote,
            last_log_id: LogId::optional(form.last)?,
            // The message does not name the master that asked for the election. The candidate's
            // vote stands in until `Replica::admit_vote` puts the master's vote here.
            leadership_transfer_from: form.transfer.then_some(vote),
        })
    }
}

impl Wire for VoteResponse<Types> {
    type Form = pb::VoteReply;

    fn to_wire(&self) -> pb::VoteReply {
        pb::VoteReply {
            vote: Some(self.vote.to_wire()),
            last: self.last_log_id.as_ref().map(Wire::to_wire),
            granted: self.vote_granted,
        }
    }

    fn from_wire(form: pb::VoteReply) -> io::Result<Self> {
        Ok(Self::new(Vote::required(form.vote)?, LogId::optional(form.last)?, form.granted))
    }
}

impl Wire for TransferLeaderRequest<Types> {
    type Form = pb::TransferRequest;

    fn to_wire(&self) -> pb::TransferRequest {
        pb::TransferRequest {
            vote: Some(self.from_leader().to_wire()),
            successor: *self.to_node_id(),
            last: self.last_log_id().map(Wire::to_wire),
        }
    }

    fn from_wire(form: pb::TransferRequest) -> io::Result<Self> {
        Ok(Self::new(masters_vote(form.vote)?, form.successor, LogId::optional(form.last)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn append(committed: bool, ids: &[(u64, u64)]) -> io::Result<AppendEntriesRequest<Types>> {
        let entry =
            |&(term, index)| pb::Entry { id: Some(pb::LogId { term, index }), payload: None };
        Wire::from_wire(pb::AppendRequest {
            vote: Some(pb::Vote { term: 3, server: 1, committed }),
            previous: Some(pb::LogId { term: 2, index: 4 }),
            entries: ids.iter().map(entry).collect(),
            committed: None,
        })
    }

    #[test]
    fn an_append_that_no_master_could_send_is_refused() {
        assert_eq!(append(true, &[(2, 5), (3, 6)]).unwrap().entries.len(), 2);
        assert!(append(false, &[]).is_err());
        for ids in [&[(2, 6)][..], &[(1, 5)], &[(3, 5), (2, 6)], &[(4, 5)], &[(2, u64::MAX)]] {
            assert!(append(true, ids).is_err(), "{ids:?}");
        }
    }
}
