//! The file `mark`, which tells lost data from a torn tail that was never acknowledged.
//!
//! The database and the ledger each end at their first bad record, and cannot tell by themselves
//! whether more had been synced. So after each sync, and before anything is acknowledged, the
//! writer notes here how far both have got. A database or a ledger that ends before the mark has
//! lost data.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use prost::Message;

use super::{
    files::{checksum, open_writable, read_if_present},
    layout::MARK,
};
use crate::pb;

/// The fixed length of the file, which is enough for any mark.
const MARK_BYTES: u64 = 32;

/// How far the database and the ledger are known to be on the disk. Both count from 1, so the
/// default is the position of a new directory.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct SyncPosition {
    /// The number of the database's last commit.
    pub commit: u64,
    /// The number of the ledger's last frame.
    pub frame: u64,
}

impl SyncPosition {
    fn checksum(self) -> u64 {
        checksum(self.commit).wrapping_add(self.frame)
    }
}

/// The open file `mark`.
pub(super) struct Mark(File);

impl Mark {
    /// Returns the position that the mark in `directory` records.
    pub fn read(directory: &Path) -> io::Result<SyncPosition> {
        let damaged = || io::Error::other("the file `mark` is missing or fails its checksum");
        let bytes = read_if_present(&directory.join(MARK))?.ok_or_else(damaged)?;
        let stored = pb::Mark::decode_length_delimited(&*bytes).map_err(|_| damaged())?;
        let position = SyncPosition { commit: stored.commit, frame: stored.frame };
        if stored.checksum == position.checksum() { Ok(position) } else { Err(damaged()) }
    }

    /// Opens or makes the file, sets it to `position` and syncs it.
    pub fn open_at(directory: &Path, position: SyncPosition) -> io::Result<Self> {
        let file = open_writable(&directory.join(MARK))?;
        // The full length comes first, or a power cut could keep a longer mark and the old length.
        file.set_len(MARK_BYTES)?;
        file.sync_all()?;
        let mut mark = Self(file);
        mark.set(position)?;
        mark.sync()?;
        Ok(mark)
    }

    /// Writes `position` without a sync. After a power cut the mark may therefore be too low, but
    /// it is never too high.
    pub fn set(&mut self, position: SyncPosition) -> io::Result<()> {
        let SyncPosition { commit, frame } = position;
        let stored = pb::Mark { commit, frame, checksum: position.checksum() };
        self.0.write_all_at(&stored.encode_length_delimited_to_vec(), 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
