//! The harness for starting processes, and for waiting until they have done something.

use std::{
    fs::{self, File},
    os::unix::process::{CommandExt, ExitStatusExt},
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

pub use nix::sys::signal::Signal::{self, *};
use nix::{
    sys::signal::{SigHandler, kill, killpg, signal},
    unistd::Pid,
};
use serde_json::Value;
use tempfile::TempDir;

pub const RIMLOCK: &str = env!("CARGO_BIN_EXE_rimlock");
/// How long a test waits for anything. This is far longer than anything takes, even on a busy
/// machine.
const TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Calls `look` until it returns something. `what` names the wait in the message of a timeout.
#[track_caller]
pub fn wait_for<T>(what: &str, mut look: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = look() {
            return found;
        }
        assert!(started.elapsed() < TIMEOUT, "gave up waiting for {what}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Returns a file's text, which is empty if the file is missing.
pub fn text(file: impl AsRef<Path>) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap_or_default()).into_owned()
}

/// Whether the process can still run. A zombie cannot.
pub fn is_alive(pid: &str) -> bool {
    !matches!(state(pid), None | Some('Z'))
}

/// The process's state, as `ps` gives it.
pub fn state(pid: &str) -> Option<char> {
    // A small Linux image has no `ps`.
    if cfg!(target_os = "linux") {
        return text(format!("/proc/{}/stat", pid.trim())).rsplit_once(") ")?.1.chars().next();
    }
    let ps = Command::new("ps").args(["-o", "stat=", "-p", pid.trim()]).output().unwrap();
    String::from_utf8_lossy(&ps.stdout).trim().chars().next()
}

/// Builds a command that runs in `folder` with `rimlock` on its path. The command inherits none of
/// this process's `RIMLOCK_` variables.
#[allow(unsafe_code)]
pub fn command(program: &str, endpoints: &str, folder: &Path) -> Command {
    let mut command = Command::new(program);
    // A test run under `nohup` or in the background ignores these signals. A user's shell does not,
    // so the command gets their default actions back.
    let restore_signals = || {
        for ignored in [SIGHUP, SIGINT, SIGQUIT] {
            // SAFETY: the default action runs none of our code.
            unsafe { signal(ignored, SigHandler::SigDfl) }?;
        }
        Ok(())
    };
    // SAFETY: the closure only makes system calls.
    unsafe { command.pre_exec(restore_signals) };
    for (name, _) in std::env::vars_os() {
        if name.to_string_lossy().starts_with("RIMLOCK_") {
            command.env_remove(name);
        }
    }
    let programs = Path::new(RIMLOCK).parent().unwrap().display();
    command.env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
    command.env("RIMLOCK_ENDPOINTS", endpoints).current_dir(folder).stdin(Stdio::null());
    command
}

/// A process group that is killed when its leader's input closes. The input closes however the test
/// ends, even by `kill -9`.
struct Group(Child);

impl Group {
    fn new() -> Self {
        let mut leader = Command::new("sh");
        leader.args(["-c", "trap '' HUP INT TERM; read never; kill -s KILL 0"]).process_group(0);
        leader.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Self(leader.spawn().unwrap())
    }

    fn id(&self) -> i32 {
        self.0.id() as i32
    }

    /// Kills the group. Its leader is not reaped before the drop, so the id cannot have been
    /// reused.
    fn kill(&self) {
        let _ = killpg(Pid::from_raw(self.id()), SIGKILL);
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
        let _ = self.0.wait();
    }
}

/// A running process. Dropping this kills the process, and whatever is left in its group.
pub struct Process {
    child: Child,
    group: Group,
    /// The folder with the files `out` and `err`, which receive the process's output.
    streams: TempDir,
    /// The process's arguments, for the messages of failed assertions.
    line: String,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let streams = tempfile::tempdir().unwrap();
        let stream = |name| File::create(streams.path().join(name)).unwrap();
        let group = Group::new();
        command.stdout(stream("out")).stderr(stream("err")).process_group(group.id());
        let child = command.spawn();
        let line = format!("{:?}", Vec::from_iter(command.get_args()));
        Self { child: child.unwrap(), group, streams, line }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn stdout(&self) -> String {
        text(self.streams.path().join("out"))
    }

    pub fn stderr(&self) -> String {
        text(self.streams.path().join("err"))
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits until the process has printed `wanted` on either stream.
    #[track_caller]
    pub fn expect(&mut self, wanted: &str) {
        until(wanted, || {
            let running = self.is_running();
            let printed = self.stdout().contains(wanted) || self.stderr().contains(wanted);
            assert!(printed || running, "{} ended without printing {wanted:?}", self.line);
            printed
        });
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        let status = wait_for(&self.line, || self.child.try_wait().unwrap());
        let bytes = fs::read(self.streams.path().join("out")).unwrap();
        let line = self.line.clone();
        Finished { status, bytes, stdout: self.stdout(), stderr: self.stderr(), line }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.group.kill();
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- {} printed:\n{}{}", self.line, self.stdout(), self.stderr());
        }
    }
}

#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    /// The exact bytes of standard output.
    pub bytes: Vec<u8>,
    pub stdout: String,
    pub stderr: String,
    line: String,
}

impl Finished {
    /// The exit status, as a shell reports it.
    pub fn code(&self) -> i32 {
        self.status.code().or(self.status.signal().map(|signal| 128 + signal)).unwrap()
    }

    /// Asserts that the exit status is `code`, which may be 0, and that standard error contains
    /// `cause`.
    #[track_caller]
    pub fn fails(self, code: i32, cause: &str) -> Self {
        let Self { line, stdout, stderr, .. } = &self;
        assert_eq!(self.code(), code, "{line} printed:\n{stdout}{stderr}");
        assert!(stderr.contains(cause), "{line} did not say {cause:?}, but:\n{stderr}");
        self
    }

    /// Asserts that the process succeeded, and returns its standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.fails(0, "").stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }
}

#[test]
fn nothing_outlives_a_test_that_ends_or_is_killed() {
    for is_killed in [false, true] {
        let mut parent = Process::start(Command::new("sh").args(["-c", "sleep 600 & echo $!"]));
        until("the parent to end", || !parent.is_running());
        let orphan = parent.stdout();
        assert!(is_alive(&orphan));
        if is_killed {
            // A test that is killed runs no destructor, and only its files are closed.
            drop(parent.group.0.stdin.take());
        } else {
            drop(parent);
        }
        until("the orphan to die", || !is_alive(&orphan));
    }
}
