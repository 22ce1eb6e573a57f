//! Checks a caller's request, and turns it into a job.
//!
//! A malformed request fails at once, since every copy of it fails alike. A refusal that depends on
//! the moment, such as an ACL's or a full partition's, becomes a job and is logged. An earlier
//! attempt at the same change may have been allowed, and only the log can order the two.

use std::collections::BTreeSet;

use rimlock_partition_map::{Path, check_contents, check_steps};
use rimlock_proto::{
    CarrierId, Code, Failure, HandleId, JoinNumber, PartitionId, Request, Sequencer, SessionId,
    Tenure,
    limits::{MAX_LOCK_DELAY, MAX_SLOTS},
    time::from_ms,
    v1::{self, AclChange, AttachRequest, ChangeBodyRequest, Create, EndSessionRequest, RequestId},
};

use super::{
    capacity::{Capacity, Growth},
    context::Context,
    job::Job,
    restore::Restore,
    settings::Settings,
};
use crate::{
    log::{Attach, Change, Origin, Unbind, change::Op, command::What, nonzero},
    state::{HandleRef, RequiredRight, Target},
};

/// A refusal quotes no more of a malformed ACL name than this.
const MAX_QUOTED_CHARS: usize = 100;
/// What a step costs beyond its path and its bytes in an entry: memory while it waits at the gate,
/// and time while it applies.
const STEP_COST_BYTES: usize = 256;
/// The most ACL names that one change may need. They are logged with it, and it must fit in an entry.
const MAX_PASSED_ACLS: usize = 256;

/// What the master found when it checked whether a change may be made.
#[derive(Clone, Debug)]
pub(crate) enum Authorization {
    /// The change needs no check, or its caller passes every ACL.
    Unchecked,
    /// The caller, who is `principal`, is in the ACLs that have these names.
    Passed {
        acls: BTreeSet<String>,
        principal: String,
    },
    Refused(Failure),
}

/// What decides, besides the state, whether a request is taken.
pub(super) struct Admission<'a> {
    pub partition: PartitionId,
    pub capacity: &'a Capacity,
    /// How much memory the unfinished jobs may add to the partition's nodes.
    pub promised_growth: u64,
    pub restore: &'a Restore,
    pub settings: &'a Settings,
}

