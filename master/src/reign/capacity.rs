//! The limit on a partition's memory, and the headroom above it.
//!
//! Whoever fills a partition with data must not stop everybody else from locking, electing and
//! announcing. The nodes for those are small, so they may go past the limit into a bounded headroom.

use rimlock_proto::{
    Code, Failure, PartitionId,
    limits::{MAX_FILE_BYTES, MAX_NAME_BYTES},
    v1::{Step, StepKind, step::Condition},
};

use crate::{
    log::change::Op,
    state::{State, Target},
};

/// The largest value that counts as a leader's or a member's, and not as data.
pub(super) const SMALL_VALUE_BYTES: usize = 4096;
/// What a node costs in memory beyond its name and contents.
const NODE_OVERHEAD: u64 = 200;
/// The change that reaches a limit may pass it by this much, which is the largest node.
const MAX_OVERSHOOT: u64 = NODE_OVERHEAD + (MAX_NAME_BYTES + MAX_FILE_BYTES) as u64;
/// The headroom is several times [`MAX_OVERSHOOT`], so that data leaves most of it.
const MIN_HEADROOM: u64 = 1 << 20;
/// The headroom is the limit divided by this, and at least [`MIN_HEADROOM`].
const HEADROOM_DIVISOR: u64 = 8;
/// The share of the limit at which the log warns, as the alert does.
const NEARLY_FULL: f64 = 0.8;
/// The share below which the warnings are over. The gap keeps the log from repeating itself.
const ROOMY: f64 = 0.75;

/// How much a change may add to the partition, and what for.
pub(super) struct Growth {
    pub bytes: u64,
    purpose: Purpose,
}

enum Purpose {
    Data,
    /// A directory may be a lock's missing parent, but may as well be a parent for more data. So
    /// directories get only half of the headroom.
    Directory,
    /// A lock's empty file, a leader's value or an ephemeral node.
    Coordination,
}

impl Growth {
    /// The growth from `op`, which has these `targets`. A change comes `from_holder` if it is made
    /// through the handle that holds the node's exclusive lock.
    pub fn of(state: &State, op: &Op, targets: &[Target], from_holder: bool) -> Self {
        let size = match op {
            Op::Transact(transaction) => return Self::of_steps(state, &transaction.steps, targets),
            Op::SetContents(write) => write.contents.len(),
            Op::Open(open) => open.contents.len(),
            Op::CreateSequential(create) => create.contents.len(),
            Op::Close(_)
            | Op::MakeDirectory(_)
            | Op::Delete(_)
            | Op::SetAcl(_)
            | Op::Acquire(_)
            | Op::TryAcquire(_)
            | Op::Release(_)
            | Op::Sweep(_) => 0,
        };
        let Target { path, right } = &targets[0];
        let node = state.node(path).filter(|_| !matches!(op, Op::CreateSequential(_)));
        let bytes = match (node, op) {
            (None, _) if right.may_create() => memory_of(path.name(), size),
            (Some(node), Op::SetContents(_)) => size.saturating_sub(node.contents.len()) as u64,
            _ => 0,
        };
        let purpose = match op {
            _ if size > SMALL_VALUE_BYTES => Purpose::Data,
            Op::SetContents(_) if from_holder || node.is_some_and(|node| node.ephemeral) => {
                Purpose::Coordination
            }
            Op::Open(open) if open.ephemeral => Purpose::Coordination,
            Op::CreateSequential(create) if create.ephemeral => Purpose::Coordination,
            Op::Open(open) if open.directory => Purpose::Directory,
            Op::Open(_) if size == 0 => Purpose::Coordination,
            Op::MakeDirectory(_) => Purpose::Directory,
            _ => Purpose::Data,
        };
        Self { bytes, purpose }
    }

