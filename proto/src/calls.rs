//! Any call of the API as one value, so that it can be batched, routed and counted.

pub use crate::v1::{answer::Reply, call::Request};
use crate::{
    Failure,
    limits::MAX_FILE_BYTES,
    v1::{self, Context},
};

/// How a call ended. The reply is never [`Reply::Failure`].
pub type Outcome = Result<Reply, Failure>;

/// The largest call but a KeepAlive.
const MAX_CALL_BYTES: usize = 2 * MAX_FILE_BYTES;
const MAX_NAME_BYTES: usize = 255;

macro_rules! methods {
    ($($variant:ident $name:literal,)*) => {
        /// The name of each method, as in metrics.
        pub const METHODS: &[&str] = &[$($name),*];

        enum Method { $($variant),* }

        impl Request {
            /// This call's place in [`METHODS`].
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
    /// Refuses a call that no server would take. Both ends check this, since calls share messages
    /// and an older server ends the whole stream when one is too large.
    pub fn check_size(&self) -> Result<(), Failure> {
        match self {
            Self::KeepAlive(_) => Ok(()),
            Self::ReadDir(read) if read.after.len() > MAX_NAME_BYTES => {
                Err(Failure::invalid("a page starts after a name, which has at most 255 bytes"))
            }
            _ => match self.encoded_len() {
                ..=MAX_CALL_BYTES => Ok(()),
                length => Err(too_large(length)),
            },
        }
    }

    /// Whether it only reads, so that it has done nothing however it ends.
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

    /// The path and the context, if this call changes a node.
    pub fn as_change(&mut self) -> Option<(&mut String, &mut Context)> {
        let (path, context) = match self {
            Self::Open(request) => (&mut request.path, &mut request.context),
            Self::Close(request) => (&mut request.path, &mut request.context),
            Self::SetContents(request) => (&mut request.path, &mut request.context),
            Self::MakeDirectory(request) => (&mut request.path, &mut request.context),
            Self::Delete(request) => (&mut request.path, &mut request.context),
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

/// The answer to a call of `length` bytes.
/// The refusal of a call of `bytes`.
pub fn too_large(length: usize) -> Failure {
    Failure::invalid(format!(
        "a call has at most 512 KiB, and this one has {length} bytes: a file holds at most \
         256 KiB, a path 1,024 bytes, and a name or an ACL name 255"
    ))
}

impl Reply {
    /// Parts a failure from the replies proper.
    pub fn into_outcome(self) -> Outcome {
        match self {
            Self::Failure(failure) => Err(failure),
            reply => Ok(reply),
        }
    }
}

/// A reply message that a caller can expect.
pub trait Expected: Sized {
    /// Takes the message out of `reply`, or fails if the peer sent another kind.
    fn from_reply(reply: Reply) -> Result<Self, Failure>;
}

macro_rules! expected {
    ($($variant:ident $message:ident,)*) => {$(
        impl Expected for v1::$message {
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

impl Expected for Reply {
    fn from_reply(reply: Reply) -> Result<Self, Failure> {
        Ok(reply)
    }
}
