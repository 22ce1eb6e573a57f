//! The count of what a power cut took away, by which a test can tell that its cuts had an effect.

use serde::Serialize;

/// How much a power cut took away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Losses {
    /// The number of sectors that have lost at least one write.
    pub sectors: u64,
    /// The number of files that have gone back to an earlier length.
    pub lengths: u64,
    /// The number of names whose creation, replacement or deletion was undone.
    pub names: u64,
}
