//! The file in a cell's directory that lists its servers' addresses, one to a line.
//!
//! The servers know each other by address, so a cell that is started again from its directory must
//! listen at the same addresses as before.

use std::{
    fmt::Display,
    fs::{self, File},
    io::{self, Write},
    net::SocketAddr,
    path::Path,
};

const FILE_NAME: &str = "addresses";

/// Writes the file atomically and syncs it, since the cell cannot start again without it.
pub(crate) fn save(dir: &Path, addresses: &[SocketAddr]) -> io::Result<()> {
    let lines: String = addresses.iter().map(|address| format!("{address}\n")).collect();
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    file.write_all(lines.as_bytes())?;
    file.as_file().sync_all()?;
    file.persist(dir.join(FILE_NAME))?;
    File::open(dir)?.sync_all()
}

/// Returns the saved addresses, or `None` if no cell has been started in `dir`.
pub(crate) fn load(dir: &Path) -> io::Result<Option<Vec<SocketAddr>>> {
    let file = dir.join(FILE_NAME);
    let in_file = |error: &dyn Display| io::Error::other(format!("{}: {error}", file.display()));
    let text = match fs::read_to_string(&file) {
        Ok(text) => text,
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(in_file(&error)),
    };
    let addresses = text.lines().map(|line| line.parse().map_err(|error| in_file(&error)));
    Ok(Some(addresses.collect::<io::Result<_>>()?))
}
