//! What a master checks of a change against the ACL files, before it logs the change.

use std::collections::BTreeSet;

use rimlock_partition_map::Path;
use rimlock_proto::{Failure, Request, acl_file};
use rimlock_server::{ACL_DIRECTORY, Access, Caller, denied};
use rimlock_transport::Backoff;

use crate::{
    acl_reader::AclReader,
    log::{Admit, change::Op},
    reign::Authorization,
    state::{Candidates, RequiredAcls, RequiredRight, Target},
};

/// The checks that one change needs.
pub(crate) struct AclChecks {
    path: String,
    op: Op,
    /// The caller, unless that caller passes every ACL.
    principal: Option<String>,
    /// The ACL names that the change gives to its node.
    names: Vec<String>,
}

impl AclChecks {
    /// Returns the checks for `request`, or `None` if it needs none.
    pub fn of(caller: &Caller, request: &Request) -> Option<Self> {
        let (path, acl) = match request {
            Request::SetContents(write) => (&write.path, None),
            Request::Open(open) => {
                let may_create = RequiredRight::Write(open.create()).may_create();
                (&open.path, open.acl.as_ref().filter(|_| may_create))
            }
            Request::MakeDirectory(make) => (&make.path, make.acl.as_ref()),
            Request::SetAcl(set) => (&set.path, set.acl.as_ref()),
            Request::Delete(delete) => (&delete.path, None),
            Request::Transact(transaction) => (&transaction.path, None),
            Request::CreateSequential(create) => (&create.path, None),
            Request::Acquire(ask) | Request::TryAcquire(ask) => (&ask.path, None),
            // A session may always give up what it has.
            Request::Close(_) | Request::Release(_) => return None,
            // The other calls are listed so that a new change cannot skip its ACL unnoticed.
            Request::KeepAlive(_)
            | Request::GetContentsAndStat(_)
            | Request::GetStat(_)
            | Request::ReadDir(_)
            | Request::CheckSequencer(_)
            | Request::EndSession(_)
            | Request::Attach(_)
            | Request::ChangeBody(_)
            | Request::GetCell(_)
            | Request::AwaitMaster(_)
            | Request::Inspect(_)
            | Request::Evict(_) => return None,
        };
        let given = acl.into_iter().flat_map(|acl| [&acl.read, &acl.write, &acl.change]).flatten();
        // An empty name needs no file, and a malformed one is refused with the rest of the request.
        let mut names = Vec::from_iter(given.filter(|name| Path::of_acl(name).is_some()).cloned());
        names.dedup();
        let principal = caller.checked_writer().map(str::to_owned);
        // Most changes are spared the parsing of their path.
        let may_write_acl_file = path.contains(ACL_DIRECTORY);
        if principal.is_none() && names.is_empty() && !may_write_acl_file {
            return None;
        }
        let op = Op::of(request).expect("each of the calls above is a change");
        Some(Self { path: path.clone(), op, principal, names })
    }

    /// Makes the checks. `acls_for` says which ACLs the change must pass, as the state stands.
    ///
    /// A refusal is returned as an [`Authorization`] and not as an error, because it must be logged:
    /// an earlier attempt at the same change may have been allowed.
    pub async fn run(
        self,
        access: &Access<AclReader>,
        acls_for: impl Fn(&Path, RequiredRight) -> RequiredAcls,
    ) -> Result<Authorization, Failure> {
        let path = Path::parse(&self.path)?;
        let Ok(targets) = Target::all_of(&self.op, &path) else {
            // The reign refuses a malformed change, and says what is wrong with it.
            return Ok(Authorization::Passed { acls: BTreeSet::new(), principal: String::new() });
        };
        let refuse = |refusal: Failure, step| {
            let is_transaction = matches!(self.op, Op::Transact(_));
            Ok(Authorization::Refused(if is_transaction { refusal.at_step(step) } else { refusal }))
        };
        let mut authorization = Authorization::Unchecked;
        if let Some(principal) = &self.principal {
            let mut allowing = BTreeSet::new();
            let mut acls = BTreeSet::new();
            for (step, Target { path, right }) in targets.iter().enumerate() {
                let required = acls_for(path, *right);
                for name in required.names {
                    if !allowing.contains(&name) && !access.allows(principal, &name).await? {
                        return refuse(denied(principal, right.verb(), path.as_str(), &name), step);
                    }
                    allowing.insert(name);
                }
                acls.insert(required.passed_acl);
            }
            authorization = Authorization::Passed { acls, principal: principal.clone() };
        }
        for (step, target) in targets.iter().enumerate() {
            if target.path.split().0 == ACL_DIRECTORY
                && let Some(contents) = self.contents_for(step, target)
                && let Err(refusal) = acl_file::check(target.path.as_str(), contents)
            {
                return refuse(refusal, step);
            }
        }
        for name in &self.names {
            // A new ACL file may be given its own name, although the file does not exist yet.
            let names_itself =
                !matches!(self.op, Op::SetAcl(_)) && Path::of_acl(name).as_ref() == Some(&path);
            if !names_itself && !access.exists(name).await? {
                return Ok(Authorization::Refused(Failure::invalid(format!(
                    "there is no ACL file {ACL_DIRECTORY}/{name}: write it before giving its name \
                     to {path}"
                ))));
            }
        }
        Ok(authorization)
    }

    /// What the change may write to `target`, which has this index among its targets.
    fn contents_for(&self, index: usize, target: &Target) -> Option<&[u8]> {
        match &self.op {
            Op::SetContents(write) => Some(&write.contents),
            Op::Open(open) if target.right.may_create() => Some(&open.contents),
            Op::Transact(transaction) => Some(&transaction.steps[index].contents),
            Op::CreateSequential(create) => Some(&create.contents),
            _ => None,
        }
    }
}

/// Looks up the waiters for the lock on `path` in its ACL file, for as long as that takes.
pub(crate) async fn check_waiters(
    access: &Access<AclReader>,
    path: &Path,
    Candidates { acl, waiters }: Candidates,
) -> Admit {
    let env = access.carrier().router().env();
    let mut backoff = Backoff::default();
    let mut admit = Admit { path: path.to_string(), acl, ..Admit::default() };
    for (place, principal) in waiters {
        loop {
            match access.allows(&principal, &admit.acl).await {
                Ok(true) => break admit.allowed.push(place),
                Ok(false) => break admit.refused.push(place),
                Err(_) => env.clock.sleep(backoff.next(env)).await,
            }
        }
    }
    admit
}
