//! Simulated power cuts, for tests. This crate is never a part of the product.
//!
//! A program is started with a recorder preloaded, which notes its writes and syncs below one
//! directory. Once the program has been killed, [`Disk::cut_power`] rolls the directory back to one
//! of the states that a power cut could have left. It promises no more than POSIX does:
//!
//! - Each 512-byte sector of a file has its contents at the file's last sync, or after any later
//!   write, whatever became of the other sectors. So has the file's length.
//! - Each creation, rename and deletion since a directory's last sync is kept or undone, whatever
//!   became of the others. Syncing a file does not sync its name.
//! - After a failed sync, a later one covers only the sectors that were written again, as on Linux.
//!
//! The recorder follows neither writes through `mmap` or raw system calls, nor renames of
//! directories or between them.

mod contents;
mod names;

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, Write},
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use rand::{SeedableRng, rngs::StdRng};
use serde::Serialize;

const RECORDER: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/recorder.so"));

/// Whether this system can simulate power cuts. It takes 64-bit Linux with glibc.
pub const SUPPORTED: bool = !RECORDER.is_empty();

/// Variables to set for a program.
pub type Environment = Vec<(&'static str, OsString)>;

/// A directory whose unsynced changes are recorded, across any number of runs of a program.
pub struct Disk {
    root: PathBuf,
    record: PathBuf,
    /// The recorder lies in memory, since `LD_PRELOAD` cannot name a path with a space in it, and a
    /// temporary directory may forbid execution.
    recorder: File,
    /// This process's directory in `/proc`, through which programs load the recorder.
    process: PathBuf,
}

/// How much a power cut took away.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Losses {
    /// Sectors that lack a write.
    pub sectors: u64,
    /// Files that have an earlier length.
    pub lengths: u64,
    /// Names whose creation, replacement or deletion was undone.
    pub names: u64,
}

impl Disk {
    /// Records the changes below `root` in `record`, which must be outside it on the same file
    /// system. Both are made if they are missing. What `root` holds now counts as synced.
    pub fn new(root: &Path, record: &Path) -> io::Result<Self> {
        let mut recorder = file_in_memory()?;
        recorder.write_all(RECORDER)?;
        fs::create_dir_all(root)?;
        fs::create_dir_all(record)?;
        let disk = Self {
            root: root.canonicalize()?,
            record: record.canonicalize()?,
            recorder,
            process: fs::canonicalize("/proc/self")?,
        };
        disk.count_all_as_synced()?;
        Ok(disk)
    }

    /// The variables that preload the recorder into a program. They work while `self` lives.
    pub fn environment(&self) -> Environment {
        let recorder = self.process.join(format!("fd/{}", self.recorder.as_raw_fd()));
        vec![
            ("LD_PRELOAD", recorder.into()),
            ("POWER_CUT_ROOT", self.root.clone().into()),
            ("POWER_CUT_RECORD", self.record.clone().into()),
        ]
    }

    /// As [`environment`](Self::environment), but syncs are only recorded and take no time.
    pub fn environment_with_instant_syncs(&self) -> Environment {
        let mut environment = self.environment();
        environment.push(("POWER_CUT_SKIP_REAL_SYNCS", "1".into()));
        environment
    }

    /// Makes every further sync hang until the next cut, so that the cut finds unsynced writes.
    pub fn hold_syncs(&self) -> io::Result<()> {
        fs::write(self.record.join("hold"), [])
    }

    /// Discards or tears what was not synced, as `seed` chooses. The program must have ended.
    pub fn cut_power(&self, seed: u64) -> io::Result<Losses> {
        if !self.record.join("loaded").try_exists()? {
            return Err(io::Error::other("no program has loaded the power-cut recorder"));
        }
        let mut rng = StdRng::seed_from_u64(seed);
        let mut losses = Losses::default();
        contents::roll_back(&self.record, &mut rng, &mut losses)?;
        losses.names = names::roll_back(&self.root, &self.record, &mut rng)?;
        self.count_all_as_synced()?;
        Ok(losses)
    }

    fn count_all_as_synced(&self) -> io::Result<()> {
        remove(&self.record.join("hold"))?;
        for folder in ["undo", "files", "names"].map(|name| self.record.join(name)) {
            remove(&folder)?;
            fs::create_dir(folder)?;
        }
        names::count_as_synced(&self.root, &self.record)
    }
}

/// Something that happens in place of a program's sync. A `pattern` is a shell's, for the path below
/// the root, such as `/data/ledger/*`. Its `*` also matches slashes. The first sync is number 1.
#[derive(Clone, Copy, Debug)]
pub enum Trap {
    /// The program gets SIGKILL.
    Kill {
        /// The files and directories whose syncs count.
        pattern: &'static str,
        /// Which of those syncs it is.
        nth: u32,
    },
    /// The sync fails with `EIO`.
    Fail {
        /// The files and directories whose syncs count.
        pattern: &'static str,
        /// Which of those syncs it is.
        nth: u32,
    },
    /// Every sync does nothing, as if it had been taken out of the program.
    Omit {
        /// The files and directories whose syncs are omitted.
        pattern: &'static str,
    },
}

impl Trap {
    /// The variables to set beside those of [`Disk::environment`].
    pub fn environment(self) -> Environment {
        let (action, pattern, nth) = match self {
            Self::Kill { pattern, nth } => ("kill", pattern, nth),
            Self::Fail { pattern, nth } => ("fail", pattern, nth),
            Self::Omit { pattern } => ("omit", pattern, 0),
        };
        vec![
            ("POWER_CUT_TRAP", action.into()),
            ("POWER_CUT_TRAP_PATTERN", pattern.into()),
            ("POWER_CUT_TRAP_NTH", nth.to_string().into()),
        ]
    }
}

fn file_in_memory() -> io::Result<File> {
    #[cfg(target_os = "linux")]
    if SUPPORTED {
        return Ok(rustix::fs::memfd_create("recorder", rustix::fs::MemfdFlags::CLOEXEC)?.into());
    }
    Err(io::Error::new(io::ErrorKind::Unsupported, "power cuts need 64-bit Linux with glibc"))
}

/// Removes a file or a whole directory, if it exists.
fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(metadata) if metadata.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(error),
    }
}
