//! Feature levels, which let a cell's servers be upgraded one at a time.

use std::fmt;

/// A feature level, which fixes what a log entry may hold and what applying one does.
///
/// A release of Rimlock supports every level up to its [`Level::CURRENT`]. A cell's level is in its
/// map, and rises only once every server supports the new one. No master logs anything that needs
/// a higher level than the cell's, so the replicas agree even while they run different releases.
/// A data directory records the level that it requires, and that level is its format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(u32);

impl Level {
    /// The level that every release supports.
    pub const FIRST: Self = Self(1);
    /// The highest level that this release supports.
    pub const CURRENT: Self = Self(2);

    /// Returns the level with this number. 0, which is what a message with no level holds, gives
    /// [`Level::FIRST`].
    pub const fn new(number: u32) -> Self {
        if number == 0 { Self::FIRST } else { Self(number) }
    }

    /// The level's number, from 1 up.
    pub const fn number(self) -> u32 {
        self.0
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
