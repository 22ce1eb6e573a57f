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
    cell::Cell,
    report::{Counts, Finding, Verdict, Violation},
    rng::SeededRng,
};

/// How long the faults last, in leases.
const FAULT_LEASES: u32 = 6;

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
    pub path: String,
    pub fence: Option<Sequencer>,
    pub began: Duration,
    /// When and how the call ended. Absent if the caller never heard.
    pub ended: Option<(Duration, Result<Stat, Error>)>,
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
        Arc::new(Self {
            profile,
            paths: Paths::new(&rng),
            faults_end_at: cell.now() + FAULT_LEASES * lease,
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
        let number = {
            let writes = &mut *self.writes.lock();
            let began = self.cell.now();
            writes.push(Write { path: path.to_owned(), fence: fence.cloned(), began, ended: None });
            writes.len() - 1
        };
        let result = call(number.to_string()).await;
        self.counts.lock().writes += u64::from(result.is_ok());
        self.writes.lock()[number].ended = Some((self.cell.now(), result.clone()));
        result.map(drop)
    }
}
