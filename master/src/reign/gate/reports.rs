//! Tells callers who have been held for long that their call is still under way, and why.
//!
//! The job goes on without its caller, who joins it again by sending the same change.

use rimlock_grantor::respond;
use rimlock_proto::{Code, Failure};

use super::{
    Gate,
    jobs::{ActiveJob, Stage},
    waits::{Explanations, name_of},
};
use crate::reign::{context::Context, job::JobId, restore::Restore};

impl Gate {
    /// Answers the callers that have been held for as long as a call may be.
    pub fn report_waits(&mut self, cx: &mut Context<'_>, restore: &Restore) {
        let mut explanations = Explanations::default();
        while let Some(id) = self.jobs.pop_due_report(cx.time) {
            let active = self.jobs.get(id);
            if active.stage == Stage::Restore {
                self.report_restore_wait(cx, restore, id);
                continue;
            }
            let cause = self.cause_of_wait(cx, active, &mut explanations);
            let why = format!("{} is waiting for {cause}", name_of(&active.job));
            if let Some(responder) = self.jobs.get_mut(id).responder.take() {
                respond(responder, Err(Failure::new(Code::Waiting, why)));
            }
        }
        self.callers.answer_overdue(cx.time);
        self.silent_cachers.sample(cx, &self.by_subject);
    }

    fn cause_of_wait(
        &self,
        cx: &Context<'_>,
        active: &ActiveJob,
        explanations: &mut Explanations,
    ) -> String {
        match active.stage {
            Stage::Acks { .. } => {
                if let Some(subject) = self.first_awaited(cx, active) {
                    return explanations.of(cx, subject);
                }
            }
            Stage::Blocked | Stage::Deferred | Stage::Intent => {
                let directory = active.job.path_with_intent(cx.state).or(active.job.paths.first());
                let directory = directory.or(active.job.checked.first());
                let directory = directory.expect("only a job with a path waits for an intent");
                let body = self.map.of_directory(directory.as_str());
                return format!("partition {body}, which has the directory's children");
            }
            Stage::Fence => return "the partition that has the sequencer's lock".to_owned(),
            Stage::New | Stage::Restore | Stage::Queued | Stage::Proposed => {}
        }
        format!("a majority of partition {} to store it", self.partition)
    }

    /// Tells the caller of a held `Acquire` why it waits. The caller keeps its place by calling
    /// again, and the job is dropped if it has not done so by the next report.
    fn report_restore_wait(&mut self, cx: &mut Context<'_>, restore: &Restore, id: JobId) {
        let why = restore.explain_wait(cx).expect("jobs are held only during the wait");
        match self.jobs.get_mut(id).responder.take() {
            Some(responder) => {
                respond(responder, Err(Failure::new(Code::Waiting, why)));
                self.jobs.schedule_report(cx.time, id);
            }
            None => self.abandon(cx, id),
        }
    }
}
