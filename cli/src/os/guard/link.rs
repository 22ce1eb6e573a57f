//! The wrapper's end of a guard: starting it, hearing from it, and taking over if it dies.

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
    GUARD_COMMAND, GUARD_DIED, HOOK_DELAY, KILL_PATIENCE, POLL,
    channel::{Channel, Closed},
    protocol::{Order, Report, Start},
};
use crate::{
    hook::Hook,
    os::{Child, children, procfs::Process, tree::Tree},
    output::say,
};

/// How far the guard has come with `--on-lost`.
enum OnLost {
    /// The tree may still be running. The hook, if there is one, has not started.
    Pending(Option<Hook>),
    Running(Pid),
    Over,
}

pub struct GuardLink {
    /// The leader of the guard's process group, which is its deputy if it has one.
    guard: Child,
    channel: Channel<Order, Report>,
    /// The guard and all below it. What the guard has adopted comes to this process if it dies.
    tree: Tree,
    on_lost: OnLost,
    /// The guard's last duties, once it and its deputy have died.
    takeover: Option<JoinHandle<()>>,
}

impl GuardLink {
    /// Starts a guard. The command and the hook inherit `environment` through it.
    #[allow(unsafe_code)]
    pub fn start(start: Start, environment: &[(OsString, OsString)]) -> io::Result<Self> {
        let tree = Tree::new()?;
        let (ours, theirs) = UnixStream::pair()?;
        let mut channel = Channel::new(ours)?;

        // Neither this program's name nor the command is among the guard's arguments, so whoever
        // kills the wrapper by a pattern leaves the guard to clean up.
        let mut command = Command::new(this_program()?);
        command.arg0("guard").arg(GUARD_COMMAND).arg(theirs.as_raw_fd().to_string());
        // In a group of its own, the guard also outlives a signal to the wrapper's group.
        command.process_group(0).envs(environment.iter().cloned());
        let inherit_socket = move || {
            fcntl(&theirs, FcntlArg::F_SETFD(FdFlag::empty()))?;
            Ok(())
        };
        // SAFETY: the closure makes one system call.
        unsafe { command.pre_exec(inherit_socket) };
        let guard = Child::spawn(&mut command)?;

        let hook = start.terms.on_lost.as_ref().map(|line| Hook::lasting(line, environment));
        channel.send(&Order::Start(start));
        Ok(Self { guard, channel, tree, on_lost: OnLost::Pending(hook), takeover: None })
    }

    pub fn send(&mut self, order: Order) {
        match order {
            Order::Finish { .. } | Order::Kill => self.channel.send(&order),
            _ => self.channel.offer(&order),
        }
        // Somebody may have paused the guard.
        self.guard.signal_group(Signal::SIGCONT);
    }

    /// Has the guard do what it would if this process had died. Its reports still arrive.
    pub fn hang_up(&self) {
        self.channel.hang_up();
        self.guard.signal_group(Signal::SIGCONT);
    }

    /// Whether `group` is a process group of the command's descendants.
    pub fn has_group(&self, group: Pid) -> bool {
        self.tree.members().iter().any(|member| member.group == group)
    }

    /// Waits for the next report, until [`Report::Done`]. Dropping the future loses none.
    pub async fn next(&mut self) -> Report {
        loop {
            if let Some(takeover) = &mut self.takeover {
                takeover.await.expect("the takeover does not panic");
                return Report::Done { killed: true };
            }
            match self.channel.receive().await {
                Ok(Report::Notice(notice)) => say(notice),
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

    /// Without a guard nothing would stop the command if this process were paused, so it ends.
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
                        sleep(POLL).await;
                    }
                }
                OnLost::Pending(None) | OnLost::Over => {}
            }
            await_end(&survivors, KILL_PATIENCE).await;
        }));
    }
}

async fn await_end(processes: &[Process], patience: Duration) {
    let ended = async {
        while processes.iter().any(|process| process.id.is_alive()) {
            sleep(POLL).await;
        }
    };
    let _ = timeout(patience, ended).await;
}

fn this_program() -> io::Result<PathBuf> {
    // On Linux this works even after an upgrade has replaced the file.
    let running = PathBuf::from("/proc/self/exe");
    if running.exists() { Ok(running) } else { std::env::current_exe() }
}
