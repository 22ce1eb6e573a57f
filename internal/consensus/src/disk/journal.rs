//! Repairs fjall's newest journal after a crash, so that fjall can open it.
//!
//! fjall expects a crash to leave a prefix of what it wrote, but a power cut can keep any of the
//! unsynced sectors. fjall also takes whatever it reads to be on the disk, which is untrue after a
//! failed sync. So the journal is read here first, in the layout of fjall's format 3. Older
//! journals need no repair, because fjall syncs each journal before it begins the next.

use std::{
    fs::{self, File},
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    path::Path,
};

use bytes::Buf;
use xxhash_rust::xxh3::xxh3_64;

use super::{error::lost_commits, keys};

// A batch is a start record, items and an end record. Each record begins with its tag.
const START_TAG: u8 = 1;
const ITEM_TAG: u8 = 2;
const END_TAG: u8 = 3;
/// A start record has the tag, the number of items and a sequence number.
const START_BYTES: usize = 1 + 4 + 8;
/// An item's head has the tag, the kind, the compression, the keyspace, the key's length, and the
/// value's length before and after compression.
const ITEM_HEAD_BYTES: usize = 1 + 1 + 1 + 8 + 2 + 4 + 4;
/// An end record has the tag, the checksum of the items and the trailer.
const END_BYTES: usize = 1 + 8 + TRAILER.len();
const TRAILER: &[u8] = b"FJL\x03";
/// The kind of item that sets a key.
const INSERTION: u8 = 0;

/// Cuts off the journal's torn tail, and makes sure that the rest is on the disk. A journal that is
/// seen to have lost a synced commit is refused, and keeps its bytes as evidence.
pub(super) fn repair(database: &Path, marked_commit: u64) -> io::Result<()> {
    let Some(number) = newest_journal(database)? else { return Ok(()) };
    let path = database.join(format!("{number}.jnl"));
    let file = File::options().read(true).write(true).open(path)?;
    let mut reader = BufReader::new(&file);
    let mut end = 0;
    // Journal 0 starts after commit 0. A later journal does not say which commit came before its
    // first one.
    let mut last_commit = (number == 0).then_some(0);
    while let Some(batch) = JournalBatch::read(&mut reader)?
        && batch.is_intact
    {
        // After a failed sync, Linux keeps the pages in its cache but counts them as clean. Only
        // writing them again makes the next sync cover them. A batch with no commit number is a
        // sweep, which has no sync of its own and so is not covered by the mark.
        if batch.commit.is_none_or(|commit| commit > marked_commit) {
            file.write_all_at(&batch.bytes, end)?;
        }
        end += batch.bytes.len() as u64;
        last_commit = batch.commit.or(last_commit);
    }
    if let Some(last_commit) = last_commit {
        let synced_commit = marked_commit.max(last_synced_in_tail(&mut reader)?);
        if last_commit < synced_commit {
            return Err(lost_commits(last_commit, synced_commit));
        }
    }
    file.set_len(end)?;
    file.sync_all()
}

/// Returns the last commit that the batches after a bad one show to have been synced, or 0. A
/// commit is written only once the commit before it is synced, so the answer is right even if the
/// mark lags.
fn last_synced_in_tail(reader: &mut impl Read) -> io::Result<u64> {
    let mut last_written = 0_u64;
    while let Some(batch) = JournalBatch::read(reader)? {
        if batch.is_intact {
            last_written = batch.commit.unwrap_or(last_written);
        }
    }
    Ok(last_written.saturating_sub(1))
}

/// Returns the number of the newest journal in the folder `database`.
fn newest_journal(database: &Path) -> io::Result<Option<u64>> {
    let mut highest = None;
    for entry in fs::read_dir(database)? {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(".jnl")?.parse().ok());
        highest = highest.max(number);
    }
    Ok(highest)
}

/// One batch of fjall's, as it is in the journal.
#[derive(Default)]
struct JournalBatch {
    bytes: Vec<u8>,
    /// The number on the batch's receipt. A sweep has no receipt.
    commit: Option<u64>,
    /// Whether the batch's items match their checksum.
    is_intact: bool,
}

impl JournalBatch {
    /// Reads the next batch. Returns `None` if the next bytes do not have the shape of a batch.
    fn read(reader: &mut impl Read) -> io::Result<Option<Self>> {
        let mut batch = Self::default();
        match batch.read_records(reader) {
            Ok(()) => Ok(Some(batch)),
            Err(Unreadable::Malformed) => Ok(None),
            Err(Unreadable::Io(error)) => Err(error),
        }
    }

    fn read_records(&mut self, reader: &mut impl Read) -> Result<(), Unreadable> {
        let mut start = self.take(reader, START_BYTES)?;
        require(start.get_u8() == START_TAG)?;
        for _ in 0..start.get_u32_le() {
            self.read_item(reader)?;
        }
        let checksum = xxh3_64(&self.bytes[START_BYTES..]);
        let mut end = self.take(reader, END_BYTES)?;
        require(end.get_u8() == END_TAG)?;
        let stored_checksum = end.get_u64_le();
        require(end == TRAILER)?;
        self.is_intact = stored_checksum == checksum;
        Ok(())
    }

    fn read_item(&mut self, reader: &mut impl Read) -> Result<(), Unreadable> {
        let mut head = self.take(reader, ITEM_HEAD_BYTES)?;
        require(head.get_u8() == ITEM_TAG)?;
        let kind = head.get_u8();
        // The compression and the keyspace are skipped: compression is always off, and there is
        // only one keyspace.
        head.advance(1 + 8);
        let key_bytes = head.get_u16_le();
        let value_bytes = head.get_u32_le();
        require(head.get_u32_le() == value_bytes)?;
        let receipt = keys::commit_of_receipt(self.take(reader, key_bytes.into())?);
        if kind == INSERTION && receipt.is_some() {
            self.commit = receipt;
        }
        self.take(reader, value_bytes as usize)?;
        Ok(())
    }

    /// Reads the batch's next `count` bytes. A damaged count allocates no more than the file holds.
    fn take(&mut self, reader: &mut impl Read, count: usize) -> Result<&[u8], Unreadable> {
        let start = self.bytes.len();
        let read = reader.take(count as u64).read_to_end(&mut self.bytes);
        require(read.map_err(Unreadable::Io)? == count)?;
        Ok(&self.bytes[start..])
    }
}

enum Unreadable {
    Malformed,
    Io(io::Error),
}

fn require(is_well_formed: bool) -> Result<(), Unreadable> {
    if is_well_formed { Ok(()) } else { Err(Unreadable::Malformed) }
}
