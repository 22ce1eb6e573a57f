//! Refuses settings that cannot be run as written, before anything is started.
//!
//! The rest of the program relies on these checks. For example, it takes for granted that a step
//! which needs `which` has it, and that a fault's target exists.

use std::time::Duration;

use rimlock_client::recipes::{Semaphore, Shards};
use rimlock_proto::limits::MAX_PARTITIONS;
use rimlock_proto::{
    Endpoint,
    lease::{LONGEST_LEASE, MIN_LEASE},
    limits::{MAX_FILE_BYTES, MAX_LOCK_DELAY},
};

use super::{
    Action, CellSettings, ComparisonSettings, FaultKind, Load, Preset, Settings, Target,
    fault_plan::{combinations, plan_faults},
    faults::{RandomFaults, ScheduledFault},
    rules::{Checked, Mistake, at_least, refuse, require, require_own_cell, within},
    settings::Clients,
    validate_goals::validate_goals,
    workload::Workload,
};

const MILLISECOND: Duration = Duration::from_millis(1);
/// The shortest time between repeated faults, and the shortest that a comparison measures for.
const MIN_PERIOD: Duration = Duration::from_millis(100);
const MAX_GENERATORS: usize = 64;
/// The most servers that a run may have, counting those that steps add and those that they remove.
const MAX_SERVERS_IN_ALL: usize = 64;
/// The keys of `[cell]` that describe a cell for the campaign to start.
const KEYS_OF_OWN_CELL: [&str; 11] = [
    "servers",
    "partitions",
    "replicas",
    "proxies",
    "lease",
    "max_lease",
    "tls",
    "file_limit",
    "program",
    "skip_gate_wait",
    "halve_transactions",
];

/// Returns the first mistake in the settings of a run. `is_given` tells whether the file has a key,
/// as opposed to leaving the key at its default.
pub fn validate(settings: &Settings, is_given: impl Fn(&str) -> bool) -> Checked {
    let cell = &settings.cell;
    at_least("duration", settings.duration, Duration::from_secs(1))?;
    let is_whole = settings.duration.0.subsec_nanos() == 0;
    require(is_whole, "duration", "must be a whole number of seconds")?;
    validate_cell(cell, &is_given)?;
    for (key, lease) in [("cell.lease", cell.lease), ("cell.max_lease", cell.max_lease)] {
        within(key, lease.map(|lease| lease.0), MIN_LEASE..=LONGEST_LEASE)?;
    }
    validate_groups(settings, &is_given)?;

    within("operations", settings.operations, 1..=1_000_000_000_000)?;
    if settings.operations.is_some() && (settings.has_faults() || !settings.step.is_empty()) {
        return refuse("operations", "cannot be given with faults or steps");
    }
    // Most faults need switches and relays that a `rimlock` binary does not have.
    let is_broken = cell.skip_gate_wait || cell.halve_transactions;
    if cell.program.is_some() && (settings.has_faults() || is_broken) {
        let why = "cannot be given with faults, skip_gate_wait or halve_transactions";
        return refuse("cell.program", why);
    }
    for (index, fault) in settings.fault.iter().enumerate() {
        validate_fault(index, fault, settings)?;
    }
    if let Some(random) = &settings.random_faults {
        validate_random_faults(random, settings)?;
    }
    validate_steps(settings)?;
    validate_goals(settings)
}

fn validate_groups(settings: &Settings, is_given: &impl Fn(&str) -> bool) -> Checked {
    let groups = settings.groups();
    for (index, (name, of_group)) in groups.iter().enumerate() {
        let table = if index == 0 { String::new() } else { format!("group[{index}].") };
        if index > 0 {
            let key = format!("{table}name");
            let is_word = name.chars().all(|it| it.is_ascii_alphanumeric() || it == '_');
            let why = "must be from 1 to 32 letters, digits and underscores";
            require(is_word && (1..=32).contains(&name.len()), &key, why)?;
            let is_new = groups[..index].iter().all(|(other, _)| other != name);
            require(is_new, &key, "is the name of an earlier group")?;
            let why = "is only for the main clients";
            require(of_group.workload.probe.is_none(), &format!("{table}workload.probe"), why)?;
        }
        validate_group(of_group, &|key| is_given(&format!("{table}{key}")))
            .map_err(|Mistake { key, why }| Mistake { key: format!("{table}{key}"), why })?;
    }
    Ok(())
}

fn validate_group(settings: &Settings, is_given: &impl Fn(&str) -> bool) -> Checked {
    let Settings { clients, workload, .. } = settings;
    validate_clients(clients)?;
    validate_workload(workload, is_given)?;
    let starts_in_time = clients.start_at.is_none_or(|at| at < settings.duration);
    require(starts_in_time, "clients.start_at", "is after the end of the run")?;
    if workload.kind == Preset::Events {
        let why = "must be 1 for kind = \"events\", whose watchers share a process with the writer";
        require(clients.processes == 1, "clients.processes", why)?;
    }
    let load = Load::of(settings, settings.cell.partitions as usize);
    let writes = workload.probe.is_some() || load.mix.iter().any(|(op, _)| op.must_be_recorded());
    let writes = writes || workload.shards > 0;
    require(
        clients.recorded || !writes,
        "clients.recorded",
        "must be true for clients that write or own shards",
    )
}

