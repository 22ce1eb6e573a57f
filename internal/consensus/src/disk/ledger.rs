//! Where log entries are written. Most are trimmed while they are here, so the database never
//! has to flush, compact and delete them.
//!
//! The log is the database's entries with the ledger's frames laid over them. Before the oldest
//! segment is used again, the database absorbs what still counts in it, and notes how far it has.

use std::{
    collections::{BTreeMap, VecDeque},
    fs::File,
    io,
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::RwLock;

use super::{
    Batch,
    keys::{self, Key},
    privacy,
    segment::{Frame, Place, Segment},
};

/// A segment takes no more frames once it is this large.
const SEGMENT_BYTES: u64 = if cfg!(test) { 64 * 1024 } else { 4 * 1024 * 1024 };
/// Enough for eight partitions' logs at their longest.
const MAX_SEGMENTS: usize = 32;
/// So little is not worth another segment. It is what quiet partitions leave behind.
const FEW_BYTES: usize = SEGMENT_BYTES as usize / 16;

/// The last change to each key that the database has not absorbed, with its frame's number.
pub(super) type Index = Arc<RwLock<BTreeMap<Key, (u64, Option<Place>)>>>;

pub(super) struct Ledger {
    path: PathBuf,
    pub index: Index,
    /// The number of the last frame. The first is 1.
    pub last: u64,
    /// Oldest first.
    used: VecDeque<Segment>,
    free: Vec<Segment>,
}

impl Ledger {
    /// Reads the frames after number `absorbed`, from the folder `path` if there is one. Those up
    /// to `marked_frame` are known to be on the disk, and it puts the rest there.
    pub fn open(path: &Path, absorbed: Option<&[u8]>, marked_frame: u64) -> io::Result<Self> {
        let absorbed = absorbed.map(|number| number.try_into().map(u64::from_be_bytes));
        let last = absorbed.transpose().map_err(io::Error::other)?.unwrap_or(0);
        let (path, index, mut found) = (path.to_owned(), Index::default(), Vec::new());
        let mut ledger = Self { path, index, last, used: VecDeque::new(), free: Vec::new() };
        for number in 0..MAX_SEGMENTS {
            match File::options().read(true).write(true).open(ledger.file(number)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => found.push(Segment::open(file?, marked_frame)?),
            }
        }
        if !found.is_empty() {
            ledger.sync_names()?;
        }
        found.sort_by_key(|(segment, _)| segment.first);
        for (segment, frames) in found {
            if frames.is_empty() || segment.next - 1 <= last {
                ledger.free.push(segment);
            } else if segment.first.checked_sub(1) == Some(ledger.last) {
                frames.into_iter().for_each(|frame| ledger.note(frame));
                ledger.used.push_back(segment);
            } else {
                let last = ledger.last;
                return Err(io::Error::other(format!("the ledger breaks off after frame {last}")));
            }
        }
        Ok(ledger)
    }

    pub fn bytes(&self) -> u64 {
        self.used.iter().chain(&self.free).map(|segment| segment.file_bytes).sum()
    }

    /// Writes `changes` as one frame, and syncs it.
    pub fn append(&mut self, changes: &Batch) -> io::Result<()> {
        let mut segment = match self.used.pop_back_if(|last| last.end < SEGMENT_BYTES) {
            Some(segment) => segment,
            None => self.begin()?,
        };
        self.note(segment.append(changes.iter())?);
        self.used.push_back(segment);
        Ok(())
    }

    /// Drops keys that will not be read again. A restart brings them back, unless their segment
    /// has been absorbed meanwhile.
    pub fn forget(&self, range: Range<Key>) {
        self.index.write().extract_if(range, |_, _| true).for_each(drop);
    }

    /// Whether the next frame should wait for the oldest segment to be absorbed, and reuse it.
    pub fn wants_room(&self) -> bool {
        let (Some(oldest), Some(newest)) = (self.used.front(), self.used.back()) else {
            return false;
        };
        let live_bytes = || {
            let index = self.index.read();
            let live = index.values().filter(|(frame, _)| *frame < oldest.next);
            live.flat_map(|(_, place)| place).map(|place| place.bytes).sum::<usize>()
        };
        newest.end >= SEGMENT_BYTES
            && self.free.is_empty()
            && (self.used.len() >= MAX_SEGMENTS || live_bytes() <= FEW_BYTES)
    }

    /// Whether a restart would still read frame number `frame`, or one before it.
    pub fn holds(&self, frame: u64) -> bool {
        self.used.front().is_some_and(|oldest| oldest.first <= frame)
    }

    /// What the database must sync before [`release_oldest`](Self::release_oldest).
    pub fn oldest(&self) -> io::Result<Batch> {
        let mut changes = Batch::new();
        let Some(oldest) = self.used.front() else { return Ok(changes) };
        for (key, (_, place)) in self.index.read().iter().filter(|it| it.1.0 < oldest.next) {
            changes
                .insert(key.clone(), place.as_ref().map(Place::read).transpose()?.map(Bytes::from));
        }
        let absorbed = Bytes::copy_from_slice(&(oldest.next - 1).to_be_bytes());
        changes.insert(keys::ABSORBED.to_vec(), Some(absorbed));
        Ok(changes)
    }

    pub fn release_oldest(&mut self) {
        if let Some(oldest) = self.used.pop_front() {
            self.index.write().retain(|_, (frame, _)| *frame >= oldest.next);
            self.free.push(oldest);
        }
    }

    fn note(&mut self, frame: Frame) {
        self.last += 1;
        self.index.write().extend(frame.into_iter().map(|(key, place)| (key, (self.last, place))));
    }

    fn begin(&mut self) -> io::Result<Segment> {
        let mut segment = match self.free.pop() {
            Some(segment) => segment,
            None => {
                privacy::create_directory(&self.path)?;
                let unused = (0..MAX_SEGMENTS).map(|n| self.file(n)).find(|file| !file.exists());
                let unused = unused.ok_or_else(|| io::Error::other("the ledger has no room"))?;
                let file = File::create_new(unused)?;
                self.sync_names()?;
                let mut segment = Segment::empty(file);
                // A server that has filled one segment will fill the next: allocate it in one go.
                if !self.used.is_empty() {
                    segment.fill(SEGMENT_BYTES)?;
                }
                segment
            }
        };
        segment.restart(self.last + 1)?;
        Ok(segment)
    }

    fn file(&self, number: usize) -> PathBuf {
        self.path.join(number.to_string())
    }

    fn sync_names(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()?;
        File::open(self.path.join(".."))?.sync_all()
    }
}
