//! The state that the users, the faults and the checks of one run share.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use parking_lot::Mutex;
use rimlock_client::{Error, Sequencer, Stat};
use rimlock_transport::Signal;

use super::{claims::Claims, paths::Paths, user::User};
use crate::{
    cell::{Cell, Plan},
    report::{Counts, Finding, Verdict, Violation},
    rng::SeededRng,
};

/// How long the faults last, in leases.
const FAULT_LEASES: u32 = 6;
/// How long the faults last in a cell with long leases, which is time for two long pauses.
const LONG_FAULTS: Duration = Duration::from_secs(30);

/// A lease that is far longer than any cache term.
pub(super) const LONG_LEASE: Duration = Duration::from_secs(60);

/// Whether the cell's masters give [`LONG_LEASE`].
pub(super) fn has_long_leases(plan: &Plan) -> bool {
    plan.master.leases.max >= LONG_LEASE
}

/// A grantor that allows fewer renewals a second than this may stretch the default lease.
const FEW_RENEWALS: u32 = 100;

/// The longest lease that a master gives a session that asks for none.
pub(super) fn longest_default_at_master(plan: &Plan) -> Duration {
    let master = &plan.master;
    if master.max_renewals < FEW_RENEWALS { master.leases.max } else { master.leases.default }
}

/// The longest lease that a proxy gives a session that asks for none.
pub(super) fn longest_default_at_proxy(plan: &Plan) -> Duration {
    let proxy = &plan.proxy;
    if proxy.max_renewals < FEW_RENEWALS { proxy.longest_stretched } else { proxy.leases.default }
}

/// Which faults a seed has. The fewer there are, the more is promised. Traces print these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FaultProfile {
    /// Only clients die, so their sessions end within exact bounds.
    Deaths,
    /// Only servers fail, so no session is lost.
    Outages,
    /// Any fault can happen, those of single messages included.
    Storm,
}

/// One write that a user has attempted.
pub(super) struct Write {
    /// The file's path, or the prefix of a sequential file.
    pub path: String,
    pub fence: Option<Sequencer>,
    pub began: Duration,
    /// When and how the call ended. Absent if the caller never heard.
    pub ended: Option<(Duration, Result<Written, Error>)>,
}

/// What the answer to a write says.
#[derive(Clone, Debug)]
pub(super) struct Written {
    pub path: String,
    pub generation: u64,
}

/// What the tasks of one run share.
pub(super) struct Run {
    pub cell: Arc<Cell>,
    pub rng: SeededRng,
    pub profile: FaultProfile,
    pub paths: Paths,
    /// The cell's default lease, to which the lengths of faults and pauses are scaled.
    pub lease: Duration,
    /// When the faults and the random work stop.
    pub faults_end_at: Duration,
    pub users: Mutex<Vec<Arc<User>>>,
    /// When each of the remaining writes to quiet files is due, and its path. The next is last.
    pub quiet_writes: Mutex<Vec<(Duration, String)>>,
    /// Every write so far. A write's contents are its index in this list.
    pub writes: Mutex<Vec<Write>>,
    pub claims: Mutex<Claims>,
    pub counts: Mutex<Counts>,
    pub violation: OnceLock<Violation>,
    /// Raised once the first violation has been recorded.
    pub violated: Signal,
}

impl Run {
    pub fn new(cell: Arc<Cell>) -> Arc<Self> {
        let rng = cell.rng.fork();
        let lease = cell.plan().master.leases.default;
        let profile = match rng.below(10) {
            0 => FaultProfile::Deaths,
            1 | 2 => FaultProfile::Outages,
            _ => FaultProfile::Storm,
        };
        let paths = Paths::new(&rng);
        let span = if has_long_leases(cell.plan()) { LONG_FAULTS } else { FAULT_LEASES * lease };
        let faults_end_at = cell.now() + span;
        let write = |path: &String| (rng.duration(cell.now()..faults_end_at), path.clone());
        // Two of the quiet files are written twice, three once, and one never.
        let written = paths.quiet[..5].iter().chain(&paths.quiet[..2]);
        let mut quiet_writes = Vec::from_iter(written.map(write));
        quiet_writes.sort_by(|a, b| b.cmp(a));
        Arc::new(Self {
            profile,
            paths,
            faults_end_at,
            quiet_writes: Mutex::new(quiet_writes),
            cell,
            rng,
            lease,
            users: Mutex::default(),
            writes: Mutex::default(),
            claims: Mutex::default(),
            counts: Mutex::default(),
            violation: OnceLock::new(),
            violated: Signal::default(),
        })
    }

    pub fn faults_have_ended(&self) -> bool {
        self.cell.now() >= self.faults_end_at
    }

    /// Records the first failed check, which ends the run.
    pub fn judge(&self, verdict: Verdict) {
        if let Err(Finding { promise, what }) = verdict {
            let what = format!("at {:.6?} in {:?}, {what}", self.cell.now(), self.profile);
            self.violation.get_or_init(|| Violation { seed: self.cell.plan().seed, promise, what });
            self.violated.raise();
        }
    }

    /// Makes a write through `call`, which is given the contents, and records the write for the
    /// checks.
    pub async fn write<F: Future<Output = Result<Stat, Error>>>(
        &self,
        path: &str,
        fence: Option<&Sequencer>,
        call: impl FnOnce(String) -> F,
    ) -> Result<(), Error> {
        let write = |contents| async {
            let generation = call(contents).await?.content_generation;
            Ok(Written { path: path.to_owned(), generation })
        };
        self.record_write(path, fence, write).await.map(drop)
    }

    /// Records a write as [`write`](Self::write) does, for a `call` that says what it has written.
    pub async fn record_write<F: Future<Output = Result<Written, Error>>>(
        &self,
        path: &str,
        fence: Option<&Sequencer>,
        call: impl FnOnce(String) -> F,
    ) -> Result<Written, Error> {
        let number = {
            let writes = &mut *self.writes.lock();
            let began = self.cell.now();
            writes.push(Write { path: path.to_owned(), fence: fence.cloned(), began, ended: None });
            writes.len() - 1
        };
        let result = call(number.to_string()).await;
        self.counts.lock().writes += u64::from(result.is_ok());
        self.writes.lock()[number].ended = Some((self.cell.now(), result.clone()));
        result
    }
}
