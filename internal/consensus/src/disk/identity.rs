//! The file `identity`, which names the server and the format of its data directory.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use prost::Message;
use rimlock_proto::{Level, ServerId};

use super::{
    files::{checksum, open_writable},
    layout::{IDENTITY, NEW_IDENTITY},
};
use crate::{error::OpenError, pb};

#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub server: ServerId,
    /// A program that lacks this level refuses to open the directory.
    pub format: Level,
}

impl Identity {
    /// Decodes and checks `bytes`, which were read from the file `identity` in `directory`.
    pub fn parse(directory: &Path, bytes: &[u8]) -> Result<Self, OpenError> {
        let stored = pb::Identity::decode(bytes).unwrap_or_default();
        if stored.format > Level::CURRENT.number() {
            let path = directory.to_owned();
            return Err(OpenError::NewerFormat { path, format: stored.format });
        }
        if stored.format == 0 || stored.checksum != checksum(stored.server) {
            let why = io::Error::other("the file `identity` fails its checksum");
            return Err(OpenError::new(directory, why));
        }
        Ok(Self { server: ServerId(stored.server), format: Level::new(stored.format) })
    }

    /// Replaces the file in one step, so that a crash leaves the old identity or the new one.
    pub fn save(self, directory: &Path) -> io::Result<()> {
        let server = self.server.0;
        let stored =
            pb::Identity { format: self.format.number(), server, checksum: checksum(server) };
        let mut file = open_writable(&directory.join(NEW_IDENTITY))?;
        file.set_len(0)?;
        file.write_all(&stored.encode_to_vec())?;
        file.sync_all()?;
        // An `identity` says that the directory is complete. So the names of the directory's other
        // files must be on the disk before the rename is.
        File::open(directory)?.sync_all()?;
        fs::rename(directory.join(NEW_IDENTITY), directory.join(IDENTITY))?;
        File::open(directory)?.sync_all()
    }
}
