//! Rolls the contents and lengths of files back, from the undo logs that `recorder.c` writes.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    io,
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
};

use bytes::Buf;
use rand::{RngExt, rngs::StdRng};

use crate::losses::Losses;

const SECTOR_BYTES: u64 = 512;
/// The size of `struct header` in `recorder.c`.
const HEADER_BYTES: usize = 16;
// The kinds of entry in an undo log. They must match `enum kind` in `recorder.c`.
const CHANGE: u64 = 0;
const SYNC: u64 = 1;
const FAILED_SYNC: u64 = 2;

/// A write or a truncation.
#[derive(Clone)]
struct Change<'a> {
    range: Range<u64>,
    /// The bytes that the start of the range held before the change. The rest of it held zeros.
    old_bytes: &'a [u8],
}

impl Change<'_> {
    fn sectors(&self) -> Range<u64> {
        if self.range.is_empty() {
            return 0..0;
        }
        self.range.start / SECTOR_BYTES..self.range.end.div_ceil(SECTOR_BYTES)
    }

    /// Writes the old bytes back into the part of this change that lies in `sector`.
    fn undo_in_sector(&self, file: &File, sector: u64) -> io::Result<()> {
        let start = self.range.start.max(sector * SECTOR_BYTES);
        let end = self.range.end.min((sector + 1) * SECTOR_BYTES);
        let saved = self.old_bytes.get((start - self.range.start) as usize..).unwrap_or_default();
        let mut bytes = saved[..saved.len().min(SECTOR_BYTES as usize)].to_vec();
        bytes.resize((end - start) as usize, 0);
        file.write_all_at(&bytes, start)
    }
}

/// The changes to one file that may not have reached the disk.
#[derive(Default)]
struct Unsynced<'a> {
    /// The changes to each sector, oldest first.
    sectors: BTreeMap<u64, Vec<Change<'a>>>,
    /// The file's length before each change, oldest first.
    lengths: Vec<u64>,
}

impl<'a> Unsynced<'a> {
    /// Replays an undo log. The fields of an entry are those of `struct entry` in `recorder.c`.
    fn read(log: &'a [u8]) -> io::Result<Self> {
        let cut_short = || io::Error::other("an undo log is cut short");
        let mut unsynced = Self::default();
        // A log that has no header yet has no entries either.
        let Some((mut header, rest)) = log.split_at_checked(HEADER_BYTES) else {
            return Ok(unsynced);
        };
        let mut entries = rest.get(..header.get_u64_ne() as usize).ok_or_else(cut_short)?;
        // The sectors that the next sync would write.
        let mut dirty = BTreeSet::new();
        while !entries.is_empty() {
            let kind = entries.try_get_u64_ne()?;
            let offset = entries.try_get_u64_ne()?;
            let count = entries.try_get_u64_ne()?;
            let old_length = entries.try_get_u64_ne()?;
            let saved = entries.try_get_u64_ne()?;
            let old_bytes = entries.split_off(..saved as usize).ok_or_else(cut_short)?;
            match kind {
                CHANGE => {
                    let change = Change { range: offset..offset + count, old_bytes };
                    for sector in change.sectors() {
                        unsynced.sectors.entry(sector).or_default().push(change.clone());
                        dirty.insert(sector);
                    }
                    unsynced.lengths.push(old_length);
                }
                SYNC => {
                    for sector in std::mem::take(&mut dirty) {
                        unsynced.sectors.remove(&sector);
                    }
                    unsynced.lengths.clear();
                }
                // Linux marks the pages clean though it has not written them, so no later sync
                // will.
                FAILED_SYNC => dirty.clear(),
                _ => return Err(io::Error::other("an undo log has an unknown entry")),
            }
        }
        Ok(unsynced)
    }
}

/// What a cut does to one file. The choice is made for the file as a whole, because a random choice
/// for each sector would hardly ever keep a large write whole, or nearly whole.
#[derive(Clone, Copy)]
enum Outcome {
    KeepAll,
    LoseAll,
    /// Of the changed sectors in order, the one at this position lacks its writes.
    LoseOne(usize),
    /// Of the changed sectors in order, those from this position on lack their writes.
    LoseFrom(usize),
    /// Each sector keeps a random number of its writes.
    Scatter,
}

impl Outcome {
    fn choose(sectors: usize, rng: &mut StdRng) -> Self {
        let position = rng.random_range(0..sectors.max(1));
        match rng.random_range(0..6) {
            0 => Self::KeepAll,
            1 => Self::LoseAll,
            // A single lost sector is the hardest damage to notice, so it is twice as likely.
            2 | 3 => Self::LoseOne(position),
            4 => Self::LoseFrom(position),
            _ => Self::Scatter,
        }
    }

    /// Chooses how many of the `changes` to the sector at `position` reached the disk.
    fn changes_kept(self, position: usize, changes: usize, rng: &mut StdRng) -> usize {
        match self {
            Self::LoseAll => 0,
            Self::LoseOne(lost) if position == lost => rng.random_range(0..changes),
            Self::LoseFrom(first) if position >= first => 0,
            Self::Scatter => rng.random_range(0..=changes),
            Self::KeepAll | Self::LoseOne(_) | Self::LoseFrom(_) => changes,
        }
    }

    /// Chooses which of the file's `lengths` reached the disk. The last of them is its present
    /// length.
    fn length_kept(self, lengths: &[u64], rng: &mut StdRng) -> u64 {
        match self {
            Self::LoseAll => lengths[0],
            Self::KeepAll | Self::LoseOne(_) => lengths[lengths.len() - 1],
            Self::LoseFrom(_) | Self::Scatter => lengths[rng.random_range(0..lengths.len())],
        }
    }
}

/// Rolls back every file that has an undo log, and adds what was lost to `losses`.
pub(crate) fn roll_back(record: &Path, rng: &mut StdRng, losses: &mut Losses) -> io::Result<()> {
    let logs = fs::read_dir(record.join("undo"))?.map(|entry| Ok(entry?.file_name()));
    // The logs are sorted, so that the random choices do not depend on the order of the listing.
    for inode in logs.collect::<io::Result<BTreeSet<_>>>()? {
        let log = fs::read(record.join("undo").join(&inode))?;
        let file = File::options().write(true).open(record.join("files").join(&inode))?;
        roll_back_file(&file, Unsynced::read(&log)?, rng, losses)?;
    }
    Ok(())
}

fn roll_back_file(
    file: &File,
    mut unsynced: Unsynced,
    rng: &mut StdRng,
    losses: &mut Losses,
) -> io::Result<()> {
    let present_length = file.metadata()?.len();
    unsynced.lengths.push(present_length);
    let outcome = Outcome::choose(unsynced.sectors.len(), rng);
    for (position, (&sector, changes)) in unsynced.sectors.iter().enumerate() {
        let kept = outcome.changes_kept(position, changes.len(), rng);
        for change in changes[kept..].iter().rev() {
            change.undo_in_sector(file, sector)?;
        }
        losses.sectors += u64::from(kept < changes.len());
    }
    let length = outcome.length_kept(&unsynced.lengths, rng);
    losses.lengths += u64::from(length != present_length);
    file.set_len(length)
}