impl Admission<'_> {
    /// The job for a request that needs the log.
    pub fn job_for(
        &self,
        cx: &mut Context<'_>,
        request: Request,
        authorization: Authorization,
    ) -> Result<Job, Failure> {
        match request {
            Request::Attach(attach) => attach_command(cx, attach).map(Job::new),
            Request::EndSession(end) => end_session_command(cx, end).map(Job::new),
            Request::Evict(evict) => {
                Ok(Job::new(What::Evict(SessionId::from_bytes(&evict.session)?.to_bytes())))
            }
            Request::ChangeBody(step) => body_job(step),
            request => self.admit_change(cx, request, authorization),
        }
    }

    fn admit_change(
        &self,
        cx: &Context<'_>,
        mut request: Request,
        mut authorization: Authorization,
    ) -> Result<Job, Failure> {
        let not_served = || Failure::invalid("a master does not serve that call");
        let op = self.settings.op_to_log(Op::of(&request).ok_or_else(not_served)?);
        let changes_children = request.changes_children();
        let (path, context) = request.as_change().ok_or_else(not_served)?;
        let path = Path::parse(path)?;
        check_op(&op, &path)?;
        if changes_children && (context.handle != 0 || context.instance != 0) {
            return Err(Failure::invalid("this call takes no handle and no instance"));
        }
        let targets = Target::all_of(&op, &path)?;
        let from_holder = context.id.as_ref().is_some_and(|id| {
            let handle = HandleRef { join: JoinNumber(id.join), id: HandleId(context.handle) };
            cx.state.holds_exclusively(handle)
        });
        let mut growth = Growth::of(cx.state, &op, &targets, from_holder);
        if matches!(authorization, Authorization::Refused(_)) {
            growth.bytes = 0;
        } else if changes_children && !cx.state.has_level_2() {
            growth.bytes = 0;
            authorization = Authorization::Refused(Failure::invalid(
                "transactions and sequential names need feature level 2, and the cell is at level \
                 1: upgrade the servers that `rimlock status` names",
            ));
        } else if matches!(&authorization, Authorization::Passed { acls, .. } if acls.len() > MAX_PASSED_ACLS)
        {
            growth.bytes = 0;
            let why = "the files of a transaction may have at most 256 different ACL names";
            authorization = Authorization::Refused(Failure::new(Code::Limit, why));
        } else if let Err(full) = self.capacity.check(cx.state, self.promised_growth, &growth) {
            growth.bytes = 0;
            authorization = Authorization::Refused(full);
        } else if matches!(op, Op::TryAcquire(_))
            && let Some(why) = self.restore.explain_wait(cx)
        {
            let why = format!("{path} cannot be locked yet: {why}");
            authorization = Authorization::Refused(Failure::new(Code::Busy, why));
        }
        let context = std::mem::take(context);
        let mut job = change_job(&path, context, op, authorization, self.partition)?;
        if changes_children && job.is_refused() {
            return Ok(job);
        } else if matches!(job.op(), Some(Op::Transact(_))) {
            let cost = |target: &Target| STEP_COST_BYTES + target.path.as_str().len();
            job.bytes += targets.iter().map(cost).sum::<usize>();
        }
        for Target { path: target, right } in targets {
            match right {
                RequiredRight::AddChild => {
                    job.adds_child_to = Some(path.clone());
                    job.checked.push(target);
                }
                RequiredRight::Read(_) if changes_children => job.checked.push(target),
                _ => job.paths.push(target),
            }
        }
        job.growth = growth.bytes;
        Ok(job)
    }
}

fn attach_command(cx: &mut Context<'_>, attach: AttachRequest) -> Result<What, Failure> {
    let binding = attach.binding.unwrap_or_default();
    let proxy = CarrierId::of(&binding.carrier_secret)?;
    let Some((_, carrier)) = cx.grantor.find(proxy) else {
        return Err(Failure::unavailable("the proxy has not checked in"));
    };
    if !carrier.is_proxy() {
        return Err(Failure::new(Code::Denied, "only a proxy may attach a session"));
    }
    Ok(What::Attach(Attach {
        carrier: proxy.session().to_bytes(),
        session: SessionId::from_bytes(&binding.session)?.to_bytes(),
        join: attach.join,
        moves: binding.moves,
        identity: attach.identity,
    }))
}

/// The command for a client that closes its session, or for a proxy that reports a lapsed one.
fn end_session_command(cx: &Context<'_>, end: EndSessionRequest) -> Result<What, Failure> {
    let Some(binding) = end.lapsed else {
        return Ok(What::CloseSession(SessionId::of(&end.secret)?.to_bytes()));
    };
    // The client may have been moving while there was no master to tell.
    if end.epoch != cx.state.epoch().0 {
        return Err(Failure::new(Code::Superseded, "that was decided in another epoch"));
    }
    Ok(What::Unbind(Unbind {
        carrier: CarrierId::of(&binding.carrier_secret)?.session().to_bytes(),
        join: end.join,
        moves: binding.moves,
        fail_unless_expiry: end.fail_unless_expiry,
    }))
}

fn body_job(step: ChangeBodyRequest) -> Result<Job, Failure> {
    let path = Path::parse(&step.path)?;
    if path.is_root() && step.delete {
        return Err(Failure::invalid("/ cannot be deleted"));
    }
    Ok(Job::on(path, What::Body(step)))
}

