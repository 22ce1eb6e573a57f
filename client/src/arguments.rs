//! Checks the arguments of calls, so that a bad one fails before anything is sent.

use std::time::Duration;

use bytes::Bytes;
use rimlock_partition_map::{Path, check_contents};
use rimlock_proto::{limits::MAX_LOCK_DELAY, time::to_ms, v1::Context};

use crate::{Error, Result, Sequencer};

pub(crate) fn parse_path(path: &str) -> Result<Path> {
    Path::parse(path).map_err(Error::invalid_path)
}

/// Copies `contents` for a request, unless they are too large for a file.
pub(crate) fn file_contents(path: &Path, contents: &[u8]) -> Result<Bytes> {
    check_contents(path, contents).map_err(Error::from_failure)?;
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

/// The context of a change that must be refused once `sequencer` is stale.
pub(crate) fn fenced_by(sequencer: Option<&Sequencer>) -> Option<Context> {
    sequencer.map(|sequencer| Context { sequencer: sequencer.to_string(), ..Context::default() })
}
