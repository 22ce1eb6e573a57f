//! A partition's replicated state: its nodes, locks, sessions and roster.
//!
//! Every replica must come to the same [`State`] from the same log, even while the replicas run
//! different releases. So applying an entry reads no clock, does no I/O, and never depends on the
//! order of a hash map. A change to what an entry does needs a new feature level.
//!
//! [`State::apply`] runs an entry's commands, and returns an [`Applied`] for each. What a master
//! must do besides, such as sending events, is left as [`Effect`]s. The records that the entry has
//! altered are noted for the next checkpoint.
//!
//! - **The data.** `data` has `State`, whose parts are in `meta`, `node`, `lock`, `handle`,
//!   `session_table` and `roster`. `invariants` lists what is always true of them, and checks it.
//! - **An entry.** `levels` checks that this program understands it, `apply` runs its commands, and
//!   `outputs` has what comes of them.
//! - **A client's change.** `answers` recognises a retry, `validate` makes every check with the
//!   help of `checks` and `rights`, and `carry_out` alters the state. `children` validates
//!   transactions and sequential names. `stamps` says when a node was changed, and by whom.
//! - **The rules** that commands share are in `locking`, `deleted_holds`, `waiter_checks`,
//!   `intents` for directories, and `sessions` for sessions and carriers.
//! - **Checkpoints.** `dirty` notes what to write, `records` writes it and `load` reads it.
//!   `backup` starts a state from a backup.
//!
//! The scripts in `master/testdata/state/` show the rules by example.

mod answers;
mod apply;
mod backup;
mod carry_out;
mod checks;
mod children;
mod data;
mod deleted_holds;
mod dirty;
mod handle;
mod intents;
mod invariants;
mod levels;
mod load;
mod lock;
mod locking;
mod meta;
mod node;
mod outputs;
mod records;
mod rights;
mod roster;
#[cfg(test)]
mod scripts;
mod session_table;
mod sessions;
mod stamps;
mod validate;
mod waiter_checks;

pub(crate) use backup::SavedNode;
pub(crate) use data::State;
pub(crate) use handle::{DeletedHold, HandleRef};
pub(crate) use invariants::GENERATION_LIMIT;
pub(crate) use meta::LeaseLimit;
pub(crate) use node::{IntentKind, Node};
pub(crate) use outputs::{Applied, ChangeScope, Effect, EndedSession, FollowUp};
pub(crate) use rights::{RequiredAcls, RequiredRight, Target};
pub(crate) use roster::{CacheScope, RosterEntry};
pub(crate) use session_table::Session;
pub(crate) use waiter_checks::Candidates;
