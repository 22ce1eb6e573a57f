//! Refuses settings that cannot be run as written.

use std::{fmt::Debug, ops::RangeInclusive, time::Duration};

use rimlock_partition_map::MAX_PARTITIONS;
use rimlock_proto::{
    Endpoint,
    lease::{LONGEST_LEASE, MIN_LEASE},
    limits::{MAX_FILE_BYTES, MAX_LOCK_DELAY},
};

use super::{Cell, Settings, Span};
use crate::{
    compare,
    faults::{self, FaultKind, Target},
    steps::Action,
};

/// The key at fault, and the rest of a sentence about it.
type Checked = Result<(), (String, String)>;

fn require(holds: bool, key: &str, why: &str) -> Checked {
    if holds { Ok(()) } else { Err((key.to_owned(), why.to_owned())) }
}

fn within<T: PartialOrd + Debug>(
    key: &str,
    value: impl Into<Option<T>>,
    range: RangeInclusive<T>,
) -> Checked {
    let why = format!("must be from {:?} to {:?}", range.start(), range.end());
    require(value.into().is_none_or(|value| range.contains(&value)), key, &why)
}

fn at_least(key: &str, span: impl Into<Option<Span>>, ms: u64) -> Checked {
    let least = Duration::from_millis(ms);
    let why = format!("must be at least {least:?}");
    require(span.into().is_none_or(|span| span.0 >= least), key, &why)
}

/// `given` tells whether the file has a key, as opposed to leaving it at its default.
pub fn validate(settings: &Settings, given: impl Fn(&str) -> bool) -> Checked {
    let Settings { cell, clients, workload, .. } = settings;
    at_least("duration", settings.duration, 1000)?;
    let whole = settings.duration.0.subsec_nanos() == 0;
    require(whole, "duration", "must be a whole number of seconds")?;
    validate_cell(cell, &given)?;
    for (key, lease) in [
        ("cell.lease", cell.lease),
        ("cell.max_lease", cell.max_lease),
        ("clients.lease", clients.lease),
    ] {
        within(key, lease.map(|lease| lease.0), MIN_LEASE..=LONGEST_LEASE)?;
    }
    within("clients.count", clients.count, 1..=1_000_000)?;
    within("clients.processes", clients.processes, 1..=clients.count.min(64))?;
    within("clients.per_connection", clients.per_connection, 1..=1_000_000)?;
    within("clients.direct", clients.direct, 0.0..=1.0)?;
    at_least("clients.timeout", clients.timeout, 1)?;

    within("workload.rate", workload.rate, 0.001..=1e7)?;
    within("workload.rate_per_client", workload.rate_per_client, 0.00001..=1e6)?;
    let mut paces = ["workload.rate", "workload.rate_per_client", "workload.think"].into_iter();
    if let (Some(first), Some(second)) = (paces.find(|k| given(k)), paces.find(|k| given(k))) {
        return require(false, second, &format!("cannot be given with {first}"));
    }
    for (op, &weight) in workload.mix.iter().flatten() {
        within(&format!("workload.mix.{}", op.name()), weight, 0..=1_000_000)?;
    }
    within("workload.files", workload.files, 1..=1_000_000)?;
    within("workload.file_bytes", workload.file_bytes, 0..=MAX_FILE_BYTES)?;
    within("workload.rereads", workload.rereads, 0.0..=1.0)?;
    within("workload.locks", workload.locks, 1..=100_000)?;
    within("workload.warm_files", workload.warm_files, 0..=10_000)?;
    within("workload.watches", workload.watches, 0..=1000)?;
    within("workload.held_locks", workload.held_locks, 0..=1000)?;
    within("workload.held_ephemerals", workload.held_ephemerals, 0..=1000)?;
    let lock_delay = workload.lock_delay.map(|delay| delay.0);
    within("workload.lock_delay", lock_delay, Duration::ZERO..=MAX_LOCK_DELAY)?;
    at_least("workload.probe", workload.probe, 1)?;
    within("operations", settings.operations, 1..=1_000_000_000_000)?;
    let undisturbed = !settings.has_faults() && settings.step.is_empty();
    let may_end_early = settings.operations.is_none() || undisturbed;
    require(may_end_early, "operations", "cannot be given with faults or steps")?;
    // Most faults need switches and relays that a `rimlock` binary does not have.
    let can_break = cell.program.is_none() || !settings.has_faults() && !cell.skip_gate_wait;
    require(can_break, "cell.program", "cannot be given with faults or skip_gate_wait")?;
    validate_faults(settings)?;
    validate_steps(settings)
}

pub fn validate_comparison(settings: &compare::Settings) -> Checked {
    require(!settings.systems.is_empty(), "comparison.systems", "must not be empty")?;
    require(!settings.rows.is_empty(), "comparison.rows", "must not be empty")?;
    at_least("comparison.duration", settings.duration, 100)?;
    at_least("comparison.quiet", settings.quiet, 100)?;
    within("comparison.runs", settings.runs, 1..=100)?;
    within("comparison.threads", settings.threads, 1..=256)?;
    within("comparison.value_bytes", settings.value_bytes, 2..=MAX_FILE_BYTES)?;
    within("comparison.writers", settings.writers, 1..=100_000)?;
    within("comparison.callers", settings.callers, 1..=100_000)?;
    within("comparison.contenders", settings.contenders, 2..=100_000)?;
    within("comparison.watchers", settings.watchers, 1..=100_000)?;
    within("comparison.sessions", settings.sessions, 1..=100_000)
}

