//! The recorder's compiled library, and the file from which a program preloads it.

use std::{
    ffi::OsString,
    fs::{self, File},
    io::{self, Write},
    os::fd::AsRawFd,
    path::PathBuf,
};

/// `recorder.c` as a shared library. The build script leaves it empty on an unsupported system.
const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/recorder.so"));

/// Whether this system can simulate power cuts, which need 64-bit Linux with glibc.
pub const SUPPORTED: bool = !LIBRARY.is_empty();

/// The names and values of environment variables to set for a program.
pub type Environment = Vec<(&'static str, OsString)>;

/// A copy of the recorder that programs can load for as long as this value lives.
///
/// The copy is a file in memory, since `LD_PRELOAD` cannot name a path with a space in it, and a
/// temporary directory may forbid execution.
pub(crate) struct Recorder {
    file: File,
    /// This process's directory in `/proc`, through which other processes reach `file`.
    process: PathBuf,
}

impl Recorder {
    pub fn new() -> io::Result<Self> {
        let mut file = file_in_memory()?;
        file.write_all(LIBRARY)?;
        Ok(Self { file, process: fs::canonicalize("/proc/self")? })
    }

    /// Returns the path to put into `LD_PRELOAD`.
    pub fn path(&self) -> PathBuf {
        self.process.join(format!("fd/{}", self.file.as_raw_fd()))
    }
}

fn file_in_memory() -> io::Result<File> {
    #[cfg(target_os = "linux")]
    if SUPPORTED {
        return Ok(rustix::fs::memfd_create("recorder", rustix::fs::MemfdFlags::CLOEXEC)?.into());
    }
    Err(io::Error::new(io::ErrorKind::Unsupported, "power cuts need 64-bit Linux with glibc"))
}
