//! What Linux does for a guard that is paused or killed together with its wrapper.

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixStream},
    ptr,
    time::Duration,
};

use nix::{errno::Errno, libc, unistd::Pid};

/// A timer that sends CONT to this process, so that STOP cannot make it miss a deadline.
pub struct ContinueTimer(libc::timer_t);

#[allow(unsafe_code)]
impl ContinueTimer {
    /// The timer repeats, since STOP may come between its firing and its next setting. Linux
    /// repeats it only if CONT has a handler.
    const REPEAT: Duration = Duration::from_millis(50);

    pub fn new() -> io::Result<Self> {
        // SAFETY: `sigevent` is plain data, for which zeroes are valid.
        let mut event: libc::sigevent = unsafe { std::mem::zeroed() };
        event.sigev_notify = libc::SIGEV_SIGNAL;
        event.sigev_signo = libc::SIGCONT;
        let mut timer = ptr::null_mut();
        // SAFETY: both pointers are valid for the call.
        Errno::result(unsafe { libc::timer_create(libc::CLOCK_BOOTTIME, &mut event, &mut timer) })?;
        Ok(Self(timer))
    }

    pub fn set(&self, after: Duration) {
        let timespec = |span: Duration| libc::timespec {
            tv_sec: span.as_secs() as _,
            tv_nsec: span.subsec_nanos() as _,
        };
        // Zero would turn the timer off.
        let it_value = timespec(after.max(Duration::from_nanos(1)));
        let setting = libc::itimerspec { it_value, it_interval: timespec(Self::REPEAT) };
        // SAFETY: the timer is never deleted, and `setting` is valid for the call.
        unsafe { libc::timer_settime(self.0, 0, &setting, ptr::null_mut()) };
    }
}

/// While it is armed, the kernel kills a process group when this process ends, however it ends.
///
/// A socket can be set to signal a process group when its peer closes. Both sockets of a pair are
/// set so and left open, and whichever the kernel closes first sets off the other.
pub struct KillOnExit(&'static (UnixStream, UnixStream));

impl KillOnExit {
    pub fn arm(group: Pid) -> io::Result<Self> {
        /// The libc crate lacks it.
        const F_SETSIG: libc::c_int = 10;
        let armed = Self(Box::leak(Box::new(UnixStream::pair()?)));
        armed.set(libc::F_SETOWN, -group.as_raw())?;
        armed.set(F_SETSIG, libc::SIGKILL)?;
        armed.set(libc::F_SETFL, libc::O_ASYNC)?;
        Ok(armed)
    }

    pub fn disarm(self) {
        self.set(libc::F_SETFL, 0).expect("an open socket's flags can be cleared");
    }

    #[allow(unsafe_code)]
    fn set(&self, command: libc::c_int, value: libc::c_int) -> io::Result<()> {
        for socket in [&self.0.0, &self.0.1] {
            // SAFETY: the socket is open, and each command that is used here takes an integer.
            Errno::result(unsafe { libc::fcntl(socket.as_raw_fd(), command, value) })?;
        }
        Ok(())
    }
}
