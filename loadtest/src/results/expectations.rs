//! Compares what a run measured with what its `[expect]` table asks for.
//!
//! A figure that could not be measured never meets an expectation.

use std::fmt;

use serde::Serialize;

use super::{Elections, Footprint, OverloadResult, Received};
use crate::{
    campaign::{Expect, LatencyBound},
    measure::{Incident, Tally},
};

const MIB: f64 = (1 << 20) as f64;

#[derive(Serialize)]
pub struct Expectation {
    /// The name of the figure, with its unit.
    pub figure: String,
    pub measured: Option<f64>,
    pub bound: Bound,
    pub met: bool,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Bound {
    AtMost(f64),
    Under(f64),
    AtLeast(f64),
}

/// The figures of a run that expectations are about.
pub struct Figures<'a> {
    pub tally: &'a Tally,
    pub live_ephemerals_lost: u64,
    pub elections: Option<Elections>,
    pub footprint: &'a Footprint,
    pub received: Option<Received>,
    pub overload: Option<&'a OverloadResult>,
}

impl Expectation {
    fn new(figure: &str, measured: Option<f64>, bound: Bound) -> Self {
        let met = measured.is_some_and(|value| match bound {
            Bound::AtMost(most) => value <= most,
            Bound::Under(limit) => value < limit,
            Bound::AtLeast(least) => value >= least,
        });
        Self { figure: figure.to_owned(), measured, bound, met }
    }
}

impl fmt::Display for Expectation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.met { "met" } else { "NOT MET" };
        let measured = match self.measured {
            Some(value) => ((value * 1e3).round() / 1e3).to_string(),
            None => "no figure".to_owned(),
        };
        let (relation, bound) = match self.bound {
            Bound::AtMost(bound) => ("at most", bound),
            Bound::Under(bound) => ("under", bound),
            Bound::AtLeast(bound) => ("at least", bound),
        };
        write!(f, "{verdict}: {}: {measured}, expected {relation} {bound}", self.figure)
    }
}

pub fn judge(expect: &Expect, figures: &Figures<'_>) -> Vec<Expectation> {
    let Figures { tally, live_ephemerals_lost, elections, footprint, received, overload } =
        *figures;
    let at_most = |count: Option<u64>| count.map(|count| Bound::AtMost(count as f64));
    let losses = tally.count_live(Incident::SessionExpired)
        + tally.count_live(Incident::LockLost)
        + live_ephemerals_lost;
    let growth = footprint.growth.as_ref();
    let grower = growth.map_or("any server or proxy", |growth| &growth.process);
    let in_capacities = |rate: fn(&OverloadResult) -> f64| {
        let overload = overload.filter(|overload| overload.capacity_per_second > 0.0)?;
        Some(rate(overload) / overload.capacity_per_second)
    };
    let rows = [
        (
            "sessions, locks and ephemeral files that live clients lost",
            Some(losses as f64),
            at_most(expect.losses),
        ),
        (
            "jeopardies of live clients",
            Some(tally.count_live(Incident::Jeopardy) as f64),
            at_most(expect.jeopardies),
        ),
        (
            "elections",
            elections.map(|it| (it.before_load + it.under_load) as f64),
            at_most(expect.elections),
        ),
        (
            "fewest sessions at the proxies",
            footprint.least_proxy_sessions,
            expect.sessions.map(|count| Bound::AtLeast(count as f64)),
        ),
        (
            &format!("largest growth in memory ({grower}), in MiB"),
            growth.map(|growth| growth.bytes / MIB),
            expect.memory_growth_mib.map(Bound::AtMost),
        ),
        (
            "memory of the servers and proxies, in MiB",
            footprint.memory_bytes.map(|bytes| bytes / MIB),
            expect.memory_mib.map(Bound::Under),
        ),
        ("cores of the servers and proxies", footprint.cores, expect.cores.map(Bound::Under)),
        (
            "bytes that one client received",
            received.map(|it| it.mean_per_client.max(it.most_on_one_connection as f64)),
            expect.bytes_per_client.map(|bytes| Bound::Under(bytes as f64)),
        ),
        (
            "offered load over capacity",
            in_capacities(|overload| overload.offered_per_second),
            expect.offered.map(Bound::AtLeast),
        ),
        (
            "useful work over capacity",
            in_capacities(|overload| overload.useful_per_second),
            expect.useful.map(Bound::AtLeast),
        ),
        (
            "seconds until latency was back to normal",
            overload.and_then(|overload| overload.recovery_seconds).map(|seconds| seconds as f64),
            expect.recovery.map(|time| Bound::AtMost(time.0.as_secs_f64())),
        ),
    ];
    let judged = |(figure, measured, bound): (&str, _, Option<Bound>)| {
        Some(Expectation::new(figure, measured, bound?))
    };
    let mut expectations: Vec<_> = rows.into_iter().filter_map(judged).collect();
    for (call, &least) in &expect.done {
        let done = tally.by_name.get(call).map_or(0, |calls| calls.done);
        let bound = Bound::AtLeast(least as f64);
        expectations.push(Expectation::new(&format!("{call} done"), Some(done as f64), bound));
    }
    expectations.extend(expect.latency.iter().map(|bound| judge_latency(bound, tally)));
    expectations
}

