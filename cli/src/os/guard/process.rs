//! The entry point of a guard process, and of a standby that takes over from a dead guard.

use std::{
    io,
    os::{
        fd::{FromRawFd, RawFd},
        unix::net::UnixStream,
    },
};

use nix::{
    errno::Errno,
    libc,
    sys::signal::{SigSet, SigmaskHow, kill},
    unistd::Pid,
};
use rimlock_proto::time::Time;

use super::{
    GUARD_DIED,
    channel::Channel,
    protocol::{AtDeadline, Daemons, GuardOptions, Request},
    standby::{RemainingWork, Standby, read_remaining_work},
    state::{EndReason, Guard},
};

/// The positions of the arguments that follow [`GUARD_COMMAND`](super::GUARD_COMMAND).
const SOCKET_ARGUMENT: usize = 2;
const REMAINING_WORK_ARGUMENT: usize = 3;

/// Runs this process as a guard, or as the standby of a guard that has died.
pub fn run_guard() -> io::Result<()> {
    // With signals blocked, the guard outlasts a TERM that is sent to every process of a unit.
    let inherited_mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_name(c"guard")?;
    let socket = inherited_socket()?;
    if let Some(read_by_shell) = std::env::args_os().nth(REMAINING_WORK_ARGUMENT) {
        let Some(work) = read_remaining_work(&read_by_shell) else { return Ok(()) };
        return runtime()?.block_on(take_over_as_standby(socket, work));
    }
    let standby = Standby::fork(&socket);
    runtime()?.block_on(guard_command(socket, standby, inherited_mask))
}

/// Builds a runtime with one thread, because Linux kills the command when the thread that started
/// the command ends.
fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

/// Waits for the wrapper to name a command, and guards that command to its end.
async fn guard_command(
    socket: UnixStream,
    standby: Standby,
    inherited_mask: SigSet,
) -> io::Result<()> {
    let mut wrapper = Channel::new(socket)?;
    let Ok(Request::Start(start)) = wrapper.receive().await else { return Ok(()) };
    let deadline = Time::ZERO + start.deadline;
    let mut guard = Guard::new(wrapper, standby, start.options, deadline, inherited_mask)?;
    // The standby is told first, so the command never runs without a standby that would kill it.
    let on_lost = guard.options.on_lost.clone();
    guard.standby.set_remaining_work(&RemainingWork::KillTree { on_lost });
    let reason = guard.enforce_deadline(&start.command).await;
    guard.clean_up(reason).await;
    Ok(())
}

/// Finishes the work of a guard that has died, in the process that was the guard's standby.
///
/// The standby has inherited the guard's socket and children, so it runs the guard's own cleanup,
/// and the wrapper sees the usual reports. A wrapper that has lost the standby too cannot use this
/// code: `GuardConnection::take_over` says why.
async fn take_over_as_standby(socket: UnixStream, work: RemainingWork) -> io::Result<()> {
    let new_guard = |on_lost| {
        let options =
            GuardOptions { at_deadline: AtDeadline::Kill, on_lost, daemons: Daemons::End };
        Guard::new(Channel::new(socket)?, Standby::none(), options, Time::NEVER, SigSet::empty())
    };
    match work {
        RemainingWork::KillTree { on_lost } => {
            let mut guard = new_guard(on_lost)?;
            // Every descendant that this process has already is a member of the dead guard's tree.
            guard.tree.spare_none();
            guard.tell_user(GUARD_DIED.into());
            guard.clean_up(EndReason::KillCommand).await;
        }
        RemainingWork::AwaitHook(pid) => {
            let mut guard = new_guard(None)?;
            let hook = Pid::from_raw(pid);
            // If the hook ended together with the guard, the standby's shell has reaped the hook.
            if kill(hook, None) != Err(Errno::ESRCH) {
                guard.await_hook(hook).await;
            }
            guard.report_done(EndReason::KillCommand).await;
        }
    }
    Ok(())
}

/// Takes ownership of the socket to the wrapper, and keeps the command from inheriting the socket.
#[allow(unsafe_code)]
fn inherited_socket() -> io::Result<UnixStream> {
    let argument = std::env::args_os().nth(SOCKET_ARGUMENT);
    let number = argument.and_then(|text| text.to_str()?.parse::<RawFd>().ok());
    let number = number.filter(|&number| number > libc::STDERR_FILENO).ok_or(Errno::EBADF)?;
    // SAFETY: the call only sets a flag, and fails if the descriptor is not open.
    Errno::result(unsafe { libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    // SAFETY: the descriptor is open, and nothing else in this process owns it.
    Ok(unsafe { UnixStream::from_raw_fd(number) })
}
