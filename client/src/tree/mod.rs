//! Whole trees of files: loading them into a cell, saving them, following them and mirroring them.
//!
//! | To | Use |
//! |---|---|
//! | Load a local folder into the cell | [`Tree::from_folder`], then [`Push`] |
//! | Save a subtree in a local folder | [`Tree::read`], then [`Pull`] |
//! | Hear of every change in a subtree | [`TreeWatch`] |
//! | Keep a local folder equal to a subtree | [`Mirror`] |
//!
//! ```no_run
//! use rimlock_client::tree::{Push, PushOptions, Tree, TreeError};
//!
//! # async fn example(client: rimlock_client::Client) -> Result<(), TreeError> {
//! let tree = Tree::from_folder("checkout/config").await?;
//! let push = Push::plan(&client, &tree, "/config", PushOptions::new().delete(true)).await?;
//! println!("{} changes", push.differences().len());
//! push.apply(|_done, _total| {}).await?;
//! # Ok(()) }
//! ```
//!
//! Each directory is read as it was at one moment, and is written by a
//! [transaction](crate::Client::transact). A tree is spread over the cell's partitions, so nothing
//! orders the changes in one directory against those in another.
//!
//! A tree has only names and contents. It keeps no modes, owners, links or ACL names. Nothing here
//! reads, writes or deletes anything that is called `.git`, in a folder or in the cell.

mod change;
mod folder;
mod listing;
mod mirror;
mod mirrored_names;
mod outcome;
mod pull;
mod pull_plan;
mod push;
mod push_plan;
mod value;
mod watch;

pub use change::{TreeChange, TreeChangeKind};
pub use mirror::Mirror;
pub use outcome::{Action, Difference, Problem, TreeError};
pub use pull::Pull;
pub use push::{Push, PushOptions};
pub use value::Tree;
pub use watch::TreeWatch;
