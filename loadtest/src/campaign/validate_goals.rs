//! Refuses an `[overload]` that cannot be run, and an `[expect]` that the run could not measure.

use std::time::Duration;

use super::{
    Load, Overload, Settings, counted_name,
    rules::{Checked, at_least, refuse, require, require_own_cell, within},
};

pub fn validate_goals(settings: &Settings) -> Checked {
    if let Some(overload) = &settings.overload {
        validate_overload(overload, settings)?;
    }
    validate_expect(settings)
}

fn load_of(settings: &Settings) -> Load {
    Load::of(settings, settings.cell.partitions as usize)
}

fn require_call(key: &str, call: &str, names: &[String]) -> Checked {
    let why = format!("names no call of this campaign, whose calls are {}", names.join(", "));
    require(names.iter().any(|name| name == call), key, &why)
}

fn validate_overload(overload: &Overload, settings: &Settings) -> Checked {
    require_own_cell(&settings.cell, "overload")?;
    require(settings.cell.proxies > 0, "overload", "needs a proxy")?;
    if settings.has_faults() || !settings.step.is_empty() || settings.operations.is_some() {
        return refuse("overload", "cannot be given with faults, steps or operations");
    }
    let load = load_of(settings);
    require(load.rate().is_some(), "overload", "needs a workload with a rate")?;
    require(load.mix.len() == 1, "overload", "needs a workload with one operation")?;
    let names = Vec::from_iter(load.call_names(settings).into_iter().map(str::to_owned));
    require_call("overload.call", &overload.call, &names)?;
    within("overload.share", overload.share, 0.01..=1.0)?;
    within("overload.factor", overload.factor, 0.1..=100.0)?;
    for (key, span) in
        [("overload.for", overload.lasting), ("overload.baseline", overload.baseline)]
    {
        at_least(key, span, Duration::from_secs(1))?;
        require(span.0.subsec_nanos() == 0, key, "must be a whole number of seconds")?;
    }
    let fits = overload.baseline.0 + overload.lasting.0 < settings.duration.0;
    require(fits, "overload.for", "does not fit in the duration, after the baseline")
}

fn validate_expect(settings: &Settings) -> Checked {
    let Settings { expect, cell, .. } = settings;
    for (key, value) in [
        ("expect.memory_growth_mib", expect.memory_growth_mib),
        ("expect.memory_mib", expect.memory_mib),
        ("expect.cores", expect.cores),
        ("expect.offered", expect.offered),
        ("expect.useful", expect.useful),
    ] {
        within(key, value, 0.0..=1e9)?;
    }
    for (key, is_given) in [
        ("expect.offered", expect.offered.is_some()),
        ("expect.useful", expect.useful.is_some()),
        ("expect.recovery", expect.recovery.is_some()),
    ] {
        require(!is_given || settings.overload.is_some(), key, "needs [overload]")?;
    }
    if expect.sessions.is_some() {
        let has_proxies = cell.proxies > 0 || !cell.proxy_metrics.is_empty();
        require(has_proxies, "expect.sessions", "needs proxies")?;
    }
    if expect.bytes_per_client.is_some() {
        let key = "expect.bytes_per_client";
        require_own_cell(cell, key)?;
        require(settings.clients.per_connection == 1, key, "needs clients.per_connection = 1")?;
        require(settings.step.is_empty(), key, "cannot be given with steps")?;
    }

    let mut names = Vec::new();
    for (group, of_group) in settings.groups() {
        let calls = load_of(&of_group).call_names(&of_group);
        names.extend(calls.into_iter().map(|call| counted_name(&group, call)));
    }
    for call in expect.done.keys() {
        require_call("expect.done", call, &names)?;
    }
    for (index, bound) in expect.latency.iter().enumerate() {
        let key = |name: &str| format!("expect.latency[{}].{name}", index + 1);
        require_call(&key("call"), &bound.call, &names)?;
        within(&key("percentile"), bound.percentile, 1.0..=100.0)?;
    }
    Ok(())
}
