//! What a master checks of a change against the ACL files, before it logs the change.

use rimlock_partition_map::Path;
use rimlock_proto::{Failure, Request, acl_file};
use rimlock_server::{ACL_DIRECTORY, Access, Caller, denied};
use rimlock_transport::Backoff;

use crate::{
    acl_reader::AclReader,
    log::Admit,
    reign::Authorization,
    state::{Candidates, RequiredAcls, RequiredRight},
};

/// The checks that one change needs.
pub(crate) struct AclChecks {
    path: String,
    right: RequiredRight,
    /// The caller, unless that caller passes every ACL.
    principal: Option<String>,
    /// The ACL names that the change gives to its node.
    names: Vec<String>,
    /// What is wrong with the contents, if they are an ACL file's.
    bad_contents: Option<Failure>,
}

impl AclChecks {
    /// Returns the checks for `request`, or `None` if it needs none.
    pub fn of(caller: &Caller, request: &Request) -> Option<Self> {
        let right = RequiredRight::of_request(request);
        let path = match request {
            Request::SetContents(write) => &write.path,
            Request::Open(open) => &open.path,
            Request::MakeDirectory(make) => &make.path,
            Request::SetAcl(set) => &set.path,
            Request::Delete(delete) => &delete.path,
            Request::Acquire(ask) | Request::TryAcquire(ask) => &ask.path,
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
        let acl = match request {
            Request::Open(open) if right.may_create() => open.acl.as_ref(),
            Request::MakeDirectory(make) => make.acl.as_ref(),
            Request::SetAcl(set) => set.acl.as_ref(),
            _ => None,
        };
        let contents = match request {
            Request::SetContents(write) => Some(&write.contents),
            Request::Open(open) if right.may_create() => Some(&open.contents),
            _ => None,
        };
        let given = acl.into_iter().flat_map(|acl| [&acl.read, &acl.write, &acl.change]).flatten();
        // An empty name needs no file, and a malformed one is refused with the rest of the request.
        let mut names = Vec::from_iter(given.filter(|name| Path::of_acl(name).is_some()).cloned());
        names.dedup();
        let bad_contents = contents.and_then(|contents| check_contents(path, contents).err());
        let principal = caller.checked_writer().map(str::to_owned);
        let is_needed = principal.is_some() || !names.is_empty() || bad_contents.is_some();
        is_needed.then(|| Self { path: path.clone(), right, principal, names, bad_contents })
    }

    /// Makes the checks. `acls_for` says which ACLs the change must pass, as the state stands.
    ///
    /// A refusal is returned as an [`Authorization`] and not as an error, because it must be logged:
    /// an earlier attempt at the same change may have been allowed.
    pub async fn run(
        self,
        access: &Access<AclReader>,
        acls_for: impl FnOnce(&Path, RequiredRight) -> RequiredAcls,
    ) -> Result<Authorization, Failure> {
        let path = Path::parse(&self.path)?;
        let mut authorization = Authorization::Unchecked;
        if let Some(principal) = self.principal {
            let required = acls_for(&path, self.right);
            for name in &required.names {
                if !access.allows(&principal, name).await? {
                    let refusal = denied(&principal, self.right.verb(), path.as_str(), name);
                    return Ok(Authorization::Refused(refusal));
                }
            }
            authorization = Authorization::Passed { acl: required.passed_acl, principal };
        }
        if let Some(refusal) = self.bad_contents {
            return Ok(Authorization::Refused(refusal));
        }
        for name in &self.names {
            // A new ACL file may be given its own name, although the file does not exist yet.
            let names_itself =
                matches!(self.right, RequiredRight::Read(_) | RequiredRight::Write(_))
                    && Path::of_acl(name).as_ref() == Some(&path);
            if !names_itself && !access.exists(name).await? {
                return Ok(Authorization::Refused(Failure::invalid(format!(
                    "there is no ACL file {ACL_DIRECTORY}/{name}: write it before giving its name \
                     to {path}"
                ))));
            }
        }
        Ok(authorization)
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

/// Refuses malformed contents for an ACL file.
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
