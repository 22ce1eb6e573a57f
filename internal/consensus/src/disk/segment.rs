//! One file of the ledger. A segment is overwritten again and again, so that a sync need not
//! allocate blocks.
//!
//! A segment is a header and then frames. The header holds the number of the first frame and a
//! random salt. A frame holds the changes of one sync, after their length and their checksum.
//!
//! Each frame's checksum is seeded by the checksum before it, and the first by the header. So
//! nothing that an earlier use left in the file can pass for a frame, and neither can a user's
//! bytes.

use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};

use bytes::{Buf, BufMut, Bytes};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::keys::Key;

/// A header has the number of the first frame and the salt.
const HEADER_BYTES: usize = 8 + 8;
const LENGTH_BYTES: usize = 4;
/// A frame starts with its body's length and checksum.
const FRAME_HEAD_BYTES: usize = LENGTH_BYTES + 8;
/// A change starts with the lengths of its key and its value.
const CHANGE_HEAD_BYTES: usize = 2 * LENGTH_BYTES;
/// A change that has this in place of its value's length deletes the key.
const DELETED: u32 = u32::MAX;
/// A file grows in steps of this many bytes, which are filled with zeros.
const GROWTH_BYTES: u64 = if cfg!(test) { 4 * 1024 } else { 256 * 1024 };
const PAGE_BYTES: usize = 4096;

/// Where a value is in a segment's file. The location is valid until that segment is restarted.
pub(super) struct ValueLocation {
    file: Arc<File>,
    offset: u64,
    pub bytes: usize,
    checksum: u64,
}

impl ValueLocation {
    pub fn read(&self) -> io::Result<Vec<u8>> {
        let mut value = vec![0; self.bytes];
        self.file.read_exact_at(&mut value, self.offset)?;
        if xxh3_64(&value) != self.checksum {
            return Err(io::Error::other("an entry in the ledger fails its checksum"));
        }
        Ok(value)
    }
}

/// The changes in one frame. Each has the location of the key's new value, or deletes the key.
pub(super) type Frame = Vec<(Key, Option<ValueLocation>)>;

pub(super) struct Segment {
    file: Arc<File>,
    pub file_bytes: u64,
    /// The number of the segment's first frame.
    pub first_frame: u64,
    /// The number after that of the segment's last frame.
    pub next_frame: u64,
    /// The offset at which the next frame goes.
    pub end: u64,
    /// The seed for the next frame's checksum.
    seed: u64,
}

impl Segment {
    /// Takes a file that has just been made.
    pub fn empty(file: File) -> Self {
        Self { file: Arc::new(file), file_bytes: 0, first_frame: 0, next_frame: 0, end: 0, seed: 0 }
    }

    /// Reads as many frames as are whole, and makes sure that those after number `marked_frame` are
    /// on the disk.
    pub fn open(mut file: File, marked_frame: u64) -> io::Result<(Self, Vec<Frame>)> {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        let mut segment = Self { file_bytes: bytes.len() as u64, ..Self::empty(file) };
        let mut frames = Vec::new();
        // The header is synced with the first frame, so it too may lie beyond the mark.
        let mut unmarked = 0..0;
        if let Some((header, mut rest)) = bytes.split_at_checked(HEADER_BYTES) {
            segment.advance_past_header(header);
            while let (Ok(length), Ok(checksum)) = (rest.try_get_u32(), rest.try_get_u64())
                && let Some((body, after)) = rest.split_at_checked(length as usize)
                && xxh3_64_with_seed(body, segment.seed) == checksum
            {
                let number = segment.next_frame;
                frames.push(segment.advance_past_frame(body, checksum)?);
                unmarked.end = segment.end as usize;
                if number <= marked_frame {
                    unmarked.start = unmarked.end;
                }
                rest = after;
            }
        }
        if !unmarked.is_empty() {
            // After a failed sync, Linux keeps the pages in its cache but counts them as clean.
            // Only writing them again makes this sync cover them.
            segment.file.write_all_at(&bytes[unmarked.clone()], unmarked.start as u64)?;
            segment.file.sync_data()?;
        }
        Ok((segment, frames))
    }

