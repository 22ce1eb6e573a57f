//! Finds the resource that limited a run first: the CPU, a server's disk, or the generators.

use serde::Serialize;

use super::{InjectedFault, Second, Usage};
use crate::measure::Role;

/// A resource is saturated once it has been full for this many seconds in a row.
const SECONDS: usize = 3;
/// The CPU or a disk is full in a second in which it is busy for this share of the time.
const BUSY_SHARE: f64 = 0.85;
/// The generators are full in a second in which one sends a call more than this late.
const LAG_MS: f64 = 100.0;
/// A fault is taken to disturb this many seconds before its start and after its end as well.
const FAULT_MARGIN_SECONDS: f64 = 1.0;
/// A user of fewer cores than this is not listed, since its figure would be printed as 0.00.
const MIN_LISTED_CORES: f64 = 0.005;

#[derive(Debug, Serialize)]
pub struct Saturation {
    pub resource: String,
    pub from_second: usize,
    /// A sentence or two for the report.
    pub detail: String,
}

/// Returns the resource that saturated first, if any did, on a machine with so many `cores`.
pub fn first(
    processes: &[Usage],
    timeline: &[Second],
    faults: &[InjectedFault],
    cores: usize,
) -> Option<Saturation> {
    let mut found = Vec::from_iter(cpu(processes, cores));
    found.extend(processes.iter().filter_map(|process| disk(process, faults)));
    found.extend(generator(timeline, faults));
    found.into_iter().min_by_key(|saturation| saturation.from_second)
}

/// Given whether a resource was full in each second, returns the second at which it saturated.
fn onset(is_full: impl Iterator<Item = bool>) -> Option<usize> {
    is_full.collect::<Vec<_>>().windows(SECONDS).position(|stretch| !stretch.contains(&false))
}

/// A stalled disk or a paused generator looks full, but says nothing about capacity. So the seconds
/// around a fault do not count for those resources.
fn is_disturbed(second: usize, faults: &[InjectedFault]) -> bool {
    faults.iter().any(|fault| {
        let disturbed = fault.from - FAULT_MARGIN_SECONDS..fault.until + FAULT_MARGIN_SECONDS;
        disturbed.contains(&(second as f64))
    })
}

fn cpu(processes: &[Usage], cores: usize) -> Option<Saturation> {
    let machine = processes.iter().find(|usage| usage.role == Role::Machine)?;
    let from_second = onset(machine.cores.iter().map(|&used| used >= BUSY_SHARE * cores as f64))?;
    let used =
        |usage: &Usage| usage.cores[from_second..][..SECONDS].iter().sum::<f64>() / SECONDS as f64;
    let used_by = |role| {
        let ours = processes.iter().filter(|usage| usage.local && usage.role == role);
        ours.map(used).fold(0.0, |sum, cores| sum + cores)
    };
    let mut users = vec![
        ("servers", used_by(Role::Server)),
        ("proxies", used_by(Role::Proxy)),
        ("generators", used_by(Role::Generator) + used_by(Role::Coordinator)),
    ];
    let foreign = used(machine) - users.iter().map(|(_, cores)| cores).sum::<f64>();
    users.push(("other programs", foreign));
    users.sort_by(|(_, a), (_, b)| b.total_cmp(a));
    let (main_user, _) = users[0];
    users.retain(|&(_, cores)| cores >= MIN_LISTED_CORES);
    let shares: Vec<_> = users.iter().map(|(name, cores)| format!("{name} {cores:.2}")).collect();
    Some(Saturation {
        resource: format!("CPU, mostly {main_user}"),
        from_second,
        detail: format!("This machine's {cores} cores were in use: {}.", shares.join(", ")),
    })
}

fn disk(process: &Usage, faults: &[InjectedFault]) -> Option<Saturation> {
    let shares = process.share_of_time_syncing.iter().enumerate();
    let is_full = shares.map(|(at, &share)| share >= BUSY_SHARE && !is_disturbed(at, faults));
    Some(Saturation {
        from_second: onset(is_full)?,
        resource: format!("disk of {}", process.name),
        detail: "It was nearly always syncing. More writes can still share each sync, but each \
                 now waits for the sync before its own."
            .to_owned(),
    })
}

fn generator(timeline: &[Second], faults: &[InjectedFault]) -> Option<Saturation> {
    let lags = timeline.iter().map(|second| second.generator_lag_ms).enumerate();
    let is_late = lags.map(|(at, lag_ms)| lag_ms > LAG_MS && !is_disturbed(at, faults));
    Some(Saturation {
        from_second: onset(is_late)?,
        resource: "generator".to_owned(),
        detail: format!(
            "It sent calls over {LAG_MS} ms late, for want of CPU or because too many were \
             unanswered. The latencies include that wait."
        ),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn usage(role: Role, cores: [f64; 6]) -> Usage {
        Usage {
            median_cores: 0.0,
            peak_disk_bytes: 0.0,
            disk_bytes: Vec::new(),
            name: role.name().to_owned(),
            role,
            local: true,
            mean_cores: 0.0,
            peak_memory_bytes: 0.0,
            cores: cores.to_vec(),
            memory_bytes: Vec::new(),
            share_of_time_syncing: Vec::new(),
        }
    }

    #[test]
    fn the_first_resource_that_stays_full_is_named_with_its_main_user() {
        let processes = [
            usage(Role::Machine, [2.0, 1.0, 1.9, 1.9, 1.9, 1.0]),
            usage(Role::Server, [0.5; 6]),
            usage(Role::Generator, [1.3; 6]),
        ];
        let found = first(&processes, &[], &[], 2).unwrap();
        assert_eq!((&*found.resource, found.from_second), ("CPU, mostly generators", 2));
        assert!(first(&processes, &[], &[], 4).is_none());

        let late = vec![Second { generator_lag_ms: 500.0, ..Second::default() }; 3];
        assert_eq!(first(&processes, &late, &[], 2).unwrap().resource, "generator");
    }
}
