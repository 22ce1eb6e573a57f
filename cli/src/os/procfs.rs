//! Finds the descendants of this process in Linux's `/proc`, and signals them without the risk of
//! hitting a reused pid. On other systems no descendant is ever found.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    fs::{self, File},
    io::Read,
};

use nix::{errno::Errno, sys::signal::Signal, unistd::Pid};
use rustix::fs::{Mode, OFlags, openat};

use super::children;

/// The most times that one walk lists `/proc`, if new descendants keep appearing.
const MOST_LISTINGS: usize = 50;
/// More than the length of any `/proc/PID/stat`.
const STAT_BYTES: usize = 2048;

/// The numbers of fields in `/proc/PID/stat`, as proc(5) gives them.
mod stat_field {
    pub const STATE: usize = 3;
    pub const PARENT: usize = 4;
    pub const GROUP: usize = 5;
    pub const THREADS: usize = 20;
    pub const START_TIME: usize = 22;
    pub const IGNORED_SIGNALS: usize = 33;
}

/// Identifies one process for good. A pid alone does not, because pids are reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ProcessId {
    pub pid: Pid,
    /// The process's start time, in clock ticks since boot.
    started: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The process is running, or is waiting for a processor.
    Runnable,
    Waiting,
    /// A signal has stopped the process.
    Stopped,
    /// Every thread of the process has ended, and the process has not been reaped.
    Zombie,
}

/// A snapshot of one process, taken when its entry in `/proc` was read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Process {
    pub id: ProcessId,
    pub name: String,
    pub state: State,
    pub parent: Pid,
    pub group: Pid,
    pub ignores_hangup: bool,
}

impl Process {
    /// Reads the contents of `/proc/PID/stat`.
    fn parse(stat: &[u8]) -> Option<Self> {
        // A process chooses its own name, which may hold spaces and brackets.
        let stat = String::from_utf8_lossy(stat);
        let (pid, rest) = stat.split_once(" (")?;
        let (name, rest) = rest.rsplit_once(") ")?;
        let fields = Vec::from_iter(rest.split(' '));
        // The state is the first field after the name.
        let field = |number: usize| fields.get(number - stat_field::STATE).copied();
        let state = match (field(stat_field::STATE)?, field(stat_field::THREADS)?) {
            ("R", _) => State::Runnable,
            ("T", _) => State::Stopped,
            // A process whose first thread has ended shows as a zombie while its others run on.
            ("Z" | "X", "0" | "1") => State::Zombie,
            _ => State::Waiting,
        };
        // The lowest bit of this mask stands for HUP.
        let ignored_signals: u64 = field(stat_field::IGNORED_SIGNALS)?.trim_end().parse().ok()?;
        Some(Self {
            id: ProcessId {
                pid: parse_pid(pid)?,
                started: field(stat_field::START_TIME)?.parse().ok()?,
            },
            name: name.to_owned(),
            state,
            parent: parse_pid(field(stat_field::PARENT)?)?,
            group: parse_pid(field(stat_field::GROUP)?)?,
            ignores_hangup: ignored_signals & 1 != 0,
        })
    }

    /// Reads the process that has `pid` at this moment, and also returns its directory in `/proc`.
    /// The open directory goes on naming that process, even after the pid has been reused.
    fn open(pid: Pid) -> Option<(Self, File)> {
        let directory = File::open(format!("/proc/{pid}")).ok()?;
        let stat = openat(&directory, "stat", OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty());
        let mut contents = [0; STAT_BYTES];
        let length = File::from(stat.ok()?).read(&mut contents).ok()?;
        Some((Self::parse(&contents[..length])?, directory))
    }
}

impl fmt::Display for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (pid {})", self.name, self.id.pid)
    }
}

/// Names the first few of `processes`, for a message to the user.
pub fn name_first_few(processes: &[Process]) -> String {
    const NAMED: usize = 3;
    let names = Vec::from_iter(processes.iter().take(NAMED).map(Process::to_string)).join(", ");
    match processes.len().saturating_sub(NAMED) {
        0 => names,
        others => format!("{names} and {others} more"),
    }
}

impl ProcessId {
    /// Returns the process's present state, or `None` once the process has been reaped.
    pub fn state(self) -> Option<State> {
        self.open().map(|(process, _)| process.state)
    }

    pub fn is_alive(self) -> bool {
        self.state().is_some_and(|state| state != State::Zombie)
    }

    /// Signals the process that this id names, and never a later process with the same pid.
    pub fn signal(self, signal: Signal) -> Result<(), Errno> {
        let (_, directory) = self.open().ok_or(Errno::ESRCH)?;
        match signal_by_directory(&directory, signal) {
            // Linux before 5.1 lacks `pidfd_send_signal`, and some sandboxes forbid it. A plain
            // `kill` will do, provided that `/proc` shows the pids of this process's namespace.
            Err(Errno::ENOSYS | Errno::EPERM) if own_pid() == Some(Pid::this()) => {
                nix::sys::signal::kill(self.pid, signal)
            }
            sent => sent,
        }
    }

    fn open(self) -> Option<(Process, File)> {
        Process::open(self.pid).filter(|(process, _)| process.id == self)
    }
}

#[cfg(target_os = "linux")]
fn signal_by_directory(directory: &File, signal: Signal) -> Result<(), Errno> {
    let signal = rustix::process::Signal::from_named_raw(signal as i32).ok_or(Errno::EINVAL)?;
    rustix::process::pidfd_send_signal(directory, signal)
        .map_err(|error| Errno::from_raw(error.raw_os_error()))
}

#[cfg(not(target_os = "linux"))]
fn signal_by_directory(_: &File, _: Signal) -> Result<(), Errno> {
    Err(Errno::ENOSYS)
}

