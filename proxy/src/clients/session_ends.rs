//! How a client's time at the proxy ends: it falls silent, closes its session, is evicted, or is
//! sent away.
//!
//! Forgetting a client and ending its session are separate steps. The proxy forgets a silent client
//! by itself, but the session's bindings stay until each partition has taken a report of its end.

use std::collections::BTreeSet;

use rimlock_proto::{Code, Failure, PartitionId, SessionId, time::Time};

use super::state::Clients;
use crate::bindings::ReportOutcome;

impl Clients {
    /// Forgets the clients whose grants have run out, and that have not called for a whole lease.
    pub(super) fn forget_silent_clients(&mut self, now: Time) {
        let time = self.clock.read(now);
        while let Some(&(due, id)) = self.silence_checks.first()
            && due <= time
        {
            self.silence_checks.pop_first();
            // A client that has closed its session is forgotten before its check comes due.
            let Some((_, carrier)) = self.grantor.find(id) else { continue };
            let keep_until = carrier.data.expected_by.max(time + (carrier.deadline - now));
            if keep_until > time {
                self.silence_checks.insert((keep_until, id));
            } else {
                let session = id.session();
                tracing::debug!(%session, "a client has gone silent or has moved away");
                self.forget(session);
            }
        }
    }

    /// Drops the client's record, if there is one. The session's bindings stay.
    pub fn forget(&mut self, session: SessionId) {
        let Some((tenure, _)) = self.grantor.find(session.into()) else { return };
        for state in &mut self.partitions {
            state.short_granted.remove(&tenure);
        }
        let mut carrier = self.grantor.remove(session.into()).expect("the client was just found");
        self.requested.set(&mut carrier.data.requested, None);
    }

    /// Takes the outcome of reporting to `partition` that a session's time is up.
    ///
    /// A client that has moved falls silent here just as a dead one does. So a session counts as
    /// expired only on the partition's word, and only at the last of its partitions.
    pub fn on_report_answered(
        &mut self,
        partition: PartitionId,
        session: SessionId,
        moves: u64,
        outcome: ReportOutcome,
    ) {
        self.bindings(partition).on_report_answered(session, moves, outcome);
        match outcome {
            ReportOutcome::Expired => {
                // The master logs the sessions that have lost something, and limits those lines.
                tracing::debug!(%session, %partition, "a session has expired: its lease ran out");
                if !self.partitions.iter().any(|state| state.bindings.carries(session)) {
                    self.metrics.sessions_expired.increment(1);
                }
            }
            ReportOutcome::NotAnExpiry => tracing::debug!(
                %session,
                %partition,
                "a silent session had moved away, had already ended, or had made no change"
            ),
            ReportOutcome::Failed => {
                tracing::debug!(%session, %partition, "the report of a session's end has failed");
            }
        }
    }

    /// Tells a client that an admin has evicted it. Fails unless it is one of the proxy's clients.
    pub fn evict(&mut self, session: SessionId) -> Result<(), Failure> {
        if self.grantor.find(session.into()).is_none() {
            return Err(Failure::new(Code::NotFound, format!("there is no session {session}")));
        }
        tracing::info!(%session, "a session was evicted at the proxy");
        self.grantor.evict(session.into(), session);
        Ok(())
    }

    /// Sends every client elsewhere. The proxy grants nothing afterwards.
    pub fn drain(&mut self) {
        self.is_draining = true;
        // The tenures are sorted, so that a simulation answers the clients in the same order each time.
        let tenures: BTreeSet<_> = self.grantor.carriers().map(|(tenure, _)| tenure).collect();
        for tenure in tenures {
            self.grantor.fail_held(tenure, proxy_is_stopping());
        }
    }
}

/// The failure that sends a client to its next proxy.
pub(crate) fn proxy_is_stopping() -> Failure {
    Failure::new(Code::GoElsewhere, "the proxy is stopping")
}
