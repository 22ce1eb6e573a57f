//! Freezing, thawing and killing a command's *tree*: the command and all its descendants.
//!
//! On Linux this process is a subreaper, so a descendant stays a descendant however it detaches.
//! The command's process group is signalled too. The group is all that macOS offers, and on Linux a
//! signal to the group reaches processes that a `/proc` mounted with `hidepid` does not show.
//!
//! A process can fork between being listed and being signalled, so a walk of the tree is repeated
//! until it finds nothing new. The caller must reap no child meanwhile. A process that forks and
//! exits during one walk then shows as a new zombie in the next walk, which forces another walk.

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

/// The most walks in one freeze or kill. Without a limit, a process that cannot be signalled could
/// keep the walks going for ever by forking.
const MOST_WALKS: usize = 100;
/// How long one freeze may spend, in all, on letting parents stop before their children.
const PARENT_TIMEOUT: Duration = Duration::from_millis(20);
/// The time between two checks of whether a parent has stopped.
const PARENT_POLL_INTERVAL: Duration = Duration::from_micros(100);

/// The descendants that this process gains after the tree's creation. They are the tree's members.
pub struct Tree {
    /// The command's process group. The group is forgotten once it is empty, because the kernel may
    /// then give its number to an unrelated group.
    group: Option<Pid>,
    /// The descendants that this process had before the tree was created, such as a logger that a
    /// script started before it ran `exec rimlock`. They are never signalled.
    spared: HashSet<ProcessId>,
    /// The record of the present freeze, while the tree is frozen.
    freeze: Option<Freeze>,
}

/// What a thaw has to undo.
#[derive(Default)]
struct Freeze {
    /// Every process that is in `stopped` or in `already_stopped`.
    seen: HashSet<ProcessId>,
    /// The processes that the freeze stopped, parents first.
    stopped: Vec<ProcessId>,
    /// The processes that somebody else had stopped before the freeze. A thaw leaves them stopped.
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

    /// Makes members of the descendants that this process had before the tree was created.
    pub fn spare_none(&mut self) {
        self.spared.clear();
    }

    pub fn set_group(&mut self, group: Pid) {
        self.group = Some(group);
    }

    /// Forgets the command's group if it has no member that this process may signal. This must
    /// follow any reaping, before the group's number can be reused.
    pub fn forget_group_if_empty(&mut self) {
        self.group.take_if(|group| killpg(*group, None).is_err());
    }

    /// Whether the command's group has a member that this process may signal.
    pub fn has_group(&mut self) -> bool {
        self.forget_group_if_empty();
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

    /// Returns the members of the command's group that are not under `nohup`, or `None` if no
    /// member is under `nohup`. A process is under `nohup` if it or one of its ancestors in the
    /// group ignores HUP.
    pub fn group_without_nohup(&self) -> Option<Vec<Process>> {
        let mut under_nohup = HashSet::new();
        let mut others = Vec::new();
        for member in self.members().into_iter().filter(|member| Some(member.group) == self.group) {
            if member.ignores_hangup || under_nohup.contains(&member.parent) {
                under_nohup.insert(member.id.pid);
            } else {
                others.push(member);
            }
        }
        if under_nohup.is_empty() { None } else { Some(others) }
    }

    /// Signals the command's group, and forgets the group if the signal reaches nobody.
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

    /// Stops every member, and returns the members that this process may not signal. A further call
    /// stops any member that somebody has continued meanwhile.
    pub fn freeze(&mut self) -> Vec<Process> {
        let is_first = self.freeze.is_none();
        let freeze = self.freeze.get_or_insert_default();
        let mut parents = StoppingParents::new();
        let mut not_permitted = HashMap::new();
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
            // Somebody has continued a process that was stopped before the freeze, so the thaw must
            // continue that process too.
            if freeze.already_stopped.remove(&id) {
                freeze.stopped.push(id);
            }
            parents.await_stop(process.parent);
            if id.signal(SIGSTOP) == Err(Errno::EPERM) {
                freeze.seen.remove(&id);
                freeze.stopped.retain(|&stopped| stopped != id);
                not_permitted.insert(id, process);
                return false;
            }
            parents.signalled.insert(id.pid, id);
            is_new
        });
        self.signal_group(SIGSTOP);
        not_permitted.into_values().collect()
    }

    /// Continues the processes that [`Tree::freeze`] stopped. Children are continued first, so that
    /// no parent finds a child stopped.
    pub fn thaw(&mut self) {
        let Some(freeze) = self.freeze.take() else { return };
        for id in freeze.stopped.iter().rev() {
            let _ = id.signal(SIGCONT);
        }
        // A signal to the group would also continue the processes that must stay stopped.
        if freeze.already_stopped.is_empty() {
            self.signal_group(SIGCONT);
        }
    }

    /// Kills every member, and returns them all. The caller must wait for them, because some take
    /// time to end, and others cannot be signalled by this process.
    pub fn kill(&mut self) -> Vec<Process> {
        self.kill_group();
        let mut members = HashMap::new();
        walk_until_settled(&self.spared, |process| {
            let id = process.id;
            let is_new = members.insert(id, process).is_none();
            is_new && id.signal(SIGKILL) != Err(Errno::EPERM)
        });
        members.into_values().collect()
    }
}

/// Walks the descendants again and again, until a walk finds nothing new. `visit` returns whether a
/// process is new, and so may have forked a child that the walk has missed.
fn walk_until_settled(spared: &HashSet<ProcessId>, mut visit: impl FnMut(Process) -> bool) {
    for _ in 0..MOST_WALKS {
        let mut found_new = false;
        walk_descendants(spared, |process| found_new |= visit(process));
        if !found_new {
            return;
        }
    }
}

/// Makes a freeze wait for a parent to stop before the parent's child is stopped. A shell, `su` or
/// `sudo` that sees its child stop takes that for Ctrl-Z, and would act on it after the thaw.
struct StoppingParents {
    /// The processes that have been sent STOP, and have not been waited for.
    signalled: HashMap<Pid, ProcessId>,
    /// What is left of [`PARENT_TIMEOUT`].
    time_left: Duration,
}

impl StoppingParents {
    fn new() -> Self {
        Self { signalled: HashMap::new(), time_left: PARENT_TIMEOUT }
    }

    fn await_stop(&mut self, parent: Pid) {
        let Some(parent) = self.signalled.remove(&parent) else { return };
        let began = Instant::now();
        while began.elapsed() < self.time_left && parent.state() == Some(State::Runnable) {
            std::thread::sleep(PARENT_POLL_INTERVAL);
        }
        self.time_left = self.time_left.saturating_sub(began.elapsed());
    }
}
