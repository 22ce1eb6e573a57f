//! Has Linux kill a process group when this process ends, even by `kill -9`.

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

/// The libc crate lacks this command.
const F_SETSIG: c_int = 10;

/// The kernel kills a process group when this is dropped or this process ends, unless it has been
/// disarmed.
///
/// A socket can be set to signal a process group when its peer closes. Both sockets of a pair are
/// set so, and whichever the kernel closes first sets off the other.
pub(super) struct KillOnExit([UnixStream; 2]);

impl KillOnExit {
    pub fn arm(group: Pid) -> io::Result<Self> {
        let armed = Self::without_group()?;
        set_group(armed.sockets(), group)?;
        Ok(armed)
    }

    /// Arms it for the group that `command` will lead. The child names its own group before it runs
    /// its program, so this process cannot die too early. `command` must be spawned at once, and
    /// only once.
    #[allow(unsafe_code)]
    pub fn arm_for(command: &mut Command) -> io::Result<Self> {
        let armed = Self::without_group()?;
        let sockets = armed.sockets();
        // SAFETY: the closure only makes system calls. It neither allocates nor takes a lock.
        unsafe { command.pre_exec(move || set_group(sockets, getpid())) };
        Ok(armed)
    }

    pub fn disarm(self) {
        set(self.sockets(), libc::F_SETFL, 0).expect("an open socket's flags can be cleared");
    }

    fn without_group() -> io::Result<Self> {
        let armed = Self(UnixStream::pair()?.into());
        set(armed.sockets(), F_SETSIG, libc::SIGKILL)?;
        set(armed.sockets(), libc::F_SETFL, libc::O_ASYNC)?;
        Ok(armed)
    }

    fn sockets(&self) -> [RawFd; 2] {
        self.0.each_ref().map(AsRawFd::as_raw_fd)
    }
}

fn set_group(sockets: [RawFd; 2], group: Pid) -> io::Result<()> {
    set(sockets, libc::F_SETOWN, -group.as_raw())
}

#[allow(unsafe_code)]
fn set(sockets: [RawFd; 2], command: c_int, value: c_int) -> io::Result<()> {
    for socket in sockets {
        // SAFETY: each command that is used here takes an integer, and touches no memory.
        Errno::result(unsafe { libc::fcntl(socket, command, value) })?;
    }
    Ok(())
}
