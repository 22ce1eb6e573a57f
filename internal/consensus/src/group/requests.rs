//! What a replica does with another replica's request before openraft sees it.
//!
//! A master's messages are noted here for the driver. A candidate's requests are checked against
//! the rules that openraft does not know: leader stickiness that ends when the master's stream
//! closes, the floor of an erased replica, and the time that an election gets on slow disks.

use std::{io, sync::atomic::Ordering::Relaxed};

use openraft::{
    errors::RaftError,
    raft::{AppendEntriesRequest, VoteRequest},
};
use tokio::time::Instant;

use super::{
    replica::{MasterMessage, Replica},
    stickiness::StreamToken,
};
use crate::{
    error::malformed,
    raft::{Types, Vote},
};

impl Replica {
    /// Refuses a message whose `vote` claims that it comes from this very server.
    pub fn check_sender(&self, vote: Vote) -> io::Result<()> {
        if vote.leader_id.voted_for == self.server.0 {
            return Err(malformed("its sender has this server's id"));
        }
        Ok(())
    }

    /// Notes that a master has sent `request` on `stream`. This is done as the request arrives,
    /// since openraft's answer may have to wait for the disk.
    pub fn note_append(
        &self,
        request: &AppendEntriesRequest<Types>,
        stream: &StreamToken,
    ) -> io::Result<()> {
        self.check_sender(request.vote)?;
        if Some(request.vote) >= self.vote() {
            let message = MasterMessage { vote: request.vote, committed: request.leader_commit };
            *self.master_message.lock() = Some(message);
            self.stickiness.lock().renew(Instant::now(), stream);
        }
        Ok(())
    }

    /// Has openraft take a new master's vote by itself, before any of that master's entries.
    ///
    /// openraft sends the answers that wait for the disk in order. If the vote came with the first
    /// entries, a heartbeat's answer would wait for the vote and so for the sync of those entries.
    /// The master would send no other heartbeat meanwhile.
    pub async fn accept_master(&self, vote: Vote) -> Result<(), RaftError<Types>> {
        if Some(vote) > self.vote() {
            let empty = AppendEntriesRequest {
                vote,
                prev_log_id: None,
                entries: Vec::new(),
                leader_commit: None,
            };
            // A refusal is ignored here, because the master's own request will get the same one.
            self.raft.append_entries(empty).await?.ok();
        }
        Ok(())
    }

    /// Refuses a candidate that must not have this replica's vote. Otherwise returns the request
    /// that openraft should decide on.
    pub fn admit_vote(&self, mut request: VoteRequest<Types>) -> io::Result<VoteRequest<Types>> {
        self.check_sender(request.vote)?;
        // The message says that a master asked for the election, but not which master. A successor
        // campaigns in the term after its master's, so the request counts as a transfer only if
        // this replica follows the master of that term. A delayed request thus unseats no later
        // master.
        let could_have_asked = |master: &Vote| {
            master.committed && master.leader_id.term + 1 == request.vote.leader_id.term
        };
        request.leadership_transfer_from =
            request.leadership_transfer_from.and(self.vote()).filter(could_have_asked);
        let is_transfer = request.leadership_transfer_from.is_some();
        if !is_transfer && self.stickiness.lock().holds(Instant::now()) {
            return Err(io::Error::other("this replica may still have a master"));
        }
        if request.last_log_id < self.log.floor {
            return Err(io::Error::other("this replica once had more of the log"));
        }
        Ok(request)
    }

    /// Does what [`admit_vote`](Self::admit_vote) does, and also refuses to help start an election
    /// while another is under way. On slow disks, each would otherwise be overtaken by the next.
    pub fn admit_pre_vote(&self, request: VoteRequest<Types>) -> io::Result<VoteRequest<Types>> {
        // The successor of a master that is leaving has begun its election, or soon will.
        let handing_over = self.lifecycle.is_leaving() && self.machine.leadership().is_some();
        if self.vote_state.borrow().saving || self.electing.load(Relaxed) || handing_over {
            return Err(io::Error::other("an election is under way"));
        }
        self.admit_vote(request)
    }
}
