//! Saving a cell's namespace, and forming a cell from what was saved.
//!
//! `save` loads the state of each partition, and `tree` joins their nodes into one [`Backup`].
//! `file` writes and reads a backup, and `restore` deals its nodes out to the partitions of a new
//! cell, which may have another number of them.

mod contents;
mod file;
mod restore;
mod save;
mod tree;

pub use contents::Backup;
pub use file::BackupError;
