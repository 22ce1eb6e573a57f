//! How bindings end: their timers, and the reports that the proxy's own renewals allow.

use std::time::Duration;

use rimlock_grantor::{NamedJoin, PartitionClock, PartitionTime};
use rimlock_proto::{Code, Epoch, Outcome, SessionId, time::Time};

use super::{
    binding::{Binding, RosterEntry, Stage},
    calls::{BindingCall, ReportEnd},
    table::{Bindings, MASTER_SLACK},
};

/// What came of reporting a session's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReportOutcome {
    /// The report has ended the session in the partition.
    Expired,
    /// The master took the report, but the session had moved, had ended or had made no change.
    NotAnExpiry,
    /// The master may not have taken the report, so it is decided afresh at a later renewal.
    Failed,
}

impl ReportOutcome {
    pub fn of(answer: &Outcome) -> Self {
        match answer {
            Ok(_) => Self::Expired,
            Err(failure) if failure.code() == Code::CheckIn => Self::NotAnExpiry,
            Err(_) => Self::Failed,
        }
    }
}

impl Bindings {
    /// Takes the master's word that `session` is bound to the proxy. If the proxy has no binding
    /// for the session, it has granted no lease on it, and reports its end at the next renewal.
    pub fn end_unless_carried(&mut self, session: SessionId, moves: u64, join: NamedJoin) {
        self.sessions.entry(session).or_insert(Binding {
            moves,
            join,
            stage: Stage::Lapsed,
            bound_to: None,
            lease: Duration::ZERO,
            ends: PartitionTime::default(),
            timer: None,
            extend_on_recovery: false,
        });
        self.ensure_timer(session);
    }

    /// Records that the partition has evicted the session.
    pub fn on_evicted(&mut self, now: Time, session: SessionId) {
        if let Some(binding) = self.sessions.get_mut(&session) {
            binding.stage = Stage::Lost;
            self.extend(now, session, Duration::ZERO);
        }
    }

    /// Whether some session's time is up. Nothing is done about that until the next renewal.
    pub fn has_overdue(&mut self, now: Time) -> bool {
        self.first_overdue(now, self.clock.read(now)).is_some()
    }

    /// The first session whose time was up at `time`, and that can no longer be moving. On the way,
    /// this moves the timers of the sessions that have been renewed, and clears those of the
    /// bindings that wait for the master.
    fn first_overdue(&mut self, now: Time, time: PartitionTime) -> Option<SessionId> {
        let time = match self.move_wait {
            Duration::ZERO => time,
            wait => time.min(self.readings.before(now, wait)),
        };
        while let Some(&(due, session)) = self.timers.first()
            && due <= time
        {
            let binding = self.sessions.get_mut(&session).expect("a timer goes with its binding");
            assert_eq!(binding.timer, Some(due), "a binding has one timer");
            let is_timed = binding.stage.is_timed();
            if is_timed && binding.ends <= time {
                return Some(session);
            }
            self.timers.pop_first();
            binding.timer = None;
            if is_timed {
                self.ensure_timer(session);
            }
        }
        None
    }

    /// Records that a KeepAlive of the proxy's is leaving for the master.
    pub fn on_renewal_requested(&mut self, now: Time) {
        self.asked_at = self.clock.read(now);
    }

    /// Takes a renewal of the proxy's own lease. This is the only place that queues reports, and
    /// only for the sessions whose time was up before the renewal was requested.
    pub fn on_renewed(
        &mut self,
        now: Time,
        epoch: Option<Epoch>,
        roster: Option<RosterEntry>,
        move_wait: Duration,
    ) {
        if self.epoch.is_none() {
            // The time before the first lease was no stall, so the clock starts without a delay.
            self.clock = PartitionClock::new(now, PartitionTime::default());
        }
        let clock_had_stopped = self.clock.run_until(now, now + MASTER_SLACK);
        if clock_had_stopped || epoch != self.epoch || roster != self.roster {
            self.extend_after_outage(now);
        }
        self.master_heard = Some(now);
        self.epoch = epoch;
        self.roster = roster;
        self.move_wait = move_wait;
        self.readings.record(now, self.clock.read(now));
        while let Some(session) = self.first_overdue(now, self.asked_at) {
            self.end_overdue(session);
        }
    }

    /// Gives the sessions a whole lease, in which clients that gave up on the proxy can come back.
    fn extend_after_outage(&mut self, now: Time) {
        let time = self.clock.read(now);
        for binding in self.sessions.values_mut() {
            if binding.extend_on_recovery {
                binding.ends = binding.ends.max(time + binding.lease);
                binding.extend_on_recovery = false;
            }
        }
    }

    fn end_overdue(&mut self, session: SessionId) {
        let binding = self.sessions.get_mut(&session).expect("an overdue session has a binding");
        match binding.stage {
            Stage::Bound | Stage::Lapsed => {
                binding.stage = Stage::Reporting;
                let report = ReportEnd {
                    session,
                    moves: binding.moves,
                    join: binding.join,
                    epoch: self.epoch,
                };
                self.calls.push(session, BindingCall::ReportEnd(report));
            }
            Stage::Lost | Stage::Moved => self.forget(session),
            Stage::Attaching | Stage::Reporting => {
                unreachable!("a binding that waits for the master is never overdue")
            }
        }
    }

    /// Takes the outcome of a report, unless the binding has changed since the report was queued.
    pub fn on_report_answered(&mut self, session: SessionId, moves: u64, outcome: ReportOutcome) {
        let Some(binding) = self.binding_in(Stage::Reporting, session, moves) else { return };
        match outcome {
            ReportOutcome::Expired | ReportOutcome::NotAnExpiry => self.forget(session),
            ReportOutcome::Failed => {
                binding.stage = Stage::Lapsed;
                self.ensure_timer(session);
            }
        }
    }
}
