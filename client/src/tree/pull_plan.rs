//! Compares a local folder with the nodes that it should have. This changes nothing.
//!
//! A path is looked at only if each folder above it is a real folder, and no link is ever followed.
//! A name in a tree is never `..` and has no slash. So nothing in a plan is outside the folder.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, Metadata},
    io,
    path::{Path, PathBuf},
};

use rustix::fs::{Access, AtFlags, CWD, accessat};

use super::{
    folder::{STAGED_PREFIX, is_reserved, join, look_at, split},
    outcome::{Action, Difference, Problem, TreeError},
    value::Node,
};

/// The paths to compare, each with the node that should be there. The directories above each path
/// are among them.
pub(super) type Wanted = BTreeMap<String, Option<Node>>;

/// A local file or folder that is to be deleted. Its name may be one that no tree can have.
pub(super) struct Removal {
    pub local: PathBuf,
    pub is_folder: bool,
}

/// What makes a folder equal to a tree, in the order of the fields.
#[derive(Default)]
pub(super) struct Plan {
    pub folder: PathBuf,
    /// What stands where a node of the other kind is wanted. A folder comes after what is in it.
    pub in_the_way: Vec<Removal>,
    /// The directories to make and the files to write. A directory comes before what is in it.
    pub writes: Vec<(String, Node)>,
    pub removals: Vec<Removal>,
    pub differences: Vec<Difference>,
}

pub(super) struct Planner<'a> {
    /// Whether the local file or folder with this path may be deleted.
    may_remove: &'a dyn Fn(&str) -> bool,
    /// The paths that are real folders, and will stay so.
    folders: BTreeSet<String>,
    /// The existing folders in which something is to be made or deleted.
    written_folders: BTreeSet<PathBuf>,
    plan: Plan,
    problems: Vec<Problem>,
}

impl<'a> Planner<'a> {
    /// Plans the `wanted` paths of `folder`. If those are the `whole` tree, the folders are also
    /// searched for what the tree lacks.
    pub fn plan(
        folder: &Path,
        wanted: &Wanted,
        whole: bool,
        may_remove: &'a dyn Fn(&str) -> bool,
    ) -> Result<Plan, TreeError> {
        let mut planner = Self {
            may_remove,
            folders: BTreeSet::new(),
            written_folders: BTreeSet::new(),
            plan: Plan { folder: folder.to_owned(), ..Plan::default() },
            problems: Vec::new(),
        };
        match fs::metadata(folder) {
            Ok(found) if found.is_dir() => planner.folders.extend([String::new()]),
            Ok(_) => return Err(TreeError::at(folder)(io::ErrorKind::NotADirectory.into())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(TreeError::at(folder)(error)),
        }
        for (path, node) in wanted {
            if let Err(error) = planner.compare(path, node.as_ref()) {
                planner.problems.push(Problem::new(folder.join(path).display(), error));
            }
        }
        for directory in planner.folders.clone().iter().filter(|_| whole) {
            if let Err(error) = planner.remove_unwanted(directory, wanted) {
                planner.problems.push(Problem::new(folder.join(directory).display(), error));
            }
        }
        for written in &planner.written_folders {
            if let Err(error) = accessat(CWD, written, Access::WRITE_OK, AtFlags::EACCESS) {
                planner.problems.push(Problem::new(written.display(), io::Error::from(error)));
            }
        }
        TreeError::check(planner.problems)?;
        planner.plan.differences.sort();
        Ok(planner.plan)
    }

    fn compare(&mut self, path: &str, node: Option<&Node>) -> io::Result<()> {
        let local = self.plan.folder.join(path);
        let directory = split(path).0;
        let is_in_real_folder = self.folders.contains(directory);
        let found = if is_in_real_folder { look_at(&local)? } else { None };
        let Some(node) = node else {
            if let Some(found) = found {
                self.remove(local, path, &found, |plan| &mut plan.removals)?;
            }
            return Ok(());
        };
        let action = match (found, &node.contents) {
            (None, _) => Action::Create,
            (Some(found), None) if found.is_dir() => {
                self.folders.insert(path.to_owned());
                return Ok(());
            }
            (Some(found), Some(contents)) if found.is_file() => {
                if found.len() == contents.len() as u64
                    && fs::read(&local).is_ok_and(|it| it == *contents)
                {
                    return Ok(());
                }
                Action::Update
            }
            (Some(found), contents) => {
                if !self.remove(local, path, &found, |plan| &mut plan.in_the_way)? {
                    let wanted = if contents.is_some() { "file" } else { "directory" };
                    let why = format!(
                        "{} is there, and may not be replaced by the tree's {wanted}",
                        describe(&found)
                    );
                    return Err(io::Error::other(why));
                }
                Action::Create
            }
        };
        if is_in_real_folder {
            self.written_folders.insert(self.plan.folder.join(directory));
        }
        let is_directory = node.contents.is_none();
        self.plan.differences.push(Difference { path: path.to_owned(), action, is_directory });
        self.plan.writes.push((path.to_owned(), node.clone()));
        Ok(())
    }

    /// Deletes what is in `directory` and is not `wanted`, and what an interrupted pull has left.
    fn remove_unwanted(&mut self, directory: &str, wanted: &Wanted) -> io::Result<()> {
        for entry in fs::read_dir(self.plan.folder.join(directory))? {
            let entry = entry?;
            let path = join(directory, &entry.file_name().to_string_lossy());
            if !wanted.contains_key(&path) || entry.file_name().to_str().is_none() {
                self.remove(entry.path(), &path, &entry.metadata()?, |plan| &mut plan.removals)?;
            }
        }
        Ok(())
    }

    /// Adds to `list` as much of `local` as may be deleted. Returns whether that is all of it.
    fn remove(
        &mut self,
        local: PathBuf,
        path: &str,
        found: &Metadata,
        list: fn(&mut Plan) -> &mut Vec<Removal>,
    ) -> io::Result<bool> {
        let is_folder = found.is_dir();
        let name = split(path).1;
        if name.starts_with(STAGED_PREFIX) && !is_folder {
            list(&mut self.plan).push(Removal { local, is_folder });
            return Ok(true);
        } else if is_reserved(name) || !(self.may_remove)(path) {
            return Ok(false);
        }
        let mut is_empty = true;
        if is_folder {
            for entry in fs::read_dir(&local)? {
                let entry = entry?;
                let below = join(path, &entry.file_name().to_string_lossy());
                is_empty &= self.remove(entry.path(), &below, &entry.metadata()?, list)?;
            }
        }
        if is_empty {
            self.written_folders.extend(local.parent().map(Path::to_owned));
            let action = Action::Delete;
            self.plan.differences.push(Difference {
                path: path.to_owned(),
                action,
                is_directory: is_folder,
            });
            list(&mut self.plan).push(Removal { local, is_folder });
        }
        Ok(is_empty)
    }
}

fn describe(found: &Metadata) -> &'static str {
    if found.is_dir() {
        "a folder"
    } else if found.is_symlink() {
        "a symbolic link"
    } else if found.is_file() {
        "a file"
    } else {
        "a special file"
    }
}
