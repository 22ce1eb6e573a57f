//! The standby: the guard's parent, which finishes the work of a guard that is killed.
//!
//! People kill a wrapper by its program's path, or together with its children. Some process must be
//! left to end the tree, so the standby waits as `/bin/sh`, and the guard is a grandchild of the
//! wrapper. The standby is a subreaper, so it inherits the tree when the guard dies. Only then does
//! the standby's shell run this program again.
//!
//! The guard writes a line to a pipe whenever the remaining work changes. The pipe closes when the
//! guard ends, and the last line then says what the standby must do.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::{self, PipeReader, PipeWriter, Write},
    os::{
        fd::AsRawFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    process::Command,
};

use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    unistd::{ForkResult, fork},
};
use serde::{Deserialize, Serialize};

use super::GUARD_COMMAND;

/// The standby's shell script. It reads the pipe to its end, and then runs its arguments with the
/// last line added. An empty last line means that no work remains, and the script just exits.
const SCRIPT: &str = r#"d=; while read -r l; do d=$l; done; [ -z "$d" ] || exec "$@" "$d""#;

/// What the standby must do if the guard dies.
#[derive(Serialize, Deserialize)]
pub enum RemainingWork {
    /// The tree may be running. It must be killed, and `--on-lost` must then run.
    KillTree { on_lost: Option<OsString> },
    /// The tree has been killed, and `--on-lost` runs with this pid.
    AwaitHook(i32),
}

/// The guard's end of the pipe to the standby. It is `None` if no standby could be made, and only
/// the wrapper can then take over from a dead guard.
pub struct Standby(Option<PipeWriter>);

impl Standby {
    pub fn none() -> Self {
        Self(None)
    }

    /// Forks. The parent becomes the standby and never returns, and the child returns to go on as
    /// the guard. This must be called before any thread starts.
    #[allow(unsafe_code)]
    pub fn fork(socket: &UnixStream) -> Self {
        let Ok(program) = File::open("/proc/self/exe") else { return Self::none() };
        let Ok((reader, writer)) = io::pipe() else { return Self::none() };
        #[cfg(target_os = "linux")]
        if nix::sys::prctl::set_child_subreaper(true).is_err() {
            return Self::none();
        }
        // SAFETY: the process has no other thread, so the child may do anything.
        match unsafe { fork() } {
            Ok(ForkResult::Parent { .. }) => {
                let _ = become_shell(&program, socket, reader);
                // A container image may have no shell. The wrapper then adopts the guard.
                std::process::exit(0)
            }
            Ok(ForkResult::Child) => Self(Some(writer)),
            Err(_) => Self::none(),
        }
    }

    pub fn set_remaining_work(&mut self, work: &RemainingWork) {
        self.write_line(&serde_json::to_string(work).expect("all remaining work has a JSON form"));
    }

    /// Tells the standby to do nothing when the guard ends.
    pub fn clear_remaining_work(&mut self) {
        self.write_line("");
    }

    fn write_line(&mut self, line: &str) {
        if let Some(pipe) = &mut self.0 {
            // The write fails if the standby has been killed, and the guard goes on without one.
            let _ = pipe.write_all(format!("{line}\n").as_bytes());
        }
    }
}

/// Replaces this process with the standby's shell, and returns only on failure. The shell keeps
/// `program` and `socket` open, so that it can run the same build again with the same socket.
fn become_shell(program: &File, socket: &UnixStream, pipe: PipeReader) -> io::Result<()> {
    fcntl(program, FcntlArg::F_SETFD(FdFlag::empty()))?;
    fcntl(socket, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", SCRIPT, "standby"]).arg(format!("/proc/self/fd/{}", program.as_raw_fd()));
    shell.arg(GUARD_COMMAND).arg(socket.as_raw_fd().to_string());
    // In bash, `TMOUT` would limit how long `read` waits for the guard.
    shell.env_remove("TMOUT").stdin(pipe);
    Err(shell.exec())
}

/// Returns the work that the guard has left, given the last line that the standby's shell read.
/// This reads on to the end of the pipe, so that a shell which gave up early cannot make the
/// standby act while the guard is alive.
pub fn read_remaining_work(read_by_shell: &OsStr) -> Option<RemainingWork> {
    let last = io::stdin().lines().map_while(Result::ok).last();
    serde_json::from_str(last.as_deref().or(read_by_shell.to_str())?).ok()
}
