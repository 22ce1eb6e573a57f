//! `watch --exec`: the command that tells a service of its new file.

use std::{
    ffi::{OsStr, OsString},
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    pin::pin,
    time::Duration,
};

use tokio::time::{sleep, timeout};

use crate::{
    hook::Hook,
    local_copy::{check_writable, folder, is_mount_point},
    output::say,
};

/// A run that takes this long is reported.
const NOTICEABLE: Duration = Duration::from_secs(10);

/// A command that is due from a change of the file until it next succeeds.
pub struct Reload {
    hook: Hook,
    limit: Duration,
    is_due: bool,
    /// An empty file that exists while the command is due, so that the next `watch` runs it if this
    /// one is killed.
    marker: Option<PathBuf>,
}

impl Reload {
    /// Where no marker can be kept, nothing shows that the last change was reloaded, so the command
    /// is due from the start.
    pub fn new(line: &OsStr, limit: Duration, node: &str, file: &Path) -> Self {
        let variables =
            [("RIMLOCK_PATH", node.to_owned()), ("RIMLOCK_OUTPUT", file.display().to_string())];
        let marker = marker_for(file);
        let is_due = marker.as_ref().is_none_or(|marker| marker.exists());
        Self { hook: Hook::new(line, &variables), limit, is_due, marker }
    }

    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// Call it before the file changes.
    pub fn make_due(&mut self) -> io::Result<()> {
        match self.marker.as_ref().map(File::create_new) {
            Some(Err(error)) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => self.is_due = true,
        }
        Ok(())
    }

    /// Runs the command once, and kills it if it passes its limit.
    pub async fn run(&mut self) {
        let limit = self.limit;
        let mut run = pin!(timeout(limit, self.hook.run("--exec")));
        let ended = tokio::select! {
            biased;
            ended = &mut run => ended,
            () = sleep(NOTICEABLE) => {
                say(format_args!(
                    "--exec has run for {NOTICEABLE:?}: changes wait for it, up to its limit of {limit:?}"
                ));
                run.await
            }
        };
        match ended {
            Ok(true) => {
                self.is_due = false;
                // A marker that stays behind costs only one more run.
                let _ = self.marker.as_ref().map(fs::remove_file);
            }
            Ok(false) => {}
            Err(_) => say(format_args!("--exec was killed after {limit:?} (--exec-timeout)")),
        }
    }
}

/// `.NAME.rimlock-reload`, beside the file. A mounted file outlasts the container around it, and
/// with that any marker.
fn marker_for(file: &Path) -> Option<PathBuf> {
    let mut name = OsString::from(".");
    name.push(file.file_name()?);
    name.push(".rimlock-reload");
    let marker = folder(file).join(name);
    let is_valid_name = marker.try_exists().is_ok();
    (is_valid_name && check_writable(folder(file)).is_ok() && !is_mount_point(file))
        .then_some(marker)
}
