//! What ran out first.

use serde::Serialize;

use super::{Second, Usage};
use crate::{faults::Injected, measure::Role};

/// A resource is saturated once it has been this busy for so many seconds on end.
const BUSY: f64 = 0.85;
const SECONDS: usize = 3;
const LAG_MS: f64 = 100.0;

#[derive(Debug, Serialize)]
pub struct Saturation {
    pub resource: String,
    pub from_second: usize,
    pub detail: String,
}

/// The start of the first long enough stretch of seconds that are `full`.
fn onset(full: impl Iterator<Item = bool>) -> Option<usize> {
    full.collect::<Vec<_>>().windows(SECONDS).position(|stretch| !stretch.contains(&false))
}

pub fn first(
    processes: &[Usage],
    timeline: &[Second],
    faults: &[Injected],
    cores: usize,
) -> Option<Saturation> {
    // A paused generator or a stalled disk is a fault, and says nothing about capacity.
    let calm = |second: usize| {
        !faults.iter().any(|f| (f.from - 1.0..f.until + 1.0).contains(&(second as f64)))
    };
    let cpu = processes.iter().filter(|usage| usage.role == Role::Machine).filter_map(|machine| {
        let from_second = onset(machine.cores.iter().map(|&used| used >= BUSY * cores as f64))?;
        Some(cpu_of(machine, processes, from_second, cores))
    });
    let disks = processes.iter().filter_map(|usage| {
        let shares = usage.share_of_time_syncing.iter().enumerate();
        Some(Saturation {
            from_second: onset(shares.map(|(second, &share)| share >= BUSY && calm(second)))?,
            resource: format!("disk of {}", usage.name),
            detail: "It was nearly always syncing. More writes can still share each sync, but \
                     each now waits for the sync before its own."
                .to_owned(),
        })
    });
    let late =
        timeline.iter().enumerate().map(|(at, one)| one.generator_lag_ms > LAG_MS && calm(at));
    let generator = onset(late).map(|from_second| Saturation {
        resource: "generator".to_owned(),
        from_second,
        detail: format!(
            "It sent calls over {LAG_MS} ms late, for want of CPU or because too many were \
             unanswered. The latencies include that wait."
        ),
    });
    cpu.chain(disks).chain(generator).min_by_key(|found| found.from_second)
}

fn cpu_of(machine: &Usage, processes: &[Usage], from_second: usize, cores: usize) -> Saturation {
    let used =
        |usage: &Usage| usage.cores[from_second..][..SECONDS].iter().sum::<f64>() / SECONDS as f64;
    let of = |role| {
        let ours = processes.iter().filter(|usage| usage.local && usage.role == role);
        ours.map(used).fold(0.0, |sum, cores| sum + cores)
    };
    let mut users = vec![
        ("servers", of(Role::Server)),
        ("proxies", of(Role::Proxy)),
        ("generators", of(Role::Generator) + of(Role::Coordinator)),
    ];
    let foreign = used(machine) - users.iter().map(|user| user.1).sum::<f64>();
    users.push(("other programs", foreign));
    users.sort_by(|a, b| b.1.total_cmp(&a.1));
    let shares = users.iter().filter(|user| user.1 >= 0.005);
    let shares: Vec<_> = shares.map(|(name, cores)| format!("{name} {cores:.2}")).collect();
    Saturation {
        resource: format!("CPU, mostly {}", users[0].0),
        from_second,
        detail: format!("This machine's {cores} cores were in use: {}.", shares.join(", ")),
    }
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