    /// A transaction grows by what its files take afterwards, less what they take now.
    ///
    /// What a step frees makes room for the others only if the step requires a generation. Many
    /// transactions may wait to shrink one file, and that condition lets only one of them succeed.
    fn of_steps(state: &State, steps: &[Step], targets: &[Target]) -> Self {
        let mut before = 0;
        let mut after = 0;
        for (step, Target { path, .. }) in steps.iter().zip(targets) {
            let old = state.node(path).map_or(0, |it| memory_of(&step.name, it.contents.len()));
            let new = match step.kind() {
                StepKind::Put => memory_of(&step.name, step.contents.len()),
                StepKind::Delete => 0,
                StepKind::Check | StepKind::Unspecified => old,
            };
            let frees_once = matches!(step.condition, Some(Condition::IfGeneration(_)));
            before += if frees_once { old } else { old.min(new) };
            after += new;
        }
        Self { bytes: after.saturating_sub(before), purpose: Purpose::Data }
    }
}

fn memory_of(name: &str, contents_bytes: usize) -> u64 {
    NODE_OVERHEAD + (name.len() + contents_bytes) as u64
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Fullness {
    Roomy,
    NearlyFull,
    Full,
    NoHeadroom,
}

pub(super) struct Capacity {
    partition: PartitionId,
    limit: u64,
    /// The worst fullness that has been logged since the partition last had room.
    logged: Fullness,
}

impl Capacity {
    pub fn new(partition: PartitionId, limit: u64) -> Self {
        Self { partition, limit, logged: Fullness::Roomy }
    }

    fn limit_for(&self, purpose: &Purpose) -> u64 {
        let headroom = (self.limit / HEADROOM_DIVISOR).max(MIN_HEADROOM);
        self.limit.saturating_add(match purpose {
            Purpose::Data => 0,
            Purpose::Directory => headroom / 2,
            Purpose::Coordination => headroom,
        })
    }

    /// The share of the limit that is in use. The share is above 1 in the headroom.
    pub fn fill_ratio(&self, state: &State) -> f64 {
        used(state) as f64 / self.limit as f64
    }

    /// Refuses a `growth` that has no room. What is `promised` to changes under way counts as used,
    /// or a burst of writes would take the headroom before the first of them had applied.
    pub fn check(&self, state: &State, promised: u64, growth: &Growth) -> Result<(), Failure> {
        let must_fit = growth.bytes.saturating_sub(MAX_OVERSHOOT);
        if growth.bytes == 0 || used(state) + promised + must_fit < self.limit_for(&growth.purpose)
        {
            return Ok(());
        }
        let what = match growth.purpose {
            Purpose::Data => "is full",
            Purpose::Directory | Purpose::Coordination => "is full, and so is its headroom",
        };
        let why =
            format!("partition {} {what}: it holds at most {} bytes", self.partition, self.limit);
        Err(Failure::new(Code::Limit, why))
    }

    /// Logs each step towards a full partition once, and the return to a roomy one.
    pub fn log_fullness(&mut self, state: &State) {
        let partition = self.partition;
        let limit = self.limit;
        let used = used(state);
        let ratio = self.fill_ratio(state);
        if self.logged != Fullness::Roomy && ratio < ROOMY {
            self.logged = Fullness::Roomy;
            tracing::info!(%partition, used, limit, "the partition has room again");
        }
        let (fullness, what) = if used >= self.limit_for(&Purpose::Coordination) {
            (Fullness::NoHeadroom, "is full, and refuses even new locks and ephemeral nodes")
        } else if used >= limit {
            (Fullness::Full, "is full, and refuses new data")
        } else if ratio >= NEARLY_FULL {
            (Fullness::NearlyFull, "is nearly full")
        } else {
            return;
        };
        if fullness > self.logged {
            self.logged = fullness;
            tracing::warn!(
                %partition, used, limit,
                "the partition {what}: delete files, or raise --max-partition-mib"
            );
        }
    }
}

fn used(state: &State) -> u64 {
    let totals = state.totals();
    totals.bytes as u64 + totals.nodes as u64 * NODE_OVERHEAD
}
