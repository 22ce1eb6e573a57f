//! Checks the arguments of calls, so that a bad one fails before anything is sent.

use std::time::Duration;

use bytes::Bytes;
use rimlock_partition_map::Path;
use rimlock_proto::{limits::MAX_LOCK_DELAY, time::to_ms};

use crate::{Error, MAX_FILE_BYTES, Result};

pub(crate) fn parse_path(path: &str) -> Result<Path> {
    Path::parse(path).map_err(Error::invalid_path)
}

/// Copies `contents` for a request, unless they are too large for a file.
pub(crate) fn file_contents(path: &Path, contents: &[u8]) -> Result<Bytes> {
    if contents.len() > MAX_FILE_BYTES {
        let size = contents.len();
        return Err(Error::Invalid(format!(
            "{path}: a file holds at most 256 KiB ({MAX_FILE_BYTES} bytes), not {size}"
        )));
    }
    Ok(Bytes::copy_from_slice(contents))
}

/// Converts a lock-delay for a request, unless it is too long. `None` asks for the default.
pub(crate) fn lock_delay_ms(lock_delay: Option<Duration>) -> Result<Option<u32>> {
    match lock_delay {
        Some(delay) if delay > MAX_LOCK_DELAY => {
            Err(Error::Invalid(format!("a lock-delay lasts at most 60 s, not {delay:?}")))
        }
        delay => Ok(delay.map(to_ms)),
    }
}
