//! The wrapper's side of a guard. It starts the guard, exchanges messages with the guard, and takes
//! over if the guard and the standby both die.

use std::{
    ffi::OsString,
    io,
    os::{
        fd::AsRawFd,
        unix::{net::UnixStream, process::CommandExt},
    },
    path::PathBuf,
    process::Command,
    time::Duration,
};

use nix::{
    fcntl::{FcntlArg, FdFlag, fcntl},
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tokio::{
    task::JoinHandle,
    time::{sleep, timeout},
};

use super::{
    GUARD_COMMAND, GUARD_DIED, HOOK_DELAY, KILL_TIMEOUT, POLL_INTERVAL,
    channel::{Channel, Closed},
    protocol::{Report, Request, Start},
};
use crate::{
    hook::Hook,
    log::say,
    os::{Child, children, procfs::Process, tree::Tree},
};

/// How far the guard has come with `--on-lost`, which decides what a takeover must do.
enum OnLost {
    /// The tree may still be running. The hook, if there is one, has not started.
    Pending(Option<Hook>),
    /// The tree has been killed, and the hook is running with this pid.
    Running(Pid),
    /// The hook has ended, or a takeover has assumed responsibility for it.
    Over,
}

pub struct GuardConnection {
    /// The process that the wrapper started, which leads the guard's process group. It is the
    /// standby if the guard has one, and otherwise the guard itself.
    guard: Child,
    channel: Channel<Request, Report>,
    /// The guard and all its descendants. The wrapper is a subreaper, so it inherits the command's
    /// tree when the guard and the standby have died.
    tree: Tree,
    on_lost: OnLost,
    /// The task that finishes the guard's work, once the guard and the standby have died.
    takeover: Option<JoinHandle<()>>,
}

impl GuardConnection {
    /// Starts a guard. The command and `--on-lost` inherit `environment` through the guard.
    #[allow(unsafe_code)]
    pub fn start(start: Start, environment: &[(OsString, OsString)]) -> io::Result<Self> {
        let tree = Tree::new()?;
        let (ours, theirs) = UnixStream::pair()?;
        let mut channel = Channel::new(ours)?;

        // Neither this program's name nor the command is among the guard's arguments, so whoever
        // kills the wrapper by a pattern leaves the guard to clean up.
        let mut command = Command::new(this_program()?);
        command.arg0("guard").arg(GUARD_COMMAND).arg(theirs.as_raw_fd().to_string());
        // The guard gets a process group of its own, so that a signal to the wrapper's group does
        // not reach the guard.
        command.process_group(0).envs(environment.iter().cloned());
        let inherit_socket = move || {
            fcntl(&theirs, FcntlArg::F_SETFD(FdFlag::empty()))?;
            Ok(())
        };
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(inherit_socket) };
        let guard = Child::spawn(&mut command)?;

        let on_lost = start.options.on_lost.as_ref();
        let hook = on_lost.map(|line| Hook::outliving_process(line, environment));
        channel.send(&Request::Start(start));
        Ok(Self { guard, channel, tree, on_lost: OnLost::Pending(hook), takeover: None })
    }

    /// Sends `request` without waiting. A request that can recur is dropped if the guard has
    /// stopped reading, so that the queue stays bounded.
    pub fn send(&mut self, request: Request) {
        match request {
            Request::Finish { .. } | Request::Kill => self.channel.send(&request),
            _ => self.channel.send_unless_full(&request),
        }
        // Somebody may have paused the guard, which could then not act on the request.
        self.guard.signal_group(Signal::SIGCONT);
    }

    /// Makes the guard act as if the wrapper had died. The guard's reports still arrive.
    pub fn hang_up(&self) {
        self.channel.hang_up();
        self.guard.signal_group(Signal::SIGCONT);
    }

    /// Whether `group` is a process group of the command's descendants.
    pub fn has_group(&self, group: Pid) -> bool {
        self.tree.members().iter().any(|member| member.group == group)
    }

    /// Waits for the next report. Messages and reports about `--on-lost` are handled here, and not
    /// returned. This is cancel safe, and must not be called again after [`Report::Done`].
    pub async fn next(&mut self) -> Report {
        loop {
            if let Some(takeover) = &mut self.takeover {
                takeover.await.expect("the takeover does not panic");
                return Report::Done { killed: true };
            }
            match self.channel.receive().await {
                Ok(Report::Message(message)) => say(message),
                Ok(Report::HookStarted(pid)) => self.on_lost = OnLost::Running(Pid::from_raw(pid)),
                Ok(Report::HookEnded) => self.on_lost = OnLost::Over,
                Ok(report) => {
                    if let Report::Started(group) = report {
                        self.tree.set_group(Pid::from_raw(group));
                    }
                    return report;
                }
                Err(Closed) => self.take_over(),
            }
        }
    }

    /// Finishes the work of a dead guard that has no standby. The command is killed, because
    /// nothing would stop it any more if the wrapper were paused.
    ///
    /// A standby takes the same steps by running the guard's own cleanup. The wrapper cannot run
    /// that code, because the wrapper differs from a guard in three ways. Its children are reaped
    /// by a task of their own, which must be held off while the tree is walked. It has descendants
    /// that are not the command's, which must be spared. And it does not have the command's
    /// variables in its own environment, so it must pass them to the hook. The result differs too:
    /// the wrapper waits only [`KILL_TIMEOUT`] for a process that cannot be killed, and explains no
    /// wait.
    fn take_over(&mut self) {
        let on_lost = std::mem::replace(&mut self.on_lost, OnLost::Over);
        let mut survivors = Vec::new();
        if let OnLost::Pending(_) = on_lost {
            survivors = children::without_reaping(|| self.tree.kill());
            say(GUARD_DIED);
        }
        self.takeover = Some(tokio::spawn(async move {
            match on_lost {
                OnLost::Pending(Some(hook)) => {
                    await_end(&survivors, HOOK_DELAY).await;
                    hook.run("--on-lost").await;
                }
                OnLost::Running(pid) => {
                    while kill(pid, None).is_ok() {
                        sleep(POLL_INTERVAL).await;
                    }
                }
                OnLost::Pending(None) | OnLost::Over => {}
            }
            await_end(&survivors, KILL_TIMEOUT).await;
        }));
    }
}

/// Waits until all of `processes` have ended, or for `limit`.
async fn await_end(processes: &[Process], limit: Duration) {
    let ended = async {
        while processes.iter().any(|process| process.id.is_alive()) {
            sleep(POLL_INTERVAL).await;
        }
    };
    let _ = timeout(limit, ended).await;
}

fn this_program() -> io::Result<PathBuf> {
    // On Linux this link names the running build, even after an upgrade has replaced the file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() { Ok(running) } else { std::env::current_exe() }
}
