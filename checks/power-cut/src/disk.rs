//! A recorded directory, and cutting its power.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use rand::{SeedableRng, rngs::StdRng};

use crate::{
    contents,
    files::remove,
    losses::Losses,
    names,
    recorder::{Environment, Recorder},
};

/// The recorder creates this file in the record when a program loads it.
const LOADED_FILE: &str = "loaded";
/// While this file exists in the record, the recorder lets no sync go ahead.
const HOLD_FILE: &str = "hold";

/// A directory whose unsynced changes are recorded, across any number of runs of a program.
pub struct Disk {
    /// The directory whose changes are recorded.
    root: PathBuf,
    /// The directory in which the recorder keeps its record.
    record: PathBuf,
    recorder: Recorder,
}

impl Disk {
    /// Prepares to record the changes below `root` in the directory `record`. That directory must
    /// be outside `root`, and on the same file system since it holds hard links. Both directories
    /// are created if they are missing. Whatever `root` already holds counts as synced.
    pub fn new(root: &Path, record: &Path) -> io::Result<Self> {
        let recorder = Recorder::new()?;
        fs::create_dir_all(root)?;
        fs::create_dir_all(record)?;
        let disk = Self { root: root.canonicalize()?, record: record.canonicalize()?, recorder };
        disk.count_all_as_synced()?;
        Ok(disk)
    }

    /// Returns the variables that preload the recorder into a program. They work only while this
    /// `Disk` lives.
    pub fn environment(&self) -> Environment {
        vec![
            ("LD_PRELOAD", self.recorder.path().into()),
            ("POWER_CUT_ROOT", self.root.clone().into()),
            ("POWER_CUT_RECORD", self.record.clone().into()),
        ]
    }

    /// Returns the same variables as [`environment`](Self::environment), and one more that makes
    /// syncs take no time: they are recorded, but not passed on to the real disk.
    pub fn environment_with_instant_syncs(&self) -> Environment {
        let mut environment = self.environment();
        environment.push(("POWER_CUT_SKIP_REAL_SYNCS", "1".into()));
        environment
    }

    /// Makes every further sync hang until the next cut, so that the cut finds unsynced writes.
    pub fn hold_syncs(&self) -> io::Result<()> {
        fs::write(self.record.join(HOLD_FILE), [])
    }

    /// Discards or tears what was not synced, with random choices made from `seed`. Whatever is
    /// left then counts as synced. The program must have ended before this is called.
    pub fn cut_power(&self, seed: u64) -> io::Result<Losses> {
        if !self.record.join(LOADED_FILE).try_exists()? {
            return Err(io::Error::other("no program has loaded the power-cut recorder"));
        }
        let mut rng = StdRng::seed_from_u64(seed);
        let mut losses = Losses::default();
        contents::roll_back(&self.record, &mut rng, &mut losses)?;
        losses.names = names::roll_back(&self.root, &self.record, &mut rng)?;
        self.count_all_as_synced()?;
        Ok(losses)
    }

    /// Starts a new record, in which the present state of the root is the synced one.
    fn count_all_as_synced(&self) -> io::Result<()> {
        remove(&self.record.join(HOLD_FILE))?;
        for folder in ["undo", "files", "names"].map(|name| self.record.join(name)) {
            remove(&folder)?;
            fs::create_dir(folder)?;
        }
        names::count_as_synced(&self.root, &self.record)
    }
}
