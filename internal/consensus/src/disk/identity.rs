//! The file `identity`, which names the server and the format of its data directory.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::Path,
};

use prost::Message;
use rimlock_proto::{Level, ServerId};

use super::{
    OpenError,
    directory::{checksum, writable},
};
use crate::pb;

#[derive(Clone, Copy)]
pub(super) struct Identity {
    pub server: ServerId,
    /// A program that lacks this level refuses to open the directory.
    pub format: Level,
}

impl Identity {
    /// Checks the bytes of the file in `directory`.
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
        let mut file = writable(&directory.join("identity.new"))?;
        file.set_len(0)?;
        file.write_all(&stored.encode_to_vec())?;
        file.sync_all()?;
        // The directory's other files must last before the name that vouches for them does.
        File::open(directory)?.sync_all()?;
        fs::rename(directory.join("identity.new"), directory.join("identity"))?;
        File::open(directory)?.sync_all()
    }
}