fn validate_cell(cell: &CellSettings, is_given: &impl Fn(&str) -> bool) -> Checked {
    for (key, addresses) in [
        ("cell.endpoints", &cell.endpoints),
        ("cell.server_metrics", &cell.server_metrics),
        ("cell.proxy_metrics", &cell.proxy_metrics),
    ] {
        if is_given(key) {
            require(cell.is_existing(), key, "needs the endpoints of an existing cell")?;
        }
        for address in addresses {
            if let Err(why) = address.parse::<Endpoint>() {
                return refuse(key, &format!("is wrong: {why}"));
            }
        }
    }
    if cell.is_existing() {
        for name in KEYS_OF_OWN_CELL {
            let key = format!("cell.{name}");
            require(!is_given(&key), &key, "cannot be set for an existing cell")?;
        }
    }
    if cell.tls_dir.is_some() {
        require(cell.is_existing(), "cell.tls_dir", "is for an existing cell: use tls = true")?;
    } else {
        require(cell.tls_server_name.is_none(), "cell.tls_server_name", "needs tls_dir")?;
    }
    within("cell.file_limit", cell.file_limit, 64..=1_000_000)?;
    let is_own_code = cell.program.is_none();
    require(
        is_own_code || cell.file_limit.is_none(),
        "cell.file_limit",
        "cannot be given with program",
    )?;
    within("cell.servers", cell.servers, 1..=32)?;
    within("cell.partitions", cell.partitions, 1..=MAX_PARTITIONS)?;
    within("cell.replicas", cell.replicas, 1..=cell.servers)?;
    within("cell.proxies", cell.proxies, 0..=64)
}

fn validate_clients(clients: &Clients) -> Checked {
    within("clients.count", clients.count, 1..=1_000_000)?;
    within("clients.processes", clients.processes, 1..=clients.count.min(MAX_GENERATORS))?;
    within("clients.per_connection", clients.per_connection, 1..=1_000_000)?;
    within("clients.direct", clients.direct, 0.0..=1.0)?;
    within("clients.lease", clients.lease.map(|lease| lease.0), MIN_LEASE..=LONGEST_LEASE)?;
    at_least("clients.timeout", clients.timeout, MILLISECOND)
}

fn validate_workload(workload: &Workload, is_given: &impl Fn(&str) -> bool) -> Checked {
    within("workload.rate", workload.rate, 0.001..=1e7)?;
    within("workload.rate_per_client", workload.rate_per_client, 0.00001..=1e6)?;
    let mut paces = vec!["workload.rate", "workload.rate_per_client", "workload.think"];
    paces.retain(|key| is_given(key));
    if let [first, second, ..] = paces[..] {
        return refuse(second, &format!("cannot be given with {first}"));
    }
    for (op, &weight) in workload.mix.iter().flatten() {
        within(&format!("workload.mix.{}", op.name()), weight, 0..=1_000_000)?;
    }
    within("workload.files", workload.files, 1..=1_000_000)?;
    within("workload.first_file", workload.first_file, 0..=1_000_000)?;
    within("workload.max_under_way", workload.max_under_way, 1..=1_000_000)?;
    within("workload.file_bytes", workload.file_bytes, 0..=MAX_FILE_BYTES)?;
    within("workload.rereads", workload.rereads, 0.0..=1.0)?;
    within("workload.locks", workload.locks, 1..=100_000)?;
    within("workload.slots", workload.slots, 1..=Semaphore::MAX_SLOTS)?;
    within("workload.shards", workload.shards, 0..=Shards::MAX_COUNT)?;
    within("workload.warm_files", workload.warm_files, 0..=10_000)?;
    within("workload.watches", workload.watches, 0..=1000)?;
    within("workload.held_locks", workload.held_locks, 0..=1000)?;
    within("workload.held_ephemerals", workload.held_ephemerals, 0..=1000)?;
    let lock_delay = workload.lock_delay.map(|delay| delay.0);
    within("workload.lock_delay", lock_delay, Duration::ZERO..=MAX_LOCK_DELAY)?;
    at_least("workload.probe", workload.probe, MILLISECOND)
}

