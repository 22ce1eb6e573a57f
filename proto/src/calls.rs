//! Any call of the API as one value, so that it can be batched, routed and counted.

use std::time::Duration;

pub use crate::v1::{answer::Reply, call::Request};
use crate::{
    Failure,
    limits::{
        ACQUIRE_HOLD, CALL_HOLD, MAX_FILE_BYTES, MAX_NAME_BYTES, MAX_TRANSACT_CALL_BYTES,
        MAX_TRANSACTION_STEPS,
    },
    v1::{self, Context},
};

/// How a call ended. A failure is always the `Err`, so the `Ok` never holds [`Reply::Failure`].
pub type Outcome = Result<Reply, Failure>;

/// The largest request of any method but KeepAlive and Transact, which have limits of their own.
const MAX_CALL_BYTES: usize = 2 * MAX_FILE_BYTES;

/// Defines [`METHODS`] and [`Request::method`] from one list, so that the two agree.
macro_rules! methods {
    ($($variant:ident $name:literal,)*) => {
        /// The name of each method, as it appears in the labels of metrics.
        pub const METHODS: &[&str] = &[$($name),*];

        enum Method { $($variant),* }

        impl Request {
            /// The index of this call's method in [`METHODS`].
            pub fn method(&self) -> usize {
                match self { $(Self::$variant(_) => Method::$variant as usize),* }
            }
        }
    };
}

methods! {
    KeepAlive "KeepAlive",
    GetContentsAndStat "GetContentsAndStat",
    GetStat "GetStat",
    ReadDir "ReadDir",
    CheckSequencer "CheckSequencer",
    Open "Open",
    Close "Close",
    SetContents "SetContents",
    MakeDirectory "MakeDirectory",
    Delete "Delete",
    Transact "Transact",
    CreateSequential "CreateSequential",
    SetAcl "SetACL",
    Acquire "Acquire",
    TryAcquire "TryAcquire",
    Release "Release",
    EndSession "EndSession",
    Attach "Attach",
    ChangeBody "ChangeBody",
    GetCell "GetCell",
    AwaitMaster "AwaitMaster",
    Inspect "Inspect",
    Evict "Evict",
}

impl Request {
    /// Refuses a call that is too large for any server to take. The caller checks this as well as
    /// the server, because many calls share a message, and a server of an older release ends the
    /// whole stream when a message is too large.
    pub fn check_size(&self) -> Result<(), Failure> {
        match self {
            Self::KeepAlive(call) => call.check_lists(),
            Self::ReadDir(read) if read.after.len() > MAX_NAME_BYTES => {
                Err(Failure::invalid("a page starts after a name, which has at most 255 bytes"))
            }
            Self::Transact(call) if call.steps.len() > MAX_TRANSACTION_STEPS => {
                Err(Failure::invalid("a transaction has at most 10,000 steps"))
            }
            Self::Transact(_) => match self.encoded_len() {
                ..=MAX_TRANSACT_CALL_BYTES => Ok(()),
                length => Err(too_large(length)),
            },
            _ => match self.encoded_len() {
                ..=MAX_CALL_BYTES => Ok(()),
                length => Err(too_large(length)),
            },
        }
    }

    /// About how much memory the request takes. A step takes far more there than in a message.
    pub fn memory_bytes(&self) -> usize {
        let steps = if let Self::Transact(call) = self { call.steps.len() } else { 0 };
        self.encoded_len() + steps * size_of::<v1::Step>()
    }

    /// The longest that a working grantor keeps the call without an answer. A KeepAlive and an
    /// `AwaitMaster` have holds of their own.
    pub fn longest_hold(&self) -> Duration {
        if matches!(self, Self::Acquire(_)) { ACQUIRE_HOLD } else { CALL_HOLD }
    }

    /// Whether the call only reads, and so is safe to send again however it has ended.
    pub fn is_read(&self) -> bool {
        matches!(
            self,
            Self::GetContentsAndStat(_)
                | Self::GetStat(_)
                | Self::ReadDir(_)
                | Self::CheckSequencer(_)
                | Self::GetCell(_)
                | Self::AwaitMaster(_)
                | Self::Inspect(_)
        )
    }

    /// Whether the call is a change whose path names a directory, and which alters that directory's
    /// children. The partition of the directory's body serves such a call.
    pub fn changes_children(&self) -> bool {
        matches!(self, Self::Transact(_) | Self::CreateSequential(_))
    }

    /// Returns the path and the context, if this call changes a node. A change that has no context
    /// is given an empty one.
    pub fn as_change(&mut self) -> Option<(&mut String, &mut Context)> {
        let (path, context) = match self {
            Self::Open(request) => (&mut request.path, &mut request.context),
            Self::Close(request) => (&mut request.path, &mut request.context),
            Self::SetContents(request) => (&mut request.path, &mut request.context),
            Self::MakeDirectory(request) => (&mut request.path, &mut request.context),
            Self::Delete(request) => (&mut request.path, &mut request.context),
            Self::Transact(request) => (&mut request.path, &mut request.context),
            Self::CreateSequential(request) => (&mut request.path, &mut request.context),
            Self::SetAcl(request) => (&mut request.path, &mut request.context),
            Self::Acquire(request) | Self::TryAcquire(request) => {
                (&mut request.path, &mut request.context)
            }
            Self::Release(request) => (&mut request.path, &mut request.context),
            _ => return None,
        };
        Some((path, context.get_or_insert_default()))
    }
}

/// The failure for a call that is refused because it has `length` bytes.
pub fn too_large(length: usize) -> Failure {
    Failure::invalid(format!(
        "a call has at most 512 KiB, or 3.75 MiB if it is a transaction, and this one has {length} \
         bytes: a file holds at most 256 KiB, a path 1,024 bytes, and a name or an ACL name 255"
    ))
}

impl Reply {
    /// Turns [`Reply::Failure`] into an `Err`, and any other reply into an `Ok`.
    pub fn into_outcome(self) -> Outcome {
        match self {
            Self::Failure(failure) => Err(failure),
            reply => Ok(reply),
        }
    }
}

/// A message that can be taken out of a [`Reply`], by a caller that knows which kind its call
/// returns.
pub trait FromReply: Sized {
    /// Takes the message out of `reply`, or fails if the peer sent another kind.
    fn from_reply(reply: Reply) -> Result<Self, Failure>;
}

macro_rules! expected {
    ($($variant:ident $message:ident,)*) => {$(
        impl FromReply for v1::$message {
            fn from_reply(reply: Reply) -> Result<Self, Failure> {
                match reply {
                    Reply::$variant(message) => Ok(message),
                    _ => Err(Failure::interrupted(concat!("the peer sent no ", stringify!($message)))),
                }
            }
        }
    )*};
}

expected! {
    KeepAlive KeepAliveReply,
    Read ReadReply,
    ReadDir ReadDirReply,
    Change ChangeReply,
    Done Done,
    Cell GetCellReply,
    Master AwaitMasterReply,
    Check CheckSequencerReply,
    Inspect InspectReply,
    Attach AttachReply,
}

impl FromReply for Reply {
    fn from_reply(reply: Reply) -> Result<Self, Failure> {
        Ok(reply)
    }
}