    /// Discards the segment's frames by writing a new header. The next frame will have the number
    /// `first_frame`.
    pub fn restart(&mut self, first_frame: u64) -> io::Result<()> {
        let header = [first_frame, rand::random()].map(u64::to_be_bytes).concat();
        self.write(&header, 0)?;
        self.advance_past_header(&header);
        Ok(())
    }

    /// Adds a frame, and syncs it.
    pub fn append<'a>(
        &mut self,
        changes: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)> + Clone,
    ) -> io::Result<Frame> {
        let sizes = changes.clone().map(|(key, value)| {
            CHANGE_HEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len)
        });
        let length = u32::try_from(sizes.sum::<usize>()).map_err(io::Error::other)?;
        let mut frame = Vec::with_capacity(FRAME_HEAD_BYTES + length as usize);
        frame.put_u32(length);
        // The checksum is filled in once the body is there.
        frame.put_u64(0);
        for (key, value) in changes {
            frame.put_u32(key.len() as u32);
            frame.put_u32(value.as_ref().map_or(DELETED, |value| value.len() as u32));
            frame.put_slice(key);
            frame.put_slice(value.as_deref().unwrap_or_default());
        }
        let checksum = xxh3_64_with_seed(&frame[FRAME_HEAD_BYTES..], self.seed);
        frame[LENGTH_BYTES..FRAME_HEAD_BYTES].copy_from_slice(&checksum.to_be_bytes());
        self.write(&frame, self.end)?;
        self.file.sync_data()?;
        self.advance_past_frame(&frame[FRAME_HEAD_BYTES..], checksum)
    }

    fn write(&mut self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)?;
        let end = offset + bytes.len() as u64;
        self.file_bytes = self.file_bytes.max(end);
        self.fill(end.next_multiple_of(GROWTH_BYTES))
    }

    /// Lengthens the file to `bytes` with zeros. The next sync must allocate the new blocks, which
    /// is slow.
    pub fn fill(&mut self, bytes: u64) -> io::Result<()> {
        // The zeros are written page by page. Otherwise the kernel would cache them as one piece,
        // and go over all of that piece at each sync.
        while self.file_bytes < bytes {
            let zeros = &[0; PAGE_BYTES][..PAGE_BYTES.min((bytes - self.file_bytes) as usize)];
            self.file.write_all_at(zeros, self.file_bytes)?;
            self.file_bytes += zeros.len() as u64;
        }
        Ok(())
    }

    fn advance_past_header(&mut self, mut header: &[u8]) {
        self.seed = xxh3_64(header);
        self.first_frame = header.get_u64();
        self.next_frame = self.first_frame;
        self.end = HEADER_BYTES as u64;
    }

    /// Advances past the frame with this `body`, which is in the file at `self.end`, and returns
    /// the frame's changes.
    fn advance_past_frame(&mut self, mut body: &[u8], checksum: u64) -> io::Result<Frame> {
        let malformed = || io::Error::other("a frame in the ledger is malformed");
        self.next_frame = self.next_frame.checked_add(1).ok_or_else(malformed)?;
        self.end += (FRAME_HEAD_BYTES + body.len()) as u64;
        self.seed = checksum;
        let mut frame = Vec::new();
        while !body.is_empty() {
            let key_bytes = body.try_get_u32()?;
            let value_bytes = body.try_get_u32()?;
            let key = body.split_off(..key_bytes as usize).ok_or_else(malformed)?;
            let mut location = None;
            if value_bytes != DELETED {
                let file = self.file.clone();
                let offset = self.end - body.len() as u64;
                let value = body.split_off(..value_bytes as usize).ok_or_else(malformed)?;
                location = Some(ValueLocation {
                    file,
                    offset,
                    bytes: value.len(),
                    checksum: xxh3_64(value),
                });
            }
            frame.push((key.to_vec(), location));
        }
        Ok(frame)
    }
}
