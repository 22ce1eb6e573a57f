//! The gRPC services of a server: `Raft` for the other servers, and `Admin` for administrators.

mod admin;
mod export;
mod founding;
mod raft;

pub(crate) use admin::AdminService;
pub(crate) use raft::RaftService;
