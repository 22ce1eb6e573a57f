//! Checking a change, and turning it into a command.

use rimlock_partition_map::Path;
use rimlock_proto::{
    Code, Failure, HandleId, JoinNumber, PartitionId, Request, Sequencer, SessionId, Tenure,
    limits::{MAX_FILE_BYTES, MAX_LOCK_DELAY, MAX_SLOTS},
    time::from_ms,
    v1::{AclChange, Context, Create, RequestId},
};

use super::{Now, Reign, capacity::Growth, job::Job};
use crate::{
    log::{Change, Origin, change::Op, command::What},
    state::HandleRef,
};

/// What the check of a change's ACL found.
#[derive(Clone, Debug, Default)]
pub(crate) enum Clearance {
    #[default]
    Unchecked,
    /// The caller, who is `principal`, is in the ACL of this name.
    Passed {
        acl: String,
        principal: String,
    },
    Refused(Failure),
}

impl Op {
    fn check(&self, path: &Path) -> Result<(), Failure> {
        match self {
            Self::SetContents(write) => {
                check_contents(path, &write.contents)?;
                if write.create() == Create::Must && write.if_generation.is_some() {
                    return Err(Failure::invalid(
                        "a file cannot both be absent and have a generation",
                    ));
                }
                Ok(())
            }
            Self::Open(open) => {
                check_contents(path, &open.contents)?;
                if open.directory && !open.contents.is_empty() {
                    return Err(Failure::invalid(format!("{path}: a directory has no contents")));
                } else if from_ms(open.lock_delay_ms()) > MAX_LOCK_DELAY {
                    return Err(Failure::invalid("a lock-delay lasts at most 60 s"));
                }
                check_acl(open.acl.as_ref())
            }
            Self::MakeDirectory(make) => check_acl(make.acl.as_ref()),
            Self::SetAcl(set) => check_acl(set.acl.as_ref()),
            _ => Ok(()),
        }
    }
}

impl Reign {
    pub(super) fn to_job(
        &self,
        now: Now<'_>,
        mut request: Request,
        mut clearance: Clearance,
    ) -> Result<Job, Failure> {
        if let Request::ChangeBody(step) = request {
            let path = Path::parse(&step.path)?;
            if path.is_root() && step.delete {
                return Err(Failure::invalid("/ cannot be deleted"));
            }
            return Ok(Job::new(What::Body(step), Some(path)));
        }
        let (op, (path, context)) = Op::of(&request)
            .zip(request.as_change())
            .ok_or_else(|| Failure::invalid("a master does not serve that call"))?;
        let path = Path::parse(path)?;
        op.check(&path)?;
        let join = JoinNumber(context.id.as_ref().map_or(0, |id| id.join));
        let from_holder =
            now.state.holds_exclusively(HandleRef { join, id: HandleId(context.handle) });
        let mut growth = Growth::of(&op, &path, now.state.node(&path), from_holder);
        if matches!(clearance, Clearance::Refused(_)) {
            growth.bytes = 0;
        } else if let Err(full) = self.capacity.check(now.state, self.gate.growth(), &growth) {
            growth.bytes = 0;
            clearance = Clearance::Refused(full);
        } else if matches!(op, Op::TryAcquire(_))
            && let Some(why) = self.restore_wait(now)
        {
            let why = format!("{path} cannot be locked yet: {why}");
            clearance = Clearance::Refused(Failure::new(Code::Busy, why));
        }
        let mut job = change_job(path, std::mem::take(context), op, clearance, self.partition)?;
        job.growth = growth.bytes;
        Ok(job)
    }
}

fn change_job(
    path: Path,
    context: Context,
    op: Op,
    clearance: Clearance,
    partition: PartitionId,
) -> Result<Job, Failure> {
    if context.handle != 0 && context.id.is_none() {
        return Err(Failure::invalid("a handle needs its session"));
    }
    let sequencer = Some(&context.sequencer)
        .filter(|text| !text.is_empty())
        .map(|text| text.parse::<Sequencer>());
    let sequencer = sequencer.transpose().map_err(|error| Failure::invalid(error.to_string()))?;
    let fence = sequencer.as_ref().map(|sequencer| Path::parse(sequencer.path())).transpose()?;
    let principal = match (&clearance, &op) {
        (Clearance::Passed { principal, .. }, Op::Acquire(_)) => principal.clone(),
        _ => String::new(),
    };
    let (passed_acl, refusal) = match clearance {
        Clearance::Unchecked => (None, None),
        Clearance::Passed { acl, .. } => (Some(acl), None),
        Clearance::Refused(refusal) if context.id.is_none() => return Err(refusal),
        Clearance::Refused(refusal) => (None, Some(refusal)),
    };
    // What is refused need not be stored.
    let op = if refusal.is_some() && !matches!(op, Op::Acquire(_)) { None } else { Some(op) };
    let change = Change {
        passed_acl,
        principal,
        refusal,
        path: path.to_string(),
        origin: context.id.map(|id| origin(&id, partition)).transpose()?,
        handle: context.handle,
        instance: context.instance,
        sequencer: sequencer.zip(fence.as_ref()).map_or_else(String::new, |(sequencer, lock)| {
            Sequencer::new(lock.as_str(), sequencer.mode(), sequencer.generation()).to_string()
        }),
        sequencer_valid: None,
        op,
    };
    let mut job = Job::new(What::Change(change), Some(path));
    (job.fence, job.refill) = (fence, Tenure(context.tenure));
    Ok(job)
}

fn origin(id: &RequestId, partition: PartitionId) -> Result<Origin, Failure> {
    if id.join == 0 {
        let failure = Failure::new(
            Code::NotJoined,
            format!("the session must first join partition {partition}"),
        );
        return Err(failure.in_partition(partition));
    } else if id.slot >= MAX_SLOTS {
        return Err(Failure::new(Code::Limit, format!("a session has {MAX_SLOTS} slots")));
    }
    Ok(Origin {
        session: SessionId::of(&id.secret)?.to_bytes(),
        join: id.join,
        slot: id.slot,
        serial: id.serial,
    })
}

fn check_contents(path: &Path, contents: &[u8]) -> Result<(), Failure> {
    match contents.len() {
        ..=MAX_FILE_BYTES => Ok(()),
        size => Err(Failure::invalid(format!(
            "{path}: a file holds at most 256 KiB ({MAX_FILE_BYTES} bytes), not {size}"
        ))),
    }
}

fn check_acl(acl: Option<&AclChange>) -> Result<(), Failure> {
    let names = acl.into_iter().flat_map(|acl| [&acl.read, &acl.write, &acl.change]).flatten();
    for name in names.filter(|name| !name.is_empty()) {
        if !Path::root().join(name).is_ok_and(|path| path.name() == name) {
            let name: String = name.chars().take(100).collect();
            return Err(Failure::invalid(format!("{name:?} is not the name of a file in /acl")));
        }
    }
    Ok(())
}
