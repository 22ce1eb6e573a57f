//! The history of a run: a record of every call, with its times and its outcome, for the checker.
//!
//! Each process makes its calls through a [`Caller`], which records them in that process's
//! [`Journal`]. After the run the coordinator merges the journals into `history.jsonl`.

mod call;
mod caller;
mod directories;
mod file;
mod journal;

pub use call::{ABSENT, Call, Kind, Outcome};
pub use caller::{Caller, creation_time};
pub use directories::ACCOUNTS;
pub use file::{append, read};
pub use journal::{Journal, merge_journals};
