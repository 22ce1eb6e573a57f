//! The list of what a mirror has written in its folder.
//!
//! A mirror deletes only what it has written, and must also delete what left the tree while it was
//! not running. So it keeps the paths in a file, one on each line, after a line with the tree's
//! own path.

use std::{
    collections::BTreeSet,
    ffi::OsString,
    fs::{self, File},
    io::{self, BufWriter, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::folder::{MIRRORED_NAMES, STAGED_PREFIX};

#[derive(Debug)]
pub(super) struct MirroredNames {
    file: PathBuf,
    /// The directory in the cell whose copy the folder is.
    root: String,
    pub paths: BTreeSet<String>,
}

impl MirroredNames {
    /// Reads the list of `folder`, which must exist. The list of another tree than `root` is refused
    /// unless the mirror `takes_over`, since the mirror would delete all of that tree's files.
    pub fn read(folder: &Path, root: &str, takes_over: bool) -> io::Result<Self> {
        let file = place_for(&fs::canonicalize(folder)?)?;
        let text = match fs::read_to_string(&file) {
            Ok(text) => text,
            Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
            Err(error) => {
                return Err(io::Error::new(error.kind(), format!("{}: {error}", file.display())));
            }
        };
        let mut lines = text.lines();
        let paths = match lines.next() {
            Some(other) if other != root && takes_over => BTreeSet::new(),
            Some(other) if other != root => {
                return Err(io::Error::other(format!(
                    "it is a mirror of {other}: use another folder, or delete {} to forget that",
                    file.display()
                )));
            }
            _ => lines.map(str::to_owned).collect(),
        };
        Ok(Self { file, root: root.to_owned(), paths })
    }

    pub fn add(&mut self, paths: impl Iterator<Item = String>) -> io::Result<()> {
        let listed = self.paths.len();
        self.paths.extend(paths);
        if self.paths.len() == listed { Ok(()) } else { self.write() }
    }

    pub fn remove(&mut self, paths: &[String]) -> io::Result<()> {
        let removed = paths.iter().filter(|path| self.paths.remove(*path)).count();
        if removed == 0 { Ok(()) } else { self.write() }
    }

    /// Replaces the file with the present list.
    fn write(&self) -> io::Result<()> {
        let folder = self.file.parent().expect("the list is in a folder");
        let staged = tempfile::Builder::new().prefix(STAGED_PREFIX).tempfile_in(folder)?;
        let mut lines = BufWriter::new(staged.as_file());
        [&self.root]
            .into_iter()
            .chain(&self.paths)
            .try_for_each(|path| writeln!(lines, "{path}"))?;
        lines.into_inner()?.sync_all()?;
        staged.persist(&self.file)?;
        File::open(folder)?.sync_all()
    }
}

/// The list is kept beside the folder, so that the folder has nothing but the tree. It is kept
/// inside where that is not allowed, or where the folder is a volume that may outlast its
/// surroundings.
fn place_for(folder: &Path) -> io::Result<PathBuf> {
    let inside = folder.join(MIRRORED_NAMES);
    let Some((parent, name)) = folder.parent().zip(folder.file_name()) else { return Ok(inside) };
    let mut hidden = OsString::from(".");
    hidden.extend([name, MIRRORED_NAMES.as_ref()]);
    let beside = parent.join(hidden);
    let may_be_beside = !inside.exists()
        && beside.try_exists().is_ok()
        && fs::metadata(parent)?.dev() == fs::metadata(folder)?.dev()
        && accessat(CWD, parent, Access::WRITE_OK, AtFlags::EACCESS).is_ok();
    Ok(if may_be_beside { beside } else { inside })
}
