//! `push` and `pull`, which copy a whole tree between a local folder and the cell.

use std::{fs, io, path::PathBuf};

use clap::Args;
use rimlock_client::{
    Client, Sequencer,
    tree::{Action, Difference, Pull, Push, PushOptions, Tree},
};
use rimlock_partition_map::Path;
use serde_json::json;

use super::backup;
use crate::{
    common::Common,
    escape::escape_controls,
    exit::{Failure, NOT_FOUND, Result},
    log::say,
    output::{print, print_line},
    progress::Progress,
};

#[derive(Args, Debug)]
pub struct PushFolder {
    /// The local folder
    folder: PathBuf,
    /// The directory. It is created if it is missing, with its parents
    path: Path,
    /// Delete the nodes that the folder lacks, unless they are ephemeral or locked
    #[arg(long)]
    delete: bool,
    /// Print what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Change something only while this sequencer is valid
    #[arg(long, value_name = "S")]
    sequencer: Option<Sequencer>,
    #[command(flatten)]
    common: Common,
}

impl PushFolder {
    pub async fn run(self) -> Result {
        let folder = self.folder.display();
        match fs::metadata(&self.folder) {
            Ok(found) if found.is_dir() => {}
            Ok(_) => return Err(Failure::usage(format!("{folder} is not a folder: use `put`"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(Failure::new(NOT_FOUND, format!("there is no folder {folder}")));
            }
            Err(error) => return Err(Failure::other(format!("cannot read {folder}: {error}"))),
        }
        self.common.run(async |client| self.push(client).await).await
    }

    async fn push(&self, client: &Client) -> Result {
        let tree = Tree::from_folder(&self.folder).await?;
        say(format_args!("comparing {} files and folders with {}", tree.iter().len(), self.path));
        let mut options = PushOptions::new().delete(self.delete);
        if let Some(sequencer) = &self.sequencer {
            options = options.sequencer(sequencer.clone());
        }
        let push = Push::plan(client, &tree, self.path.as_str(), options).await?;
        for (directory, count) in push.split_directories() {
            say(format_args!(
                "{directory} needs {count} transactions, so readers may see it half changed"
            ));
        }
        for path in push.kept() {
            say(format_args!("keeping {path}, which is ephemeral or locked"));
        }
        if self.dry_run {
            return report(&push.differences(), true, self.common.json).await;
        }
        let mut progress = Progress::default();
        let pushed =
            push.apply(|done, total| progress.report(format_args!("pushed {done} of {total}")));
        report(&pushed.await?, false, self.common.json).await
    }
}

#[derive(Args, Debug)]
pub struct PullFolder {
    /// The directory
    path: Path,
    /// The local folder. It is created if it is missing
    folder: PathBuf,
    /// Read the directory from this backup, and not from a cell. With -, standard input
    #[arg(long, value_name = "FILE")]
    from_backup: Option<PathBuf>,
    /// Delete the local files and folders that the directory lacks, but for .git
    #[arg(long)]
    delete: bool,
    /// Print what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    common: Common,
}

impl PullFolder {
    pub async fn run(self) -> Result {
        if let Some(file) = &self.from_backup {
            return self.save(self.read_backup(file)?).await;
        }
        let pull = async |client: &Client| {
            let path = self.path.as_str();
            let mut progress = Progress::default();
            let report = |count| progress.report(format_args!("read {count} nodes of {path}"));
            self.save(Tree::read(client, path, report).await?).await
        };
        self.common.run(pull).await
    }

    fn read_backup(&self, file: &std::path::Path) -> Result<Tree> {
        let backup = backup::read(file)?;
        let root = &self.path;
        let mut nodes = backup.iter().filter(|(path, ..)| path.is_within(root));
        match nodes.next() {
            Some((_, None, _)) => {}
            Some(_) => return Err(Failure::usage(format!("{root} is a file, not a directory"))),
            None => return Err(Failure::new(NOT_FOUND, format!("the backup has no {root}"))),
        }
        let mut tree = Tree::new();
        for (path, contents, has_read_acl) in nodes {
            let relative = &path.as_str()[root.as_str().len()..];
            tree.insert(relative, contents.map(|contents| &contents[..]), has_read_acl)?;
        }
        Ok(tree)
    }

    async fn save(&self, tree: Tree) -> Result {
        let pull = Pull::plan(&tree, &self.folder, self.delete).await?;
        if self.dry_run {
            return report(pull.differences(), true, self.common.json).await;
        }
        let mut progress = Progress::default();
        let pulled =
            pull.apply(|done, total| progress.report(format_args!("wrote {done} of {total}")));
        report(&pulled.await?, false, self.common.json).await
    }
}

/// Prints how many `differences` there were. A dry run first names each.
async fn report(differences: &[Difference], is_dry_run: bool, as_json: bool) -> Result {
    let count = |action| differences.iter().filter(|it| it.action == action).count();
    let [created, updated, deleted] = [Action::Create, Action::Update, Action::Delete].map(count);
    if as_json {
        let change = |it: &Difference| {
            let kind = if it.is_directory { "directory" } else { "file" };
            json!({"action": verb(it.action), "path": it.path, "kind": kind})
        };
        let changes = Vec::from_iter(differences.iter().map(change));
        return print_line(json!({
            "created": created, "updated": updated, "deleted": deleted,
            "dry_run": is_dry_run, "changes": changes,
        }))
        .await;
    }
    if !is_dry_run {
        return print_line(format!("{created} created, {updated} updated, {deleted} deleted"))
            .await;
    }
    let line = |it: &Difference| {
        let slash = if it.is_directory { "/" } else { "" };
        format!("{}\t{}{slash}\n", verb(it.action), escape_controls(&it.path))
    };
    print(String::from_iter(differences.iter().map(line))).await?;
    print_line(format!("{created} to create, {updated} to update, {deleted} to delete")).await
}

fn verb(action: Action) -> &'static str {
    match action {
        Action::Create => "create",
        Action::Update => "update",
        Action::Delete => "delete",
    }
}