/// A call that fails quickly must not pass for a quick one. So the percentile has no figure if more
/// calls failed than may lie beyond it.
fn judge_latency(bound: &LatencyBound, tally: &Tally) -> Expectation {
    let LatencyBound { call, percentile, under } = bound;
    let calls = tally.by_name.get(call).cloned().unwrap_or_default();
    let (failed, all) = (calls.failed(), calls.done + calls.failed());
    let enough_succeeded = calls.done as f64 * 100.0 >= all as f64 * percentile;
    Expectation::new(
        &format!("{call} at percentile {percentile}, in ms ({all} calls, {failed} failed)"),
        calls.latencies.quantile_ms(percentile / 100.0).filter(|_| enough_succeeded),
        Bound::Under(under.0.as_secs_f64() * 1e3),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        history::Outcome,
        measure::{Measurements, Origin, Recorder},
    };

    fn add(tally: &mut Tally, group: &str, is_live: bool, record: impl Fn(&mut Measurements)) {
        let mut recorder = Recorder::default();
        record(recorder.at(Some(0)));
        let origin = Origin { group: group.to_owned(), is_live };
        recorder.take().for_each(|measured| tally.add(&origin, measured));
    }

    fn is_met(expect: &str, tally: &Tally) -> bool {
        let figures = Figures {
            tally,
            live_ephemerals_lost: 0,
            elections: None,
            footprint: &Footprint::default(),
            received: None,
            overload: None,
        };
        let [judged] = &judge(&toml::from_str(expect).unwrap(), &figures)[..] else {
            panic!("{expect} is not one expectation");
        };
        judged.met
    }

    #[test]
    fn only_live_clients_lose_anything() {
        let mut tally = Tally::default();
        add(&mut tally, "", false, |measured| measured.add_incident(Incident::SessionExpired));
        assert!(is_met("losses = 0", &tally));
        add(&mut tally, "", true, |measured| measured.add_incident(Incident::LockLost));
        assert!(!is_met("losses = 0", &tally));
    }

    #[test]
    fn a_figure_that_was_not_measured_meets_nothing() {
        let latency = "latency = [{ call = 'read', percentile = 50, under = '1h' }]";
        for expect in ["elections = 9", "cores = 9", "useful = 0", "recovery = '1h'", latency] {
            assert!(!is_met(expect, &Tally::default()), "{expect}");
        }
    }

    #[test]
    fn a_percentile_is_of_one_groups_calls_and_quick_failures_do_not_meet_it() {
        let mut tally = Tally::default();
        add(&mut tally, "", true, |measured| measured.add_call("write", Outcome::Done, 9_000_000));
        for outcome in [Outcome::Done, Outcome::Refused] {
            add(&mut tally, "a", true, |measured| measured.add_call("write", outcome, 1_000_000));
        }
        let under_5_ms = |call, percentile| {
            let bound = format!("call = '{call}', percentile = {percentile}, under = '5ms'");
            is_met(&format!("latency = [{{ {bound} }}]"), &tally)
        };
        assert!(under_5_ms("a.write", 50));
        assert!(!under_5_ms("a.write", 99));
        assert!(!under_5_ms("write", 50));
    }
}