/// Calls `visit` for each descendant of this process as soon as that descendant is found, and for a
/// parent before its children. The processes in `spared` and their descendants are left out.
///
/// A process that is orphaned during the walk may be missed, so callers walk more than once.
pub fn walk_descendants(spared: &HashSet<ProcessId>, mut visit: impl FnMut(Process)) {
    let Some(own_pid) = own_pid() else { return };
    if !children::any_exist() {
        return;
    }
    let mut finder = DescendantFinder::new(own_pid, spared);
    let mut listed = HashSet::new();
    // Reading every process takes so long that a descendant which keeps forking and exiting is gone
    // before its turn. Later listings catch such a descendant, because they read only the pids that
    // are new, and the newest first.
    for _ in 0..MOST_LISTINGS {
        let Ok(entries) = fs::read_dir("/proc") else { return };
        let pids = Vec::from_iter(entries.filter_map(|entry| Some(entry.ok()?.file_name())));
        let pids = pids.iter().rev().filter_map(|name| parse_pid(name.to_str()?));
        let size_before = finder.start_times.len();
        for (process, _) in pids.filter(|&pid| listed.insert(pid)).filter_map(Process::open) {
            finder.add(process, &mut visit);
        }
        if finder.start_times.len() == size_before {
            return;
        }
    }
}

/// Picks out the descendants of one ancestor from processes that are added in any order.
struct DescendantFinder<'a> {
    /// The start times of the ancestor and of the descendants that have been found so far.
    start_times: HashMap<Pid, u64>,
    /// The other processes, by the pid of their parent, which may yet turn out to be a descendant.
    unrelated: HashMap<Pid, Vec<Process>>,
    spared: &'a HashSet<ProcessId>,
}

impl<'a> DescendantFinder<'a> {
    fn new(ancestor: Pid, spared: &'a HashSet<ProcessId>) -> Self {
        Self { start_times: HashMap::from([(ancestor, 0)]), unrelated: HashMap::new(), spared }
    }

    /// Adds `process`, and calls `visit` for each process that this reveals to be a descendant.
    fn add(&mut self, process: Process, visit: &mut impl FnMut(Process)) {
        let mut candidates = vec![process];
        while let Some(process) = candidates.pop() {
            // If a process is older than its supposed parent, the real parent was an earlier
            // process with the same pid.
            let parent_started = self.start_times.get(&process.parent);
            if parent_started.is_none_or(|&started| started > process.id.started) {
                self.unrelated.entry(process.parent).or_default().push(process);
            } else if !self.spared.contains(&process.id) {
                self.start_times.insert(process.id.pid, process.id.started);
                candidates.extend(self.unrelated.remove(&process.id.pid).unwrap_or_default());
                visit(process);
            }
        }
    }
}

/// This process's pid in `/proc`, which may have been mounted for an outer pid namespace.
fn own_pid() -> Option<Pid> {
    parse_pid(fs::read_link("/proc/self").ok()?.to_str()?)
}

fn parse_pid(text: &str) -> Option<Pid> {
    text.parse().ok().map(Pid::from_raw)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(name: &[u8], state: char, threads: u32) -> Process {
        let rest = format!(") {state} 7 8 9 0 -1 0 0 0 0 0 0 0 0 0 20 0 {threads} 0 555");
        let signals = b" 0 0 0 0 0 0 0 0 0 0 5 0 0\n";
        Process::parse(&[b"42 (", name, rest.as_bytes(), signals].concat()).unwrap()
    }

    #[test]
    fn a_name_cannot_pass_for_other_fields() {
        let process = parse(b"a) Z 1 1 (\xff", 'S', 1);
        assert_eq!(process.id, ProcessId { pid: Pid::from_raw(42), started: 555 });
        assert_eq!(process.parent, Pid::from_raw(7));
        assert_eq!(process.group, Pid::from_raw(8));
        assert_eq!(process.state, State::Waiting);
        assert!(process.ignores_hangup);
    }

    #[test]
    fn a_process_is_a_zombie_only_once_all_its_threads_have_ended() {
        assert_eq!(parse(b"a", 'Z', 1).state, State::Zombie);
        assert_eq!(parse(b"a", 'Z', 2).state, State::Waiting);
    }

    #[test]
    fn descendants_are_found_in_any_order_and_visited_after_their_parents() {
        let process = |pid, parent, started| Process {
            id: ProcessId { pid: Pid::from_raw(pid), started },
            parent: Pid::from_raw(parent),
            ..parse(b"a", 'S', 1)
        };
        let logger = process(20, 10, 1);
        let spared = HashSet::from([logger.id]);
        let grandchild = process(5, 30, 9);
        let child_of_an_earlier_30 = process(6, 30, 2);
        let child_of_logger = process(21, 20, 9);
        let child = process(30, 10, 8);
        let mut finder = DescendantFinder::new(Pid::from_raw(10), &spared);
        let mut visited = Vec::new();
        for process in [grandchild, child_of_an_earlier_30, logger, child_of_logger, child] {
            finder.add(process, &mut |found| visited.push(found.id.pid.as_raw()));
        }
        assert_eq!(visited, [30, 5]);
    }

    #[test]
    #[cfg(target_os = "linux")]
    fn an_earlier_process_with_the_same_pid_is_not_mistaken_for_this_one() {
        let (this, _) = Process::open(own_pid().unwrap()).unwrap();
        let earlier = ProcessId { started: this.id.started - 1, ..this.id };
        assert_eq!(this.id.signal(Signal::SIGCONT), Ok(()));
        assert_eq!(earlier.signal(Signal::SIGCONT), Err(Errno::ESRCH));
    }
}
