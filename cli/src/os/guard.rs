//! The guard: a second process that stops a command when its wrapper cannot.
//!
//! The wrapper sends it orders down a pipe. If the wrapper is paused, the last deadline passes and
//! the guard freezes the command's group. If it is killed, the pipe closes and the guard kills it.

use std::{
    fs::File,
    io::{self, PipeWriter, Read},
    os::{fd::AsFd, unix::process::CommandExt},
    path::PathBuf,
    process::{Child, Command, Stdio},
    time::Duration,
};

use nix::{
    fcntl::{FcntlArg, OFlag, fcntl},
    poll::{PollFd, PollFlags, poll},
    sys::signal::{SigSet, Signal, killpg},
    unistd::{Pid, write},
};
use rimlock_proto::time::{Clock, Time};

/// The argument that makes this program a guard.
pub const GUARD_COMMAND: &str = "--guard-a-command";

/// `poll` stands still while the machine is suspended, so the clock is read this often.
const LONGEST_NAP: Duration = Duration::from_millis(250);

/// When a command must no longer run, and what it gets then: STOP or KILL.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadline {
    pub at: Time,
    pub signal: Signal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Guard(Pid),
    Until(Deadline),
}

impl Order {
    const BYTES: usize = 9;

    /// Allocates nothing, so it works between fork and exec. A write this small is never split.
    pub fn send(self, pipe: impl AsFd) {
        let (kind, number) = match self {
            Self::Guard(group) => (0, group.as_raw() as u64),
            Self::Until(Deadline { at, signal }) => {
                (signal as u8, (at - Time::ZERO).as_nanos() as u64)
            }
        };
        let mut record = [kind; Self::BYTES];
        record[1..].copy_from_slice(&number.to_le_bytes());
        // If the guard is gone, the wrapper still keeps the deadlines itself.
        let _ = write(pipe, &record);
    }

    fn receive(pipe: &mut impl Read) -> Option<Self> {
        let mut record = [0; Self::BYTES];
        pipe.read_exact(&mut record).ok()?;
        let [kind, number @ ..] = record;
        let number = u64::from_le_bytes(number);
        if kind == 0 {
            // To `killpg`, 0 and 1 do not mean one group.
            return i32::try_from(number)
                .ok()
                .filter(|&n| n > 1)
                .map(Pid::from_raw)
                .map(Self::Guard);
        }
        let at = Time::ZERO + Duration::from_nanos(number);
        Some(Self::Until(Deadline { at, signal: Signal::try_from(i32::from(kind)).ok()? }))
    }
}

/// The wrapper's end. Dropping it dismisses the guard.
pub(super) struct Guard {
    process: Child,
    pub orders: PipeWriter,
}

impl Guard {
    pub fn start() -> io::Result<Self> {
        let (reader, orders) = io::pipe()?;
        fcntl(&orders, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        let mut command = Command::new(this_program()?);
        command.arg0("rimlock").arg(GUARD_COMMAND).current_dir("/");
        // In a group of its own, it outlives a signal to the wrapper's.
        command.process_group(0).stdin(reader).stdout(Stdio::null()).stderr(Stdio::null());
        Ok(Self { process: command.spawn()?, orders })
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

fn this_program() -> io::Result<PathBuf> {
    // On Linux this works even after an upgrade has replaced the file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() { Ok(running) } else { std::env::current_exe() }
}

/// The whole life of a guard.
pub fn stand_guard() -> io::Result<()> {
    SigSet::all().thread_block()?;
    let mut orders = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let (clock, mut group, mut deadline, mut froze) = (Clock::default(), None, None, false);
    loop {
        let armed: Option<(Pid, Deadline)> = group.zip(deadline);
        let left = armed.map_or(Duration::MAX, |(_, deadline)| deadline.at - clock.now());
        let nap = left.min(LONGEST_NAP).as_micros().div_ceil(1000) as u16;
        if poll(&mut [PollFd::new(orders.as_fd(), PollFlags::POLLIN)], nap).unwrap_or(0) == 0 {
            // The time was read before the pipe, so an order that was sent in time has been seen.
            if let Some((group, Deadline { signal, .. })) = armed.filter(|_| left.is_zero()) {
                let _ = killpg(group, signal);
                (deadline, froze) = (None, true);
            }
            continue;
        }
        match (Order::receive(&mut orders), group) {
            (Some(Order::Guard(new)), _) => group = Some(new),
            (Some(Order::Until(new)), _) => {
                deadline = Some(new);
                if let Some(group) = group.filter(|_| froze && clock.now() < new.at) {
                    let _ = killpg(group, Signal::SIGCONT);
                    froze = false;
                }
            }
            (None, Some(group)) => return Ok(killpg(group, Signal::SIGKILL)?),
            (None, None) => return Ok(()),
        }
    }
}
