//! Which changes the gate refuses when it has more than the log can take.

use std::time::Duration;

use rimlock_partition_map::Path;
use rimlock_proto::{Failure, limits::PAGE_BYTES, time::Time};

use super::{jobs::Jobs, queue::Queue};
use crate::{
    reign::{
        context::overloaded_by,
        job::{Flow, Job, Rank},
    },
    state::State,
};

/// A busy sender whose oldest queued job has waited this long may add no more.
const LONGEST_DELAY: Duration = Duration::from_secs(1);
/// A sender is busy if it has this many jobs, or an entry's worth of bytes. Any other sender that
/// waits does so for a slow disk or for other senders, and refusing it would gain nothing.
const BUSY_JOBS: usize = 1024;

/// Lowers the rank of a caller's job that could otherwise flood the first rank, which is served in
/// order of arrival and is hardly ever refused.
pub(super) fn demote(state: &State, jobs: &Jobs, job: &mut Job) {
    let Some(session) = job.session() else {
        // Only a session has anything to release or close.
        job.names_unknown_session = job.change().is_some() && job.rank() == Rank::Sessions;
        return;
    };
    job.names_unknown_session = state.live_session(session, None).is_none();
    job.is_demoted = has_had_its_share(jobs, job);
}

fn has_had_its_share(jobs: &Jobs, job: &Job) -> bool {
    job.rank() == Rank::Sessions && jobs.load_of(&job.sender()).first_rank >= BUSY_JOBS
}

/// Refuses a caller's job if its sender has had its share. `fence` is the lock of another partition
/// that the job's sequencer names.
pub(super) fn check(
    now: Time,
    jobs: &Jobs,
    queue: &Queue,
    job: &Job,
    fence: Option<&Path>,
) -> Result<(), Failure> {
    let own = jobs.load_of(&job.sender());
    let delay = match fence {
        Some(lock) => queue.delay_of(now, Rank::Data, Flow::Fence(lock.clone())),
        None => queue.delay_of(now, job.rank(), job.sender()),
    };
    let is_busy = own.jobs >= BUSY_JOBS || own.bytes >= PAGE_BYTES;
    let is_late = is_busy && delay >= LONGEST_DELAY && job.rank() != Rank::Sessions;
    if is_late || jobs.is_full_for(job) {
        return Err(overloaded_by("changes", delay.max(LONGEST_DELAY)));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rimlock_proto::{SessionId, limits::MAX_FILE_BYTES};

    use super::*;
    use crate::log::{Change, Origin, change::Op, command::What};

    /// A change of the last rank, which counts as `bytes`.
    fn change(session: u16, serial: u64, bytes: usize) -> Job {
        let session = SessionId::of(&session.to_be_bytes().repeat(16)).unwrap().to_bytes();
        let origin = Some(Origin { session, serial, ..Origin::default() });
        let op = Some(Op::SetContents(Default::default()));
        let mut job = Job::new(What::Change(Change { origin, op, ..Change::default() }));
        job.paths.push(rimlock_partition_map::Path::root());
        Job { bytes, ..job }
    }

    #[test]
    fn the_sender_that_holds_the_most_is_refused_first_and_a_small_newcomer_never() {
        let mut jobs = Jobs::default();
        let fill = |jobs: &mut Jobs, session| {
            let changes = (0..).map(|serial| change(session, serial, MAX_FILE_BYTES));
            changes.map_while(|job| (!jobs.is_full_for(&job)).then(|| jobs.insert(job))).count()
        };
        assert_eq!([fill(&mut jobs, 0), fill(&mut jobs, 1)], [256, 128]);
        assert_eq!((2..1000).map(|session| fill(&mut jobs, session)).last(), Some(0));
        assert!(jobs.is_full_for(&change(0, 999, 100)));
        assert!(!jobs.is_full_for(&change(1000, 0, 100)));
    }

    #[test]
    fn a_session_has_only_so_many_jobs_in_the_first_rank() {
        let mut jobs = Jobs::default();
        let release = |session, serial| {
            let mut job = change(session, serial, 100);
            let What::Change(change) = &mut job.command else { unreachable!() };
            change.op = Some(Op::Release(Default::default()));
            job
        };
        for serial in 0..BUSY_JOBS as u64 {
            assert!(!has_had_its_share(&jobs, &release(0, serial)));
            jobs.insert(release(0, serial));
        }
        assert!(has_had_its_share(&jobs, &release(0, 9999)));
        assert!(!has_had_its_share(&jobs, &release(1, 0)));
    }

    #[test]
    fn a_busy_sender_whose_jobs_wait_long_is_told_to_come_back() {
        let (mut jobs, mut queue) = (Jobs::default(), Queue::default());
        for (session, serial) in [(0, 0), (0, 1), (0, 2), (0, 3), (1, 0)] {
            let job = change(session, serial, MAX_FILE_BYTES);
            let sender = job.sender();
            queue.push(Time::ZERO, Rank::Data, sender, jobs.insert(job), MAX_FILE_BYTES);
        }
        let retry_after = |session, ms| {
            let now = Time::ZERO + Duration::from_millis(ms);
            let refusal = check(now, &jobs, &queue, &change(session, 9, 100), None).err()?;
            refusal.retry_after()
        };
        assert_eq!(retry_after(0, 900), None);
        assert_eq!(retry_after(0, 3000), Some(Duration::from_secs(3)));
        assert_eq!(retry_after(1, 3000), None);
    }
}