fn validate_cell(cell: &Cell, given: &impl Fn(&str) -> bool) -> Checked {
    for (key, list) in [
        ("cell.endpoints", &cell.endpoints),
        ("cell.server_metrics", &cell.server_metrics),
        ("cell.proxy_metrics", &cell.proxy_metrics),
    ] {
        require(!given(key) || !cell.is_ours(), key, "needs the endpoints of an existing cell")?;
        for text in list {
            text.parse::<Endpoint>().map_err(|why| (key.to_owned(), format!("is wrong: {why}")))?;
        }
    }
    for key in
        "servers partitions replicas proxies lease max_lease tls program skip_gate_wait".split(' ')
    {
        let key = format!("cell.{key}");
        require(cell.is_ours() || !given(&key), &key, "cannot be set for an existing cell")?;
    }
    let dir = cell.tls_dir.is_some();
    require(!dir || !cell.is_ours(), "cell.tls_dir", "is for an existing cell: use tls = true")?;
    require(dir || cell.tls_server_name.is_none(), "cell.tls_server_name", "needs tls_dir")?;
    within("cell.servers", cell.servers, 1..=32)?;
    within("cell.partitions", cell.partitions, 1..=MAX_PARTITIONS)?;
    within("cell.replicas", cell.replicas, 1..=cell.servers)?;
    within("cell.proxies", cell.proxies, 0..=64)
}

fn validate_faults(settings: &Settings) -> Checked {
    let cell = &settings.cell;
    let ours = |key| require(cell.is_ours(), key, "is only for a cell that the campaign starts");
    for (index, fault) in settings.fault.iter().enumerate() {
        ours("fault")?;
        let key = |name: &str| format!("fault[{}].{name}", index + 1);
        let choices = fault.target.choices(settings);
        require(choices > 0, &key("target"), "is a proxy, but the cell has no proxies")?;
        within(&key("which"), fault.which, 0..=choices - 1)?;
        require(fault.kind.suits(fault.target), &key("kind"), "is only for servers")?;
        within(&key("times"), fault.times, 1..=100_000)?;
        require(fault.times == 1 || fault.every.is_some(), &key("times"), "needs `every`")?;
        require(fault.times > 1 || fault.every.is_none(), &key("every"), "needs `times`")?;
        at_least(&key("every"), fault.every, 100)?;
        let on_links = fault.peers.is_none() || fault.kind.is_on_links();
        require(on_links, &key("peers"), "is only for cuts and delays")?;
        let delays =
            fault.delay.is_none() || matches!(fault.kind, FaultKind::Delay | FaultKind::SlowDisk);
        require(delays, &key("delay"), "is only for kind = \"delay\" or \"slow-disk\"")?;
        let last = fault.at.0 + fault.every.unwrap_or_default().0 * (fault.times - 1);
        require(last < settings.duration.0, &key("at"), "puts a fault after the end of the run")?;
    }
    if let Some(random) = &settings.random_faults {
        ours("random_faults")?;
        at_least("random_faults.every", random.every, 100)?;
        let possible = !faults::combinations(random, settings).is_empty();
        require(possible, "random_faults", "has no kind that suits any of its targets")?;
        let proxies =
            cell.proxies > 0 || random.targets.iter().flatten().all(|&t| t != Target::Proxy);
        require(proxies, "random_faults.targets", "names proxies, but the cell has no proxies")?;
        let in_time = !faults::plan(settings).is_empty();
        require(in_time, "random_faults.every", "is too long for any fault to fit in the run")?;
    }
    Ok(())
}

fn validate_steps(settings: &Settings) -> Checked {
    let cell = &settings.cell;
    let (mut members, mut next) = (Vec::from_iter(0..cell.servers), cell.servers);
    for (index, step) in settings.step.iter().enumerate() {
        require(cell.is_ours(), "step", "is only for a cell that the campaign starts")?;
        require(!settings.has_faults(), "step", "cannot be given with faults")?;
        let key = |name: &str| format!("step[{}].{name}", index + 1);
        let choices = match step.action {
            Action::AddServer | Action::RotateCa => None,
            Action::RestartProxy => Some(Vec::from_iter(0..cell.proxies)),
            _ => Some(members.clone()),
        };
        match (choices, step.which) {
            (None, which) => require(which.is_none(), &key("which"), "is not for this step")?,
            (Some(_), None) => require(false, &key("do"), "needs `which`")?,
            (Some(choices), Some(which)) => {
                let why = format!("must be one of {choices:?} at this step");
                require(choices.contains(&which), &key("which"), &why)?;
            }
        }
        let starts = !matches!(step.action, Action::RemoveServer | Action::RotateCa);
        require(starts || step.program.is_none(), &key("program"), "is not for this step")?;
        match step.action {
            Action::AddServer => {
                require(next < 64, &key("do"), "adds more than 64 servers in all")?;
                members.push(next);
                next += 1;
            }
            Action::RemoveServer => members.retain(|&member| Some(member) != step.which),
            Action::RotateCa => require(cell.tls, &key("do"), "needs cell.tls = true")?,
            _ => {}
        }
    }
    Ok(())
}
