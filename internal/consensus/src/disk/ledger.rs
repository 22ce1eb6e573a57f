//! The ledger: a ring of files to which the log entries of all partitions are written.
//!
//! Most entries are trimmed while they are still in the ledger, so the database never has to flush,
//! compact and delete them. The ledger is a series of numbered frames, one for each sync, in up to
//! [`MAX_SEGMENTS`] files that are called segments.
//!
//! The log is the database's entries with the ledger's frames laid over them. Before the oldest
//! segment is used again, the database *absorbs* it: one commit copies the changes that are still
//! live in that segment, and records the number of the segment's last frame.
//!
//! The frames after the last absorbed one have consecutive numbers. A gap among them is damage.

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
    changes::Batch,
    keys::{self, Key},
    privacy,
    segment::{Frame, Segment, ValueLocation},
};

/// A segment takes no more frames once it is this large.
const SEGMENT_BYTES: u64 = if cfg!(test) { 64 * 1024 } else { 4 * 1024 * 1024 };
/// This many segments hold the logs of eight partitions at their longest.
const MAX_SEGMENTS: usize = 32;
/// If no more than this is live in the oldest segment, absorbing that segment is better than making
/// another. Quiet partitions leave this little behind.
const FEW_LIVE_BYTES: usize = SEGMENT_BYTES as usize / 16;

/// The last change to each key that the database has not absorbed. Readers share it with the
/// writer.
pub(super) type Index = Arc<RwLock<BTreeMap<Key, LiveChange>>>;

pub(super) struct LiveChange {
    /// The number of the frame that holds the change.
    frame: u64,
    /// Where the key's value is, or `None` if the change deleted the key.
    pub value: Option<ValueLocation>,
}

impl LiveChange {
    pub fn read(&self) -> io::Result<Option<Vec<u8>>> {
        self.value.as_ref().map(ValueLocation::read).transpose()
    }
}

pub(super) struct Ledger {
    path: PathBuf,
    pub index: Index,
    /// The number of the last frame. Frames count from 1.
    pub last_frame: u64,
    /// The segments that have not been absorbed, oldest first.
    used: VecDeque<Segment>,
    /// The segments that may be overwritten.
    free: Vec<Segment>,
}

