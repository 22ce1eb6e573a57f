//! Checks that the gate's lists agree with its jobs.

use std::collections::BTreeSet;

use rimlock_grantor::Grantor;

use super::{Gate, jobs::Stage};
use crate::reign::{job::JobId, lease_record::LeaseRecord};

/// The check visits every job, so it skips a gate that has more than this.
const MAX_CHECKED_JOBS: usize = 200;

impl Gate {
    /// Panics unless each job is in exactly the list that its stage says, and has its keys marked
    /// from when it waits for acknowledgements until it has applied. `in_flight` has the jobs of
    /// the entry in flight. A release build checks nothing.
    pub fn debug_check(&self, grantor: &Grantor<LeaseRecord>, in_flight: &[JobId]) {
        if !cfg!(debug_assertions) || self.jobs.iter().len() > MAX_CHECKED_JOBS {
            return;
        }
        let mut listed = BTreeSet::new();
        let mut check = |ids: &mut dyn Iterator<Item = &JobId>, belongs: fn(Stage) -> bool| {
            for &id in ids {
                let stage = self.jobs.get(id).stage;
                assert!(belongs(stage), "{id:?} is in the wrong list for its stage, {stage:?}");
                assert!(listed.insert(id), "{id:?} is listed twice");
            }
        };
        check(&mut self.held_for_restore.iter(), |stage| stage == Stage::Restore);
        check(&mut self.by_intent.values().flatten(), |stage| {
            matches!(stage, Stage::Blocked | Stage::Intent)
        });
        check(&mut self.deferred.iter(), |stage| stage == Stage::Deferred);
        check(&mut self.by_subject.values().flatten(), |stage| matches!(stage, Stage::Acks { .. }));
        check(&mut self.fences.jobs(), |stage| stage == Stage::Fence);
        check(&mut self.queue.jobs(), |stage| stage == Stage::Queued);
        check(&mut in_flight.iter(), |stage| stage == Stage::Proposed);
        assert_eq!(listed.len(), self.jobs.iter().len(), "every job is in a list");

        for subject in self.by_subject.keys() {
            assert!(grantor.awaits_ack(subject), "a job waits only for a pending acknowledgement");
        }
        for active in self.jobs.iter() {
            match active.stage {
                Stage::Acks { .. } | Stage::Fence | Stage::Queued | Stage::Proposed => {
                    assert_eq!(active.marked, active.job.keys(), "a job marks all of its keys");
                    assert!(active.marked.iter().all(|key| grantor.is_marked(key)));
                }
                _ => assert!(active.marked.is_empty(), "a job that stands aside marks nothing"),
            }
        }
        let bytes: usize = self.jobs.iter().map(|active| active.job.bytes).sum();
        let growth: u64 = self.jobs.iter().map(|active| active.job.growth).sum();
        assert_eq!(bytes, self.jobs.bytes());
        assert_eq!(growth, self.jobs.growth());
    }
}
