//! What a master checks of a change against the ACL files, before it logs the change.

use rimlock_partition_map::Path;
use rimlock_proto::{Failure, Request, acl_file};
use rimlock_server::{ACL_DIRECTORY, Access, Caller, denied};
use rimlock_transport::Backoff;

use crate::{
    acl_reader::AclReader,
    log::Admit,
    partition::Partition,
    reign::Clearance,
    state::{Candidates, RequiredRight},
};

/// The checks that one change needs.
pub(crate) struct AclChecks {
    path: String,
    wish: RequiredRight,
    /// The caller, unless it passes every ACL.
    principal: Option<String>,
    /// The ACL names that the change gives to its node.
    names: Vec<String>,
    /// What is wrong with the contents, if they are an ACL file's.
    bad_contents: Option<Failure>,
}

impl AclChecks {
    /// None if `request` needs no check.
    pub fn of(caller: &Caller, request: &Request) -> Option<Self> {
        let wish = RequiredRight::of_request(request);
        let (path, acl, contents) = match request {
            Request::SetContents(write) => (&write.path, None, Some(&write.contents)),
            Request::Open(open) if wish.may_create() => {
                (&open.path, open.acl.as_ref(), Some(&open.contents))
            }
            Request::Open(open) => (&open.path, None, None),
            Request::MakeDirectory(make) => (&make.path, make.acl.as_ref(), None),
            Request::SetAcl(set) => (&set.path, set.acl.as_ref(), None),
            Request::Delete(delete) => (&delete.path, None, None),
            Request::Acquire(ask) | Request::TryAcquire(ask) => (&ask.path, None, None),
            _ => return None,
        };
        let given = acl.into_iter().flat_map(|acl| [&acl.read, &acl.write, &acl.change]).flatten();
        // An empty name needs no file, and a malformed one is refused with the rest of the request.
        let mut names = Vec::from_iter(given.filter(|name| Path::of_acl(name).is_some()).cloned());
        names.dedup();
        let bad_contents = contents.and_then(|contents| check_contents(path, contents).err());
        let principal = caller.checked_writer().map(str::to_owned);
        let is_needed = principal.is_some() || !names.is_empty() || bad_contents.is_some();
        is_needed.then(|| Self { path: path.clone(), wish, principal, names, bad_contents })
    }

    /// A refusal is a clearance and not an error, because it must be logged: an earlier attempt at
    /// the same change may have been allowed.
    pub async fn run(self, partition: &Partition) -> Result<Clearance, Failure> {
        let access = partition.access();
        let path = Path::parse(&self.path)?;
        let mut clearance = Clearance::Unchecked;
        if let Some(principal) = self.principal {
            let required = partition.acls_for(&path, self.wish);
            for name in &required.names {
                if !access.allows(&principal, name).await? {
                    let refusal = denied(&principal, self.wish.verb(), path.as_str(), name);
                    return Ok(Clearance::Refused(refusal));
                }
            }
            clearance = Clearance::Passed { acl: required.passed_acl, principal };
        }
        if let Some(refusal) = self.bad_contents {
            return Ok(Clearance::Refused(refusal));
        }
        for name in &self.names {
            let names_itself =
                matches!(self.wish, RequiredRight::Read(_) | RequiredRight::Write(_))
                    && Path::of_acl(name).as_ref() == Some(&path);
            if !names_itself && !access.exists(name).await? {
                return Ok(Clearance::Refused(Failure::invalid(format!(
                    "there is no ACL file {ACL_DIRECTORY}/{name}: write it before giving its name \
                     to {path}"
                ))));
            }
        }
        Ok(clearance)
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

fn check_contents(path: &str, contents: &[u8]) -> Result<(), Failure> {
    // Most writes are spared the parsing of their path.
    if !path.contains(ACL_DIRECTORY) {
        return Ok(());
    }
    match Path::parse(path) {
        Ok(path) if path.split().0 == ACL_DIRECTORY => acl_file::check(path.as_str(), contents),
        _ => Ok(()),
    }
}
