//! The table of unfinished jobs, with their callers and the sums that bound them.

use std::collections::{BTreeSet, hash_map::Entry};

use foldhash::HashMap;
use rimlock_grantor::{Responder, respond};
use rimlock_proto::{Failure, limits::CALL_HOLD, time::Time};

use crate::reign::job::{Flow, Job, JobId, Keys, Rank, RequestKey};

/// The bounds for jobs of the last rank. The earlier ranks have more room.
const MAX_JOBS: usize = 256 * 1024;
const MAX_JOB_BYTES: usize = 128 * 1024 * 1024;

const JOB_EXISTS: &str = "a job leaves the gate's lists before it ends";

/// What a job waits for. The stage says which one of the gate's lists has the job.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stage {
    /// The job is in no list yet. No job has this stage between two steps of the reign.
    New,
    /// The job is an `Acquire`, and waits out the holders of the cell that was restored.
    Restore,
    /// The job waits for another job's intent on one of its nodes.
    Blocked,
    /// The job starts again at the next tick.
    Deferred,
    /// The job has marked its keys, and waits for acknowledgements.
    Acks { since: Time },
    /// The job waits for another partition to check its sequencer.
    Fence,
    /// The job waits for a place in an entry.
    Queued,
    /// The job is in the entry that is in flight.
    Proposed,
    /// The job has applied as an intent, and waits for the directory's body.
    Intent,
}

/// A job that the gate has taken in, and that has not ended.
pub(in crate::reign) struct ActiveJob {
    pub job: Job,
    pub(super) stage: Stage,
    /// The keys that the job has marked in the grantor, and must unmark.
    pub(super) marked: Keys,
    /// The caller. The master's own jobs have none, and neither has a job whose caller was told
    /// that it is still waiting and has not called again.
    pub(super) responder: Option<Responder>,
    /// When the caller is told that the job is still waiting.
    report_at: Option<Time>,
}

/// How many unfinished jobs one sender has, and their size.
#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub jobs: usize,
    pub bytes: usize,
    /// How many of the jobs have the first rank.
    pub first_rank: usize,
}

#[derive(Default)]
pub(super) struct Jobs {
    /// Jobs are large, so they are boxed to keep the table cheap to grow.
    by_id: HashMap<JobId, Box<ActiveJob>>,
    by_request: HashMap<RequestKey, JobId>,
    /// No sender here is without a job.
    by_sender: HashMap<Flow, Load>,
    /// The jobs that have a `report_at`, in order of that time.
    reports: BTreeSet<(Time, JobId)>,
    last_id: u64,
    bytes: usize,
    growth: u64,
}

impl Jobs {
    pub fn get(&self, id: JobId) -> &ActiveJob {
        self.by_id.get(&id).expect(JOB_EXISTS)
    }

    pub fn get_mut(&mut self, id: JobId) -> &mut ActiveJob {
        self.by_id.get_mut(&id).expect(JOB_EXISTS)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &ActiveJob> {
        self.by_id.values().map(Box::as_ref)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn growth(&self) -> u64 {
        self.growth
    }

    /// The unfinished job of which `job` is a retry.
    pub fn original_of(&self, job: &Job) -> Option<JobId> {
        self.by_request.get(&job.request_key()?).copied()
    }

    pub fn load_of(&self, sender: &Flow) -> Load {
        self.by_sender.get(sender).copied().unwrap_or_default()
    }

    /// Whether a caller's job must be refused. Later ranks leave room for earlier ones.
    ///
    /// A sender may hold as much as is still free. So the senders that hold the most are refused
    /// first, and they leave room for the others.
    pub fn is_full_for(&self, job: &Job) -> bool {
        let own = self.load_of(&job.sender());
        let (halves, own) = match job.rank() {
            // These jobs free what others wait for, and a proxy sends them for many sessions.
            Rank::Sessions => (4, Load::default()),
            // Many senders can fill the room between them, and a newcomer must still get in.
            _ if own.jobs == 0 && job.is_small() => (3, own),
            Rank::Locks => (3, own),
            Rank::Data => (2, own),
        };
        self.by_id.len() + own.jobs >= halves * MAX_JOBS / 2
            || self.bytes + own.bytes >= halves * MAX_JOB_BYTES / 2
    }

    pub fn insert(&mut self, job: Job) -> JobId {
        self.last_id += 1;
        let id = JobId(self.last_id);
        self.bytes += job.bytes;
        self.growth += job.growth;
        let load = self.by_sender.entry(job.sender()).or_default();
        load.jobs += 1;
        load.bytes += job.bytes;
        load.first_rank += usize::from(job.rank() == Rank::Sessions);
        if let Some(request) = job.request_key() {
            let original = self.by_request.insert(request, id);
            assert!(original.is_none(), "a retry joins its original, and is no job of its own");
        }
        let active = ActiveJob {
            job,
            stage: Stage::New,
            marked: Keys::new(),
            responder: None,
            report_at: None,
        };
        self.by_id.insert(id, Box::new(active));
        id
    }

    pub fn remove(&mut self, id: JobId) -> Box<ActiveJob> {
        let active = self.by_id.remove(&id).expect("a job ends once");
        assert!(active.marked.is_empty(), "a job unmarks its keys before it ends");
        self.bytes -= active.job.bytes;
        self.growth -= active.job.growth;
        let Entry::Occupied(mut load) = self.by_sender.entry(active.job.sender()) else {
            unreachable!("a job counts for its sender until it ends")
        };
        load.get_mut().jobs -= 1;
        load.get_mut().bytes -= active.job.bytes;
        load.get_mut().first_rank -= usize::from(active.job.rank() == Rank::Sessions);
        if load.get().jobs == 0 {
            load.remove();
        }
        if let Some(time) = active.report_at {
            self.reports.remove(&(time, id));
        }
        if let Some(request) = active.job.request_key() {
            self.by_request.remove(&request);
        }
        active
    }

    /// Makes `responder` the caller that the job answers, in place of any earlier one.
    pub fn set_caller(&mut self, now: Time, id: JobId, responder: Responder) {
        let active = self.get_mut(id);
        if let Some(earlier) = active.responder.replace(responder) {
            respond(earlier, Err(Failure::interrupted("the change was sent again")));
        }
        // A change with no request id cannot be sent again, so its caller is held to the end.
        if active.job.op().is_none() || active.job.request_key().is_some() {
            self.schedule_report(now, id);
        }
    }

    /// Makes the job due a report once its caller has been held as long as a call may be.
    pub fn schedule_report(&mut self, now: Time, id: JobId) {
        let time = now + CALL_HOLD;
        if let Some(earlier) = self.get_mut(id).report_at.replace(time) {
            self.reports.remove(&(earlier, id));
        }
        self.reports.insert((time, id));
    }

    /// Takes the next job that is due a report.
    pub fn pop_due_report(&mut self, now: Time) -> Option<JobId> {
        let &(_, id) = self.reports.first().filter(|(time, _)| *time <= now)?;
        self.reports.pop_first();
        self.get_mut(id).report_at = None;
        Some(id)
    }
}