impl Ledger {
    /// Opens the ledger in the folder `path`, which may be missing.
    ///
    /// `absorbed` is the database's value for [`keys::ABSORBED`], and only later frames count. The
    /// frames up to `marked_frame` are known to be on the disk, and the rest are put there.
    pub fn open(path: &Path, absorbed: Option<&[u8]>, marked_frame: u64) -> io::Result<Self> {
        let absorbed = absorbed.map(|number| number.try_into().map(u64::from_be_bytes));
        let last_absorbed = absorbed.transpose().map_err(io::Error::other)?.unwrap_or(0);
        let mut found = Vec::new();
        let mut ledger = Self {
            path: path.to_owned(),
            index: Index::default(),
            last_frame: last_absorbed,
            used: VecDeque::new(),
            free: Vec::new(),
        };
        for number in 0..MAX_SEGMENTS {
            match File::options().read(true).write(true).open(ledger.segment_path(number)) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => found.push(Segment::open(file?, marked_frame)?),
            }
        }
        if !found.is_empty() {
            ledger.sync_names()?;
        }
        found.sort_by_key(|(segment, _)| segment.first_frame);
        for (segment, frames) in found {
            if frames.is_empty() || segment.next_frame - 1 <= last_absorbed {
                ledger.free.push(segment);
            } else if segment.first_frame.checked_sub(1) == Some(ledger.last_frame) {
                for frame in frames {
                    ledger.add_to_index(frame);
                }
                ledger.used.push_back(segment);
            } else {
                let last = ledger.last_frame;
                return Err(io::Error::other(format!("the ledger breaks off after frame {last}")));
            }
        }
        Ok(ledger)
    }

    /// Returns the size of all the ledger's files.
    pub fn bytes(&self) -> u64 {
        self.used.iter().chain(&self.free).map(|segment| segment.file_bytes).sum()
    }

    /// Writes `changes` as one frame, and syncs it.
    pub fn append(&mut self, changes: &Batch) -> io::Result<()> {
        let mut segment = match self.used.pop_back_if(|newest| newest.end < SEGMENT_BYTES) {
            Some(segment) => segment,
            None => self.begin_segment()?,
        };
        self.add_to_index(segment.append(changes.iter())?);
        self.used.push_back(segment);
        Ok(())
    }

    /// Drops keys that will not be read again from the index. A restart brings the keys back,
    /// unless their segment has been absorbed meanwhile.
    pub fn forget(&self, range: Range<Key>) {
        self.index.write().extract_if(range, |_, _| true).for_each(drop);
    }

    /// Whether the oldest segment should be absorbed first, so that the next frame can reuse it.
    pub fn should_reuse_oldest(&self) -> bool {
        let (Some(oldest), Some(newest)) = (self.used.front(), self.used.back()) else {
            return false;
        };
        let live_bytes = || {
            let index = self.index.read();
            let live = index.values().filter(|change| change.frame < oldest.next_frame);
            live.flat_map(|change| &change.value).map(|value| value.bytes).sum::<usize>()
        };
        newest.end >= SEGMENT_BYTES
            && self.free.is_empty()
            && (self.used.len() >= MAX_SEGMENTS || live_bytes() <= FEW_LIVE_BYTES)
    }

    /// Whether a restart would still read frame number `frame`, or an earlier frame.
    pub fn reaches_back_to(&self, frame: u64) -> bool {
        self.used.front().is_some_and(|oldest| oldest.first_frame <= frame)
    }

    /// Returns the commit that absorbs the oldest segment. The database must sync that commit
    /// before [`release_oldest`](Self::release_oldest) is called.
    pub fn changes_to_absorb(&self) -> io::Result<Batch> {
        let oldest = self.used.front().expect("only a ledger with a segment in use is absorbed");
        let mut changes = Batch::new();
        for (key, change) in self.index.read().iter() {
            if change.frame < oldest.next_frame {
                changes.insert(key.clone(), change.read()?.map(Bytes::from));
            }
        }
        let absorbed = Bytes::copy_from_slice(&(oldest.next_frame - 1).to_be_bytes());
        changes.insert(keys::ABSORBED.to_vec(), Some(absorbed));
        Ok(changes)
    }

    /// Frees the oldest segment, which the database has just absorbed.
    pub fn release_oldest(&mut self) {
        let oldest = self.used.pop_front().expect("a segment stays in use while it is absorbed");
        self.index.write().retain(|_, change| change.frame >= oldest.next_frame);
        self.free.push(oldest);
    }

    /// Gives `changes` the next frame's number, and makes them visible to readers.
    fn add_to_index(&mut self, changes: Frame) {
        self.last_frame += 1;
        let frame = self.last_frame;
        let live = changes.into_iter().map(|(key, value)| (key, LiveChange { frame, value }));
        self.index.write().extend(live);
    }

    /// Returns a free segment or a new one, ready for the next frame.
    fn begin_segment(&mut self) -> io::Result<Segment> {
        let mut segment = match self.free.pop() {
            Some(segment) => segment,
            None => self.create_segment()?,
        };
        segment.restart(self.last_frame + 1)?;
        Ok(segment)
    }

    fn create_segment(&self) -> io::Result<Segment> {
        privacy::create_directory(&self.path)?;
        let mut paths = (0..MAX_SEGMENTS).map(|number| self.segment_path(number));
        let unused = paths.find(|path| !path.exists());
        let unused = unused.ok_or_else(|| io::Error::other("the ledger has no room"))?;
        let file = File::create_new(unused)?;
        self.sync_names()?;
        let mut segment = Segment::empty(file);
        // A server that has filled one segment will fill the next, so that one is allocated whole.
        if !self.used.is_empty() {
            segment.fill(SEGMENT_BYTES)?;
        }
        Ok(segment)
    }

    fn segment_path(&self, number: usize) -> PathBuf {
        self.path.join(number.to_string())
    }

    /// Makes the names of the segments durable, and the name of their folder.
    fn sync_names(&self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()?;
        File::open(self.path.join(".."))?.sync_all()
    }
}
