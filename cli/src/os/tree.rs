//! Freezing, thawing and killing a command with all its descendants.
//!
//! On Linux this process is a subreaper, so a descendant stays one however it detaches. The
//! command's process group is signalled too: it is all that macOS offers, and on Linux it reaches
//! processes that a `/proc` mounted with `hidepid` does not show.
//!
//! A process can fork between being listed and being signalled, so a walk is repeated until it
//! finds nothing new. The caller must reap no child meanwhile. A process that forks and exits
//! during one walk is then a new zombie in the next, which forces another.

use std::{
    collections::{HashMap, HashSet},
    io,
    time::{Duration, Instant},
};

use nix::{
    errno::Errno,
    sys::signal::{
        Signal::{self, *},
        killpg,
    },
    unistd::Pid,
};

use super::{
    children,
    procfs::{Process, ProcessId, State, walk_descendants},
};

/// A process that cannot be signalled could otherwise keep the walks going by forking for ever.
const MOST_WALKS: usize = 100;
/// How long one freeze may spend, in all, on letting parents stop before their children.
const PARENT_PATIENCE: Duration = Duration::from_millis(20);

/// The descendants that this process gains from the tree's creation on.
pub struct Tree {
    /// The command's process group, until it is empty and its number may be given out again.
    group: Option<Pid>,
    /// The descendants that were there before, such as a logger of the script that ran `exec`.
    spared: HashSet<ProcessId>,
    freeze: Option<Freeze>,
}

/// What a thaw has to undo.
#[derive(Default)]
struct Freeze {
    seen: HashSet<ProcessId>,
    /// The processes that the freeze stopped, parents first.
    stopped: Vec<ProcessId>,
    /// The processes that somebody else had stopped. A thaw leaves them so.
    already_stopped: HashSet<ProcessId>,
}

impl Tree {
    pub fn new() -> io::Result<Self> {
        #[cfg(target_os = "linux")]
        nix::sys::prctl::set_child_subreaper(true)?;
        let mut spared = HashSet::new();
        walk_descendants(&HashSet::new(), |process| {
            spared.insert(process.id);
        });
        Ok(Self { group: None, spared, freeze: None })
    }

    /// Counts the descendants that were there before as members too.
    pub fn spare_none(&mut self) {
        self.spared.clear();
    }

    pub fn set_group(&mut self, group: Pid) {
        self.group = Some(group);
    }

    /// Whether the command's group has a member that this process may signal.
    pub fn has_group(&mut self) -> bool {
        self.group.take_if(|group| killpg(*group, None).is_err());
        self.group.is_some()
    }

    pub fn is_empty(&mut self) -> bool {
        !self.has_group() && !children::any_exist()
    }

    pub fn is_frozen(&self) -> bool {
        self.freeze.is_some()
    }

    /// The members that have not ended.
    pub fn members(&self) -> Vec<Process> {
        let mut members = Vec::new();
        walk_descendants(&self.spared, |process| members.push(process));
        members.retain(|process| process.state != State::Zombie);
        members
    }

    /// The members of the command's group that are not under `nohup`, if any member is. A process is
    /// under `nohup` if it or one of its ancestors in the group ignores HUP.
    pub fn group_beside_nohup(&self) -> Option<Vec<Process>> {
        let mut under_nohup = HashSet::new();
        let mut others = Vec::new();
        for member in self.members().into_iter().filter(|member| Some(member.group) == self.group) {
            if member.ignores_hangup || under_nohup.contains(&member.parent) {
                under_nohup.insert(member.id.pid);
            } else {
                others.push(member);
            }
        }
        (!under_nohup.is_empty()).then_some(others)
    }

    pub fn signal_group(&mut self, signal: Signal) {
        self.group.take_if(|group| killpg(*group, signal).is_err());
    }

    /// Kills the command's group, which counts as empty from then on.
    pub fn kill_group(&mut self) {
        self.signal_group(SIGKILL);
        self.group = None;
    }

    /// Signals each member once.
    pub fn signal_all(&mut self, signal: Signal) {
        for member in self.members().iter().filter(|member| Some(member.group) != self.group) {
            let _ = member.id.signal(signal);
        }
        self.signal_group(signal);
    }

    /// Stops every member, and returns those that may not be signalled. Calling it again stops any
    /// that has been continued since.
    pub fn freeze(&mut self) -> Vec<Process> {
        let is_first = self.freeze.is_none();
        let freeze = self.freeze.get_or_insert_default();
        let mut parents = Parents::new();
        let mut unreachable = HashMap::new();
        walk_until_settled(&self.spared, |process| {
            let id = process.id;
            let is_new = freeze.seen.insert(id);
            if is_new && is_first && process.state == State::Stopped {
                freeze.already_stopped.insert(id);
            } else if is_new {
                freeze.stopped.push(id);
            }
            if matches!(process.state, State::Stopped | State::Zombie) {
                return is_new;
            }
            if freeze.already_stopped.remove(&id) {
                freeze.stopped.push(id);
            }
            parents.let_stop(process.parent);
            if id.signal(SIGSTOP) == Err(Errno::EPERM) {
                freeze.seen.remove(&id);
                freeze.stopped.retain(|&stopped| stopped != id);
                unreachable.insert(id, process);
                return false;
            }
            parents.signalled.insert(id.pid, id);
            is_new
        });
        self.signal_group(SIGSTOP);
        unreachable.into_values().collect()
    }

    /// Continues what [`Tree::freeze`] stopped. Children go first, so no parent finds one stopped.
    pub fn thaw(&mut self) {
        let Some(freeze) = self.freeze.take() else { return };
        for id in freeze.stopped.iter().rev() {
            let _ = id.signal(SIGCONT);
        }
        if freeze.already_stopped.is_empty() {
            self.signal_group(SIGCONT);
        }
    }

    /// Kills every member. It returns them all, since some may take time to end and others may not
    /// be signalled.
    pub fn kill(&mut self) -> Vec<Process> {
        self.kill_group();
        let mut members = HashMap::new();
        walk_until_settled(&self.spared, |process| {
            let id = process.id;
            members.insert(id, process).is_none() && id.signal(SIGKILL) != Err(Errno::EPERM)
        });
        members.into_values().collect()
    }
}

/// Walks the descendants until `visit` has returned false for every one in a walk.
fn walk_until_settled(spared: &HashSet<ProcessId>, mut visit: impl FnMut(Process) -> bool) {
    for _ in 0..MOST_WALKS {
        let mut found_new = false;
        walk_descendants(spared, |process| found_new |= visit(process));
        if !found_new {
            return;
        }
    }
}

/// Lets a parent stop before its child does. A shell, `su` or `sudo` that sees its child stop takes
/// that for Ctrl-Z, and would act on it after the thaw.
struct Parents {
    signalled: HashMap<Pid, ProcessId>,
    patience_left: Duration,
}

impl Parents {
    fn new() -> Self {
        Self { signalled: HashMap::new(), patience_left: PARENT_PATIENCE }
    }

    fn let_stop(&mut self, parent: Pid) {
        let Some(parent) = self.signalled.remove(&parent) else { return };
        let began = Instant::now();
        while began.elapsed() < self.patience_left && parent.state() == Some(State::Runnable) {
            std::thread::sleep(Duration::from_micros(100));
        }
        self.patience_left = self.patience_left.saturating_sub(began.elapsed());
    }
}
