//! The calling side of the admin service: forming a cell, changing its servers, exporting its
//! records and asking for its status.
//!
//! This crate is a part of Rimlock and may change with any release: programs use `rimlock-client`.

mod call;
mod describe;
mod export;
mod init;
mod members;
mod status;
mod survey;

pub use call::require_level;
pub use export::Export;
pub use init::{Seeds, init, restore};
pub use members::{MemberChange, change_members};
pub use survey::{Survey, status, survey};
