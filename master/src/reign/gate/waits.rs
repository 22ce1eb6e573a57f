//! Says who is keeping changes waiting: to their callers, and to the operator in the log.

use std::time::Duration;

use foldhash::HashMap;
use rimlock_grantor::AckSubject;
use rimlock_proto::{CarrierId, PartitionId, time::Time, v1::Identity};

use crate::reign::{
    context::Context,
    job::{Job, JobId},
};

/// Finding a subject's slowest carrier takes a pass over all pending acknowledgements, so one tick
/// does it for only this many subjects.
const MAX_EXPLAINED_SUBJECTS: usize = 16;
const SOME_CACHERS: &str = "its cachers";
/// How often the longest wait is looked at. It also bounds the rate of lines in the log.
const SAMPLE_EVERY: Duration = Duration::from_secs(1);

/// The explanations that have been worked out during one tick.
#[derive(Default)]
pub(super) struct Explanations(HashMap<AckSubject, String>);

impl Explanations {
    /// Completes "the change is waiting for ...", for a change that waits for `subject`.
    pub fn of(&mut self, cx: &Context<'_>, subject: AckSubject) -> String {
        if self.0.len() >= MAX_EXPLAINED_SUBJECTS && !self.0.contains_key(&subject) {
            return SOME_CACHERS.to_owned();
        }
        self.0.entry(subject).or_insert_with_key(|subject| explain(cx, subject)).clone()
    }
}

/// A carrier that has yet to acknowledge something.
struct SlowCacher {
    id: CarrierId,
    identity: Identity,
    /// When the wait for the carrier ends, if it stays silent.
    deadline: Time,
}

/// Of the carriers that have not acknowledged `subject`, the one with the latest deadline.
fn slowest_to_ack(cx: &Context<'_>, subject: &AckSubject) -> Option<SlowCacher> {
    let (carrier, deadline) = cx.grantor.slowest_to_ack(subject)?;
    Some(SlowCacher { id: carrier.id, identity: carrier.identity.clone(), deadline })
}

fn explain(cx: &Context<'_>, subject: &AckSubject) -> String {
    let Some(SlowCacher { identity, deadline, .. }) = slowest_to_ack(cx, subject) else {
        return SOME_CACHERS.to_owned();
    };
    let who = if identity.proxy_address.is_empty() {
        format!("pid {} on {}", identity.pid, identity.host)
    } else {
        format!("the proxy at {} or one of its clients", identity.proxy_address)
    };
    let what = match subject {
        AckSubject::Directory(_) | AckSubject::Partition => "check in after a fail-over",
        AckSubject::Key(_) | AckSubject::Session(_) => "drop it from its cache",
    };
    format!("{who} to {what}, for at most {} s more", (deadline - cx.time).as_secs() + 1)
}

/// What a message calls the job.
pub(super) fn name_of(job: &Job) -> String {
    match job.paths.as_slice() {
        [] => match &job.adds_child_to {
            Some(directory) => format!("the new file in {directory}"),
            None => "the call".to_owned(),
        },
        [path] => format!("the change to {path}"),
        [path, others @ ..] => format!("the change to {path} and {} more", others.len()),
    }
}

/// Logs that a change has waited out the lease of a silent cacher.
///
/// Once an acknowledgement has expired, the grantor no longer knows whose it was. So the carrier
/// that the oldest job waits for is noted beforehand, once a second. When many changes wait at once,
/// only the oldest is logged.
#[derive(Default)]
pub(super) struct SilentCacherLog {
    next_sample: Time,
    slowest: Option<(AckSubject, SlowCacher)>,
}

impl SilentCacherLog {
    /// Notes whom the oldest of the `waiting` jobs waits for, if a sample is due.
    pub fn sample(&mut self, cx: &Context<'_>, waiting: &HashMap<AckSubject, Vec<JobId>>) {
        if waiting.is_empty() || cx.time < self.next_sample {
            return;
        }
        self.next_sample = cx.time + SAMPLE_EVERY;
        let changes = waiting.iter().filter(|(it, _)| !matches!(it, AckSubject::Session(_)));
        if let Some((subject, _)) = changes.min_by_key(|(_, jobs)| jobs.first())
            && let Some(cacher) = slowest_to_ack(cx, subject)
        {
            self.slowest = Some((subject.clone(), cacher));
        }
    }

    /// Takes note that `job` no longer waits for `subject`, and logs it if a lease had to run out.
    pub fn wait_ended(
        &mut self,
        now: Time,
        partition: PartitionId,
        subject: &AckSubject,
        job: &Job,
    ) {
        if let Some((_, cacher)) = self.slowest.take_if(|(noted, _)| noted == subject)
            && cacher.deadline <= now
        {
            tracing::warn!(
                %partition,
                path = job.paths.first().map(|path| tracing::field::debug(path.as_str())),
                carrier = %cacher.id,
                host = ?cacher.identity.host,
                pid = cacher.identity.pid,
                proxy = ?cacher.identity.proxy_address,
                "a change has waited out the lease of a silent cacher"
            );
        }
    }
}
