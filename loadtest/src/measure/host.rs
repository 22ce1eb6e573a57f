//! Reads the use of CPU, memory and disk from the operating system.
//!
//! CPU and memory come from Linux's `/proc`, which answers even for a paused or overloaded process.

use std::{fs, os::unix::fs::MetadataExt, path::Path};

// These index the fields of `/proc/PID/stat` that follow the program's name.
const USER_TICKS_FIELD: usize = 11;
const SYSTEM_TICKS_FIELD: usize = 12;
const RESIDENT_PAGES_FIELD: usize = 21;
/// The unit in which `stat` counts a file's blocks.
const BLOCK_BYTES: u64 = 512;

#[derive(Clone, Copy, Default)]
pub struct ProcessUsage {
    /// The CPU time since the process started.
    pub cpu_seconds: f64,
    pub resident_bytes: f64,
}

/// Returns how many cores this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Returns `None` if the process is gone, or if this system has no `/proc`.
pub fn process_usage(pid: u32) -> Option<ProcessUsage> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The program's name is in parentheses, and may itself contain spaces and parentheses.
    let (_, after_name) = stat.rsplit_once(')')?;
    let fields = numbers(after_name);
    let ticks = fields.get(USER_TICKS_FIELD)? + fields.get(SYSTEM_TICKS_FIELD)?;
    let pages = fields.get(RESIDENT_PAGES_FIELD)?;
    Some(ProcessUsage {
        cpu_seconds: ticks_to_seconds(ticks),
        resident_bytes: pages * rustix::param::page_size() as f64,
    })
}

/// Returns the time for which the machine's cores have been busy since it booted, added together.
pub fn machine_cpu_seconds() -> Option<f64> {
    let stat = fs::read_to_string("/proc/stat").ok()?;
    let [_, user, nice, system, _idle, _waiting, irq, soft_irq, stolen, ..] =
        numbers(stat.lines().next()?)[..]
    else {
        return None;
    };
    Some(ticks_to_seconds(user + nice + system + irq + soft_irq + stolen))
}

/// Returns the bytes below `dir`, as `du` counts them. A file that is deleted meanwhile counts as
/// 0.
pub fn disk_usage(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let bytes = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => disk_usage(&entry.path()),
        found => found.map_or(0, |file| file.blocks() * BLOCK_BYTES),
    };
    entries.map(bytes).sum()
}

/// Parses a line's fields. A field that is not a number gives 0, so the others keep their indexes.
fn numbers(line: &str) -> Vec<f64> {
    line.split_whitespace().map(|field| field.parse().unwrap_or(0.0)).collect()
}

fn ticks_to_seconds(ticks: f64) -> f64 {
    ticks / rustix::param::clock_ticks_per_second() as f64
}
