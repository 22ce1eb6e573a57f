//! Feature levels, which let a cell's servers be upgraded one at a time.

use std::fmt;

/// Names what a log entry may hold, and what applying one does.
///
/// A program has every level up to [`Level::CURRENT`]. A cell's level is in its map, and rises only
/// once every server has the new one. No master logs anything above it, so the replicas agree even
/// while they run different programs. A data directory's format is the level that it requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(u32);

impl Level {
    /// The level that every program has.
    pub const FIRST: Self = Self(1);
    /// The highest level that this program has.
    pub const CURRENT: Self = Self(2);

    /// The level with this number. A message that leaves its level out means the first.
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
