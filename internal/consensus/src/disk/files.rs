//! Helpers for the small files of a data directory: `identity`, `mark` and `lock`.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use xxhash_rust::xxh3::xxh3_64;

const OWNER_READ_WRITE: u32 = 0o600;

/// Returns the checksum with which `identity` and `mark` guard a number.
pub(super) fn checksum(number: u64) -> u64 {
    xxh3_64(&number.to_le_bytes())
}

/// Opens `path` for writing and keeps its contents. A missing file is made, for its owner alone.
pub(super) fn open_writable(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(false).mode(OWNER_READ_WRITE).open(path)
}

pub(super) fn read_if_present(path: &Path) -> io::Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
