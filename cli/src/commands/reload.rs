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
    log::say,
};

/// A run that takes this long is reported.
const REPORT_AFTER: Duration = Duration::from_secs(10);

/// The command of `--exec`. It is *due* from a change of the file until the command next succeeds.
pub struct Reload {
    hook: Hook,
    /// How long one run may take before it is killed.
    limit: Duration,
    is_due: bool,
    /// The path of the marker, an empty file that exists while the command is due. If this `watch`
    /// is killed, the marker makes the next `watch` run the command.
    marker: Option<PathBuf>,
}

impl Reload {
    /// Where no marker can be kept, nothing shows that the service has reloaded the last change, so
    /// the command is due from the start.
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

    /// Makes the command due. This must be called before the file changes, so that no crash leaves
    /// a changed file without a marker.
    pub fn make_due(&mut self) -> io::Result<()> {
        if let Some(marker) = &self.marker
            && let Err(error) = File::create_new(marker)
            && error.kind() != ErrorKind::AlreadyExists
        {
            return Err(error);
        }
        self.is_due = true;
        Ok(())
    }

    /// Runs the command once, and kills it if it passes its limit.
    pub async fn run(&mut self) {
        let limit = self.limit;
        let mut run = pin!(timeout(limit, self.hook.run("--exec")));
        let ended = tokio::select! {
            biased;
            ended = &mut run => ended,
            () = sleep(REPORT_AFTER) => {
                say(format_args!(
                    "--exec has run for {REPORT_AFTER:?}: changes wait for it, up to its limit of {limit:?}"
                ));
                run.await
            }
        };
        match ended {
            Ok(true) => {
                self.is_due = false;
                if let Some(marker) = &self.marker {
                    // A marker that cannot be removed costs only one more run.
                    let _ = fs::remove_file(marker);
                }
            }
            Ok(false) => {}
            Err(_) => say(format_args!("--exec was killed after {limit:?} (--exec-timeout)")),
        }
    }
}

/// Returns the path of the marker, `.NAME.rimlock-reload` beside the file, or `None` if no marker
/// can be kept. A file that is mounted into a container has none, because the file outlasts the
/// container and a marker would not.
fn marker_for(file: &Path) -> Option<PathBuf> {
    let mut name = OsString::from(".");
    name.push(file.file_name()?);
    name.push(".rimlock-reload");
    let marker = folder(file).join(name);
    let is_valid_name = marker.try_exists().is_ok();
    (is_valid_name && check_writable(folder(file)).is_ok() && !is_mount_point(file))
        .then_some(marker)
}
