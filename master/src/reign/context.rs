//! What each part of a reign is handed for one step, and where the part leaves its outputs.

use std::{collections::VecDeque, time::Duration};

use rimlock_grantor::{CacheRight, Grantor, PartitionClock, PartitionTime};
use rimlock_partition_map::Key;
use rimlock_proto::{Failure, Tenure, limits::LONGEST_RETRY_AFTER, time::Time};

use super::{
    change_history::ChangeHistory, job::Job, lease_record::LeaseRecord, peer_call::PeerCall,
};
use crate::{log::command::What, state::State};

/// The time and the replicated state, as the driver hands them to a reign.
#[derive(Clone, Copy)]
pub(crate) struct Now<'a> {
    pub time: Time,
    pub state: &'a State,
}

/// What the parts of a reign have asked for, in the order in which they asked.
#[derive(Default)]
pub(super) struct Outputs {
    /// The master's own jobs, which the reign takes to the gate before its step ends.
    pub jobs: VecDeque<Job>,
    /// The calls that the driver is to make.
    pub peer_calls: Vec<PeerCall>,
}

/// The only things that the parts of a reign have in common.
pub(super) struct Shared {
    pub clock: PartitionClock,
    pub grantor: Grantor<LeaseRecord>,
    pub history: ChangeHistory,
    pub outputs: Outputs,
}

impl Shared {
    pub fn at<'a>(&'a mut self, now: Now<'a>) -> Context<'a> {
        Context {
            time: now.time,
            state: now.state,
            clock: &self.clock,
            grantor: &mut self.grantor,
            history: &mut self.history,
            outputs: &mut self.outputs,
        }
    }
}

/// All that a part may use besides its own state.
pub(super) struct Context<'a> {
    pub time: Time,
    pub state: &'a State,
    pub grantor: &'a mut Grantor<LeaseRecord>,
    pub history: &'a mut ChangeHistory,
    clock: &'a PartitionClock,
    outputs: &'a mut Outputs,
}

impl Context<'_> {
    pub fn partition_time(&self) -> PartitionTime {
        self.clock.read(self.time)
    }

    /// Asks for a command to be logged that alters no node, and so waits for no cacher.
    pub fn propose(&mut self, command: What) {
        self.submit(Job::new(command));
    }

    /// Asks for a job of the master's own to be taken through the gate.
    pub fn submit(&mut self, job: Job) {
        self.outputs.jobs.push_back(job);
    }

    pub fn call_peer(&mut self, call: PeerCall) {
        self.outputs.peer_calls.push(call);
    }

    /// Records the carrier with `tenure` as a cacher of `key`, if it may be one. A reply is
    /// cacheable only once the roster has its directory, because the roster is all that tells the
    /// next master to wait for this carrier.
    pub fn allow_cache(&mut self, tenure: Tenure, key: &Key) -> Option<CacheRight> {
        let entry = self.state.carrier(self.grantor.get(tenure)?.id)?;
        if entry.check_in_by.is_some() || !entry.may_cache.covers(key.directory()) {
            return None;
        }
        if matches!(key, Key::Node(path) if self.state.is_future_sequential_name(path)) {
            return None;
        }
        self.grantor.allow_cache(self.time, tenure, key, self.grantor.term_for(self.time, key))
    }
}

/// The least time for which a caller that is refused is asked to stay away.
const SHORTEST_RETRY_AFTER: Duration = Duration::from_millis(500);

/// The refusal of a call because too many of `what` are waiting.
pub(super) fn overloaded(what: &str) -> Failure {
    overloaded_by(what, Duration::ZERO)
}

/// The same refusal, where it is known that what is waiting takes about `delay` to be served.
pub(super) fn overloaded_by(what: &str, delay: Duration) -> Failure {
    let why = format!("the master is overloaded: too many {what} are waiting");
    Failure::overloaded(why, delay.clamp(SHORTEST_RETRY_AFTER, LONGEST_RETRY_AFTER))
}