fn change_job(
    path: &Path,
    context: v1::Context,
    op: Op,
    authorization: Authorization,
    partition: PartitionId,
) -> Result<Job, Failure> {
    if context.handle != 0 && context.id.is_none() {
        return Err(Failure::invalid("a handle needs its session"));
    }
    let mut change = Change {
        path: path.to_string(),
        handle: context.handle,
        instance: context.instance,
        ..Change::default()
    };
    let mut fence = None;
    if !context.sequencer.is_empty() {
        let given = context.sequencer.parse::<Sequencer>();
        let given = given.map_err(|error| Failure::invalid(error.to_string()))?;
        let lock = Path::parse(given.path())?;
        // The log gets the lock's path in its one canonical spelling.
        change.sequencer =
            Sequencer::new(lock.as_str(), given.mode(), given.generation()).to_string();
        fence = Some(lock);
    }
    let is_acquire = matches!(op, Op::Acquire(_));
    if !matches!(op, Op::Acquire(_) | Op::TryAcquire(_) | Op::Release(_) | Op::Close(_)) {
        change.author = context.principal;
    }
    match authorization {
        Authorization::Unchecked => {}
        Authorization::Passed { mut acls, principal } => {
            change.passed_acl = Some(acls.pop_first().unwrap_or_default());
            change.more_passed_acls.extend(acls);
            if is_acquire {
                change.principal = principal;
            }
        }
        // A change with no request id has no other attempts, so its refusal need not be logged.
        Authorization::Refused(refusal) if context.id.is_none() => return Err(refusal),
        Authorization::Refused(refusal) => change.refusal = Some(refusal),
    }
    // A refused operation need not be stored. An `Acquire` is, so that a refused retry is still
    // recognised as the `Acquire` that may be waiting.
    if change.refusal.is_none() || is_acquire {
        change.op = Some(op);
    }
    change.origin = context.id.map(|id| origin(&id, partition)).transpose()?;
    let mut job = Job::new(What::Change(change));
    job.fence = fence;
    job.refill = nonzero(context.tenure).map(Tenure);
    Ok(job)
}

/// Refuses an operation that is malformed, whatever the state is.
fn check_op(op: &Op, path: &Path) -> Result<(), Failure> {
    match op {
        Op::SetContents(write) => {
            check_contents(path, &write.contents)?;
            if write.create() == Create::Must && write.if_generation.is_some() {
                return Err(Failure::invalid("a file cannot both be absent and have a generation"));
            }
            Ok(())
        }
        Op::Open(open) => {
            check_contents(path, &open.contents)?;
            if open.directory && !open.contents.is_empty() {
                return Err(Failure::invalid(format!("{path}: a directory has no contents")));
            }
            check_lock_delay(open.lock_delay_ms())?;
            check_acl(open.acl.as_ref())
        }
        Op::Transact(transaction) => check_steps(path, &transaction.steps).map(drop),
        Op::CreateSequential(create) => {
            check_contents(&path.sequential_child(&create.prefix, 0)?, &create.contents)?;
            check_lock_delay(create.lock_delay_ms())
        }
        Op::MakeDirectory(make) => check_acl(make.acl.as_ref()),
        Op::SetAcl(set) => check_acl(set.acl.as_ref()),
        Op::Close(_)
        | Op::Delete(_)
        | Op::Acquire(_)
        | Op::TryAcquire(_)
        | Op::Release(_)
        | Op::Sweep(_) => Ok(()),
    }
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

fn check_lock_delay(lock_delay_ms: u32) -> Result<(), Failure> {
    if from_ms(lock_delay_ms) > MAX_LOCK_DELAY {
        return Err(Failure::invalid("a lock-delay lasts at most 60 s"));
    }
    Ok(())
}

fn check_acl(acl: Option<&AclChange>) -> Result<(), Failure> {
    let names = acl.into_iter().flat_map(|acl| [&acl.read, &acl.write, &acl.change]).flatten();
    for name in names.filter(|name| !name.is_empty()) {
        if !Path::root().join(name).is_ok_and(|path| path.name() == name) {
            let name: String = name.chars().take(MAX_QUOTED_CHARS).collect();
            return Err(Failure::invalid(format!("{name:?} is not the name of a file in /acl")));
        }
    }
    Ok(())
}
