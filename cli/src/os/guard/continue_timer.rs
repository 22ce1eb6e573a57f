//! A Linux timer that continues a guard which has been paused together with its wrapper.

use std::{io, ptr, time::Duration};

use nix::{errno::Errno, libc};

/// A timer that sends CONT to this process, so that STOP cannot make the process miss a deadline.
pub struct ContinueTimer(libc::timer_t);

#[allow(unsafe_code)]
impl ContinueTimer {
    /// The timer repeats at this interval, because STOP may come after the timer has fired and
    /// before the guard has set it again. Linux repeats the timer only while CONT has a handler.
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

    /// Makes the timer fire `after` from now, in place of any earlier setting.
    pub fn set(&self, after: Duration) {
        let timespec = |span: Duration| libc::timespec {
            tv_sec: span.as_secs() as _,
            tv_nsec: span.subsec_nanos() as _,
        };
        // A time of zero would turn the timer off.
        let it_value = timespec(after.max(Duration::from_nanos(1)));
        let setting = libc::itimerspec { it_value, it_interval: timespec(Self::REPEAT) };
        // SAFETY: the timer is never deleted, and `setting` is valid for the call.
        unsafe { libc::timer_settime(self.0, 0, &setting, ptr::null_mut()) };
    }
}