fn validate_fault(index: usize, fault: &ScheduledFault, settings: &Settings) -> Checked {
    require_own_cell(&settings.cell, "fault")?;
    let key = |name: &str| format!("fault[{}].{name}", index + 1);
    let mut choices = settings.choices_of(fault.target);
    if let Some(name) = &fault.group {
        require(fault.target == Target::Client, &key("group"), "needs target = \"client\"")?;
        let Some(generators) = settings.generators_of(name) else {
            return refuse(&key("group"), "is not the name of a group");
        };
        choices = generators.len();
    }
    require(choices > 0, &key("target"), "is a proxy, but the cell has no proxies")?;
    within(&key("which"), fault.which, 0..=choices - 1)?;
    require(fault.kind.suits(fault.target), &key("kind"), "does not suit this target")?;
    within(&key("share"), fault.share, 0.01..=1.0)?;
    let takes_share = fault.kind == FaultKind::Throttle;
    require(takes_share || fault.share.is_none(), &key("share"), "is only for throttles")?;
    within(&key("count"), fault.count, 1..=100_000)?;
    let takes_count = fault.kind.is_greedy();
    require(takes_count || fault.count.is_none(), &key("count"), "is only for greedy clients")?;
    within(&key("times"), fault.times, 1..=100_000)?;
    require(fault.times == 1 || fault.every.is_some(), &key("times"), "needs `every`")?;
    require(fault.times > 1 || fault.every.is_none(), &key("every"), "needs `times`")?;
    at_least(&key("every"), fault.every, MIN_PERIOD)?;
    if fault.peers.is_some() {
        require(fault.kind.is_on_links(), &key("peers"), "is only for cuts and delays")?;
    }
    if fault.delay.is_some() {
        let takes_delay = matches!(fault.kind, FaultKind::Delay | FaultKind::SlowDisk);
        require(takes_delay, &key("delay"), "is only for kind = \"delay\" or \"slow-disk\"")?;
    }
    let last_start = fault.start_of(fault.times - 1);
    require(last_start < settings.duration.0, &key("at"), "puts a fault after the end of the run")
}

fn validate_random_faults(random: &RandomFaults, settings: &Settings) -> Checked {
    require_own_cell(&settings.cell, "random_faults")?;
    at_least("random_faults.every", random.every, MIN_PERIOD)?;
    if combinations(random, settings).is_empty() {
        return refuse("random_faults", "has no kind that suits any of its targets");
    }
    let names_proxies = random.targets.iter().flatten().any(|&target| target == Target::Proxy);
    if names_proxies && settings.cell.proxies == 0 {
        return refuse("random_faults.targets", "names proxies, but the cell has no proxies");
    }
    if plan_faults(settings).is_empty() {
        return refuse("random_faults.every", "is too long for any fault to fit in the run");
    }
    Ok(())
}

/// Follows the cell's members through the steps, so that each step names a server that exists.
fn validate_steps(settings: &Settings) -> Checked {
    let cell = &settings.cell;
    let mut members = Vec::from_iter(0..cell.servers);
    let mut next_server = cell.servers;
    for (index, step) in settings.step.iter().enumerate() {
        require_own_cell(cell, "step")?;
        require(!settings.has_faults(), "step", "cannot be given with faults")?;
        let key = |name: &str| format!("step[{}].{name}", index + 1);
        let choices = match step.action {
            Action::AddServer | Action::RotateCa => None,
            Action::RestartProxy => Some(Vec::from_iter(0..cell.proxies)),
            _ => Some(members.clone()),
        };
        match (choices, step.which) {
            (None, which) => require(which.is_none(), &key("which"), "is not for this step")?,
            (Some(_), None) => refuse(&key("do"), "needs `which`")?,
            (Some(choices), Some(which)) => {
                let why = format!("must be one of {choices:?} at this step");
                require(choices.contains(&which), &key("which"), &why)?;
            }
        }
        let starts_process = !matches!(step.action, Action::RemoveServer | Action::RotateCa);
        require(starts_process || step.program.is_none(), &key("program"), "is not for this step")?;
        match step.action {
            Action::AddServer => {
                let why = format!("adds more than {MAX_SERVERS_IN_ALL} servers in all");
                require(next_server < MAX_SERVERS_IN_ALL, &key("do"), &why)?;
                members.push(next_server);
                next_server += 1;
            }
            Action::RemoveServer => members.retain(|&member| Some(member) != step.which),
            Action::RotateCa => require(cell.tls, &key("do"), "needs cell.tls = true")?,
            _ => {}
        }
    }
    Ok(())
}

pub fn validate_comparison(settings: &ComparisonSettings) -> Checked {
    require(!settings.systems.is_empty(), "comparison.systems", "must not be empty")?;
    require(!settings.rows.is_empty(), "comparison.rows", "must not be empty")?;
    at_least("comparison.duration", settings.duration, MIN_PERIOD)?;
    at_least("comparison.quiet", settings.quiet, MIN_PERIOD)?;
    within("comparison.runs", settings.runs, 1..=100)?;
    within("comparison.threads", settings.threads, 1..=256)?;
    within("comparison.value_bytes", settings.value_bytes, 2..=MAX_FILE_BYTES)?;
    within("comparison.writers", settings.writers, 1..=100_000)?;
    within("comparison.callers", settings.callers, 1..=100_000)?;
    within("comparison.contenders", settings.contenders, 2..=100_000)?;
    within("comparison.watchers", settings.watchers, 1..=100_000)?;
    within("comparison.sessions", settings.sessions, 1..=100_000)
}
