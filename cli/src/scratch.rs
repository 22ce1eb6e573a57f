//! A private folder in `TMPDIR` that is deleted however this process ends.

use std::{
    fs::Permissions,
    io::{self, PipeWriter},
    os::unix::fs::PermissionsExt,
    path::Path,
    process::Stdio,
};

use tempfile::TempDir;

use crate::{hook::shell, os::Child};

/// The script of the cleaner, a shell that deletes the folder once its input closes. The cleaner
/// ignores the signals that may end this process.
const CLEANER: &str = r#"trap '' HUP INT TERM; read -r never; rm -rf -- "$FOLDER""#;

/// A temporary folder, which is deleted on drop. If a signal ends this process first, the cleaner
/// deletes the folder.
pub struct Scratch {
    folder: TempDir,
    /// Never written. The kernel closes this pipe however the process ends.
    _cleaner_input: PipeWriter,
}

impl Scratch {
    pub fn new() -> io::Result<Self> {
        let mut builder = tempfile::Builder::new();
        let folder =
            builder.prefix("rimlock-").permissions(Permissions::from_mode(0o700)).tempdir()?;
        let (reader, writer) = io::pipe()?;
        let mut cleaner = shell(CLEANER.as_ref());
        cleaner.env("FOLDER", folder.path());
        cleaner.stdin(reader).stdout(Stdio::null()).stderr(Stdio::null());
        // A container image may have no shell. The folder is then deleted only by the drop.
        let _ = Child::spawn(&mut cleaner);
        Ok(Self { folder, _cleaner_input: writer })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }
}
