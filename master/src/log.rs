//! The messages of the log, the checkpoint and the backup file, generated from `master/proto/`.
//!
//! Protobuf writes "none" as zero or as an empty string. The methods here read such fields as an
//! `Option`, so that no other code has to know.

#[allow(clippy::all)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/rimlock.log.rs"));
}

use change::Op;
pub(crate) use generated::*;
use rimlock_proto::{
    HandleId, JoinNumber, Request,
    v1::{
        AcquireRequest, CloseRequest, CreateSequentialRequest, DeleteRequest, MakeDirectoryRequest,
        OpenRequest, ReleaseRequest, SetAclRequest, SetContentsRequest, TransactRequest,
    },
};

/// Reads a number for which 0 stands for none.
pub(crate) fn nonzero(number: u64) -> Option<u64> {
    (number != 0).then_some(number)
}

fn nonempty(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}

impl Change {
    /// The handle through which the change is made.
    pub fn handle(&self) -> Option<HandleId> {
        nonzero(self.handle).map(HandleId)
    }

    /// The instance that the node must be.
    pub fn instance(&self) -> Option<u64> {
        nonzero(self.instance)
    }

    /// The text of the sequencer that must still be valid.
    pub fn sequencer(&self) -> Option<&str> {
        nonempty(&self.sequencer)
    }

    /// The caller of an `Acquire`, unless that caller passes every ACL.
    pub fn principal(&self) -> Option<&str> {
        nonempty(&self.principal)
    }

    /// Whether the master has found the caller in the ACL called `name`, or need not have.
    pub fn has_passed(&self, name: &str) -> bool {
        let Some(first) = &self.passed_acl else { return true };
        first == name || self.more_passed_acls.binary_search_by(|it| (**it).cmp(name)).is_ok()
    }
}

impl Attach {
    /// The session's join number, or `None` if the command asks for one.
    pub fn join(&self) -> Option<JoinNumber> {
        nonzero(self.join).map(JoinNumber)
    }
}

impl MayCache {
    /// The directory to add, or `None` if the carrier has given up all of its cache.
    pub fn directory(&self) -> Option<&str> {
        nonempty(&self.directory)
    }
}

impl Op {
    /// What the log holds of `request`, if that is a change. The path is left out because
    /// [`Change`] has it, and the context because it has the session's secret.
    pub fn of(request: &Request) -> Option<Self> {
        let path = String::new();
        let context = None;
        Some(match request {
            Request::SetContents(write) => {
                let contents = write.contents.clone();
                Self::SetContents(SetContentsRequest { path, context, contents, ..*write })
            }
            Request::Open(open) => {
                let contents = open.contents.clone();
                Self::Open(OpenRequest { path, context, contents, acl: open.acl.clone(), ..*open })
            }
            Request::MakeDirectory(make) => {
                Self::MakeDirectory(MakeDirectoryRequest { path, context, acl: make.acl.clone() })
            }
            Request::SetAcl(set) => {
                Self::SetAcl(SetAclRequest { path, context, acl: set.acl.clone() })
            }
            Request::Transact(transaction) => {
                Self::Transact(TransactRequest { path, context, steps: transaction.steps.clone() })
            }
            Request::CreateSequential(create) => Self::CreateSequential(CreateSequentialRequest {
                path,
                context,
                prefix: create.prefix.clone(),
                contents: create.contents.clone(),
                ..*create
            }),
            Request::Delete(delete) => Self::Delete(DeleteRequest { path, context, ..*delete }),
            Request::Acquire(ask) => Self::Acquire(AcquireRequest { path, context, ..*ask }),
            Request::TryAcquire(ask) => Self::TryAcquire(AcquireRequest { path, context, ..*ask }),
            Request::Close(_) => Self::Close(CloseRequest { path, context }),
            Request::Release(_) => Self::Release(ReleaseRequest { path, context }),
            _ => return None,
        })
    }
}
