//! The deputy: the guard's parent, which finishes the work of a guard that is killed.
//!
//! Whoever kills the wrapper by its program's path, or together with its children, must leave a
//! process to end the tree. So the deputy waits as `/bin/sh`, and the guard is no child of the
//! wrapper. As a subreaper it inherits the tree, and only then does it run this program again.
//!
//! Over a pipe the guard keeps it told of what is left to do. The pipe closes when the guard ends.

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

/// Runs its arguments with the last line of its input added, unless that line is empty.
const SCRIPT: &str = r#"d=; while read -r l; do d=$l; done; [ -z "$d" ] || exec "$@" "$d""#;

/// What is left to do if the guard dies.
#[derive(Serialize, Deserialize)]
pub enum Duty {
    KillTree {
        on_lost: Option<OsString>,
    },
    /// The tree has been killed, and `--on-lost` runs with this pid.
    AwaitHook(i32),
}

/// The guard's end of the pipe. Without a deputy, only the wrapper can take over from a dead guard.
#[derive(Default)]
pub struct Deputy(Option<PipeWriter>);

impl Deputy {
    /// Makes this process the deputy, and returns only in its child, which goes on as the guard.
    /// Call it before any thread starts.
    #[allow(unsafe_code)]
    pub fn appoint(socket: &UnixStream) -> Self {
        let (Ok(program), Ok((reader, writer))) = (File::open("/proc/self/exe"), io::pipe()) else {
            return Self::default();
        };
        #[cfg(target_os = "linux")]
        if nix::sys::prctl::set_child_subreaper(true).is_err() {
            return Self::default();
        }
        // SAFETY: the process has no other thread, so the child may do anything.
        match unsafe { fork() } {
            Ok(ForkResult::Parent { .. }) => {
                let _ = become_shell(&program, socket, reader);
                // An image may have no shell. The guard is then adopted by the wrapper.
                std::process::exit(0)
            }
            Ok(ForkResult::Child) => Self(Some(writer)),
            Err(_) => Self::default(),
        }
    }

    pub fn assign(&mut self, duty: &Duty) {
        self.tell(&serde_json::to_string(duty).expect("every duty has a JSON form"));
    }

    /// Leaves it with nothing to do.
    pub fn dismiss(&mut self) {
        self.tell("");
    }

    fn tell(&mut self, line: &str) {
        if let Some(pipe) = &mut self.0 {
            // The guard does its work all the same if the deputy has been killed.
            let _ = pipe.write_all(format!("{line}\n").as_bytes());
        }
    }
}

/// Returns only if it fails.
fn become_shell(program: &File, socket: &UnixStream, duties: PipeReader) -> io::Result<()> {
    fcntl(program, FcntlArg::F_SETFD(FdFlag::empty()))?;
    fcntl(socket, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", SCRIPT, "deputy"]).arg(format!("/proc/self/fd/{}", program.as_raw_fd()));
    shell.arg(GUARD_COMMAND).arg(socket.as_raw_fd().to_string());
    // In bash this variable limits how long `read` waits.
    shell.env_remove("TMOUT").stdin(duties);
    Err(shell.exec())
}

/// The duty of a deputy whose shell has read `so_far`. It reads on to the end of the pipe, so that
/// a shell which gave up early cannot make it act beside a living guard.
pub fn final_duty(so_far: &OsStr) -> Option<Duty> {
    let last = io::stdin().lines().map_while(Result::ok).last();
    serde_json::from_str(last.as_deref().or(so_far.to_str())?).ok()
}
