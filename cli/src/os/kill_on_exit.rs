//! Makes Linux kill a process group when this process ends, even by `kill -9`.

use std::{
    io,
    os::{
        fd::{AsRawFd, RawFd},
        unix::{net::UnixStream, process::CommandExt},
    },
    process::Command,
};

use nix::{
    errno::Errno,
    libc::{self, c_int},
    unistd::{Pid, getpid},
};

/// The `fcntl` command that chooses the signal of `O_ASYNC`. The libc crate lacks it.
const F_SETSIG: c_int = 10;

/// Kills a process group when this value is dropped or this process ends, unless the value has been
/// disarmed.
///
/// A socket can be set to signal a process group when the socket's peer closes. Both sockets of a
/// pair are set to send KILL, so whichever the kernel closes first triggers the other.
///
/// There are two ways to arm the pair, because there are two needs. A hook has nothing else to kill
/// it, so it must not run for a moment unarmed, and must not start if arming fails. A guarded
/// command must start even if arming fails, and until the pair is armed the command is covered by
/// its parent-death signal and by the standby.
pub(super) struct KillOnExit([UnixStream; 2]);

impl KillOnExit {
    /// Arms the pair for a `group` that is already running. A failure leaves the group running.
    pub fn arm_after_spawn(group: Pid) -> io::Result<Self> {
        let armed = Self::without_group()?;
        set_group(armed.sockets(), group)?;
        Ok(armed)
    }

    /// Arms the pair for the group that `command` will lead. The child registers its own group
    /// before it runs its program, and the spawn fails if the child cannot. The caller must spawn
    /// `command` only once, and while the result is alive.
    #[allow(unsafe_code)]
    pub fn arm_before_spawn(command: &mut Command) -> io::Result<Self> {
        let armed = Self::without_group()?;
        let sockets = armed.sockets();
        // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
        unsafe { command.pre_exec(move || set_group(sockets, getpid())) };
        Ok(armed)
    }

    /// Closes the sockets without killing the group.
    pub fn disarm(self) {
        fcntl_both(self.sockets(), libc::F_SETFL, 0)
            .expect("an open socket's flags can be cleared");
    }

    fn without_group() -> io::Result<Self> {
        let armed = Self(UnixStream::pair()?.into());
        fcntl_both(armed.sockets(), F_SETSIG, libc::SIGKILL)?;
        fcntl_both(armed.sockets(), libc::F_SETFL, libc::O_ASYNC)?;
        Ok(armed)
    }

    fn sockets(&self) -> [RawFd; 2] {
        self.0.each_ref().map(AsRawFd::as_raw_fd)
    }
}

fn set_group(sockets: [RawFd; 2], group: Pid) -> io::Result<()> {
    // A negative owner names a process group.
    fcntl_both(sockets, libc::F_SETOWN, -group.as_raw())
}

#[allow(unsafe_code)]
fn fcntl_both(sockets: [RawFd; 2], command: c_int, value: c_int) -> io::Result<()> {
    for socket in sockets {
        // SAFETY: each command that is used here takes an integer, and touches no memory.
        Errno::result(unsafe { libc::fcntl(socket, command, value) })?;
    }
    Ok(())
}
