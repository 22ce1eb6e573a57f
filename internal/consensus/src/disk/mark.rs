//! The file `mark`, which tells lost data from a torn tail that was never acknowledged.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use prost::Message;

use super::directory::{checksum, read, writable};
use crate::pb;

const MARK_BYTES: u64 = 32;

/// The numbers of the database's last commit and the ledger's last frame, kept outside both.
pub(super) struct Mark(File);

impl Mark {
    /// Returns the commit and the frame up to which everything is known to be on the disk.
    pub fn read(directory: &Path) -> io::Result<pb::Mark> {
        read(&directory.join("mark"))?
            .and_then(|bytes| pb::Mark::decode_length_delimited(&*bytes).ok())
            .filter(|mark| mark.checksum == checksum(mark.commit).wrapping_add(mark.frame))
            .ok_or_else(|| io::Error::other("the file `mark` is missing or fails its checksum"))
    }

    /// Opens or makes the file, sets it and syncs it.
    pub fn open_at(directory: &Path, commit: u64, frame: u64) -> io::Result<Self> {
        let file = writable(&directory.join("mark"))?;
        // The full length comes first, or a power cut could keep a longer mark and the old length.
        file.set_len(MARK_BYTES)?;
        file.sync_all()?;
        let mut mark = Self(file);
        mark.set(commit, frame)?;
        mark.sync()?;
        Ok(mark)
    }

    /// Does not sync: after a power cut the mark may be too low, but is never too high.
    pub fn set(&mut self, commit: u64, frame: u64) -> io::Result<()> {
        let mark = pb::Mark { commit, frame, checksum: checksum(commit).wrapping_add(frame) };
        self.0.write_all_at(&mark.encode_length_delimited_to_vec(), 0)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}
