//! The results of one run of a load campaign.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{
    CompletedStep, Elections, Expectation, Footprint, InjectedFault, Latency, OverloadResult,
    Phases, Received, Second, Tier, Usage,
    calls::{self, Operations},
    expectations::{self, Figures},
    gaps::{self, Gaps},
    saturation::{self, Saturation},
    usage,
};
use crate::{
    campaign::{Load, Run, Settings},
    check::{Promise, Violation},
    clock::Window,
    history::Call,
    layout::Layout,
    measure::{Incident, Role, Samples, Tally, cores},
};

/// What the coordinator itself saw of a run, as opposed to what the generators reported.
pub struct Observed {
    pub window: Window,
    pub layout: Layout,
    pub load: Load,
    pub injected: Vec<InjectedFault>,
    pub steps: Vec<CompletedStep>,
    pub elections: Option<Elections>,
    pub ephemerals_lost: EphemeralsLost,
    pub overload: Option<Phases>,
    pub received: Option<Received>,
    pub samples: Vec<Samples>,
}

/// How many of the ephemeral files that were to be held to the end were missing at the end.
#[derive(Clone, Copy, Default)]
pub struct EphemeralsLost {
    pub all: u64,
    /// The part of `all` that belonged to live clients.
    pub live: u64,
}

#[derive(Serialize)]
pub struct RunResult {
    /// The value of each swept key.
    pub values: Vec<String>,
    pub operations: u64,
    pub faults: usize,
    pub violations: usize,
    /// The length of the history, which is 0 if the run kept none.
    pub calls_checked: usize,
    /// The rate of the open loop, if the run had one.
    pub offered_per_second: Option<f64>,
    pub done_per_second: f64,
    /// The calls that were due before the end, but that a generator was too far behind to send.
    pub never_sent: u64,
    pub latency: Latency,
    pub by_operation: BTreeMap<String, Operations>,
    /// The time from the start of a write until a watcher had read the written value.
    pub watch_delivery: Latency,
    pub jeopardies: u64,
    /// The jeopardies of the clients that the campaign neither killed nor paused.
    pub live_jeopardies: u64,
    pub sessions_expired: u64,
    pub locks_lost: u64,
    /// How many of the ephemeral files that were to be held to the end were missing at the end.
    pub ephemerals_lost: u64,
    /// This is `None` if the cell did not answer one of the requests for its status.
    pub elections: Option<Elections>,
    /// How many watchers were never told of their node's last state.
    pub last_states_missed: usize,
    pub write_gaps: Vec<Gaps>,
    pub masters: Option<Tier>,
    pub proxies: Option<Tier>,
    pub busiest_server_cpu_us_per_operation: Option<f64>,
    /// The cores that other programs kept busy during the run.
    pub foreign_cores: Option<f64>,
    pub saturated: Option<Saturation>,
    pub footprint: Footprint,
    /// This is measured only for `expect.bytes_per_client`.
    pub received: Option<Received>,
    pub overload: Option<OverloadResult>,
    pub expectations: Vec<Expectation>,
    /// The violations, of which `violations` is the count.
    pub broken: Vec<Violation>,
    pub injected: Vec<InjectedFault>,
    pub steps: Vec<CompletedStep>,
    pub processes: Vec<Usage>,
    pub timeline: Vec<Second>,
    pub settings: Settings,
}

impl RunResult {
    /// `broken` has the violations that have been found so far. Any forbidden losses are added.
    pub fn new(
        run: &Run,
        mut observed: Observed,
        tally: &Tally,
        history: &[Call],
        mut broken: Vec<Violation>,
    ) -> Self {
        let window = observed.window;
        if run.settings.workload.probe.is_some() {
            gaps::measure(&mut observed.injected, history, &observed.layout, window);
        }
        if run.settings.forbid_losses {
            broken.extend(losses(tally, observed.ephemerals_lost.all));
        }
        let samples = &observed.samples;
        let processes: Vec<_> = samples.iter().filter_map(|one| Usage::of(one, window)).collect();
        let masters = Tier::of(Role::Server, samples, window);
        let timeline = calls::timeline(tally, window.seconds);
        let done: f64 = timeline.iter().map(|second| second.done as f64).sum();
        let done_per_second = done / window.seconds as f64;
        let is_missed = |violation: &&Violation| violation.promise == Promise::LastStateAnnounced;
        let footprint = Footprint::of(samples, &run.settings, window);
        let overload =
            observed.overload.map(|phases| OverloadResult::of(&phases, tally, window.seconds));
        let figures = Figures {
            tally,
            live_ephemerals_lost: observed.ephemerals_lost.live,
            elections: observed.elections,
            footprint: &footprint,
            received: observed.received,
            overload: overload.as_ref(),
        };
        let expectations = expectations::judge(&run.settings.expect, &figures);
        Self {
            values: run.values.clone(),
            operations: tally.operations(),
            faults: observed.injected.len(),
            violations: broken.len(),
            calls_checked: history.len(),
            offered_per_second: observed.load.rate(),
            done_per_second,
            never_sent: tally.count(Incident::NeverSent),
            latency: Latency::of(&tally.latencies()),
            by_operation: calls::by_operation(tally),
            watch_delivery: Latency::of(&tally.deliveries),
            jeopardies: tally.count(Incident::Jeopardy),
            live_jeopardies: tally.count_live(Incident::Jeopardy),
            sessions_expired: tally.count(Incident::SessionExpired),
            locks_lost: tally.count(Incident::LockLost),
            ephemerals_lost: observed.ephemerals_lost.all,
            elections: observed.elections,
            last_states_missed: broken.iter().filter(is_missed).count(),
            write_gaps: gaps::summarise(&observed.injected),
            busiest_server_cpu_us_per_operation: match &masters {
                Some(tier) if done > 0.0 => Some(tier.busiest_cores * 1e6 / done_per_second),
                _ => None,
            },
            masters,
            proxies: Tier::of(Role::Proxy, samples, window),
            foreign_cores: usage::foreign_cores(&processes),
            saturated: saturation::first(&processes, &timeline, &observed.injected, cores()),
            footprint,
            received: observed.received,
            overload,
            expectations,
            broken,
            injected: observed.injected,
            steps: observed.steps,
            processes,
            timeline,
            settings: run.settings.clone(),
        }
    }

    /// Counts the expectations that were not met.
    pub fn unmet(&self) -> usize {
        self.expectations.iter().filter(|expectation| !expectation.met).count()
    }

    /// Counts the operations that were refused, or whose outcome is unknown.
    pub fn failed(&self) -> u64 {
        self.by_operation.values().map(|calls| calls.refused + calls.unknown).sum()
    }
}

/// Returns a violation for each kind of thing that was lost in the run.
fn losses(tally: &Tally, ephemerals_lost: u64) -> Vec<Violation> {
    let mut violations = Vec::new();
    for (subject, lost) in [
        ("sessions", tally.count(Incident::SessionExpired)),
        ("locks", tally.count(Incident::LockLost)),
        ("ephemeral files", ephemerals_lost),
    ] {
        if lost > 0 {
            violations.push(Violation {
                promise: Promise::NothingLost,
                subject: subject.to_owned(),
                evidence: vec![format!("{lost} in all")],
            });
        }
    }
    violations
}
