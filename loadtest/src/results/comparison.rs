//! The results of a comparison: the figure of each run, and their medians and ratios by row.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Spread;
use crate::{
    campaign::{Comparison, Row, SystemName},
    measure::cores,
};

#[derive(Serialize)]
pub struct ComparisonResults {
    #[serde(flatten)]
    pub comparison: Comparison,
    pub versions: BTreeMap<SystemName, String>,
    pub debug_build: bool,
    pub cores: usize,
    /// This is empty until [`Self::summarise`] is called.
    pub rows: Vec<RowSummary>,
    pub runs: Vec<RowRun>,
    /// The reasons why some rows have fewer runs than were asked for.
    pub errors: Vec<String>,
}

/// One run of one row on one system.
#[derive(Serialize)]
pub struct RowRun {
    pub system: SystemName,
    pub row: Row,
    #[serde(flatten)]
    pub figure: Figure,
    /// How many servers were killed on purpose.
    pub faults: usize,
    /// How many processes crashed. A comparison checks no history, so it finds no other violation.
    pub violations: usize,
}

/// What one run of a row measured.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Figure {
    /// The figure itself, in the row's unit.
    pub value: f64,
    pub operations: u64,
    pub failed: u64,
    pub first_failure: Option<String>,
    /// The mean cores that the servers and any proxy used together.
    pub server_cores: f64,
    /// The mean cores of the load tester's own process, in which a comparison's clients run.
    pub generator_cores: f64,
}

/// All runs of one row, which make one line of the comparison's table.
#[derive(Serialize)]
pub struct RowSummary {
    pub row: Row,
    pub title: String,
    pub unit: &'static str,
    pub figures: BTreeMap<SystemName, Spread>,
    /// How many times better Rimlock's median is than each peer's. Under 1, Rimlock is worse.
    pub ratios: BTreeMap<SystemName, f64>,
    /// The least of `ratios`. It is `None` unless every peer that was asked for has a ratio.
    pub ratio_to_better_peer: Option<f64>,
}

impl ComparisonResults {
    pub fn new(comparison: &Comparison) -> Self {
        Self {
            comparison: comparison.clone(),
            versions: BTreeMap::new(),
            debug_build: cfg!(debug_assertions),
            cores: cores(),
            rows: Vec::new(),
            runs: Vec::new(),
            errors: Vec::new(),
        }
    }

    pub fn summarise(&mut self) {
        let wanted = |row: &Row| self.comparison.settings.rows.contains(row);
        self.rows = Row::ALL.into_iter().filter(wanted).map(|row| self.summary(row)).collect();
    }

    /// Returns the runs that `system` has completed of `row`.
    pub fn runs_of(&self, system: SystemName, row: Row) -> impl Iterator<Item = &RowRun> {
        self.runs.iter().filter(move |run| run.system == system && run.row == row)
    }

    fn summary(&self, row: Row) -> RowSummary {
        let settings = &self.comparison.settings;
        let spread = |system| {
            let values: Vec<_> = self.runs_of(system, row).map(|run| run.figure.value).collect();
            Some((system, Spread::of(&values)?))
        };
        let figures: BTreeMap<_, _> = SystemName::ALL.into_iter().filter_map(spread).collect();
        let ratio = |peer: SystemName| {
            let ours = figures.get(&SystemName::Rimlock)?.median;
            let theirs = figures.get(&peer)?.median;
            let ratio = if row.more_is_better() { ours / theirs } else { theirs / ours };
            (ours > 0.0 && theirs > 0.0).then_some((peer, ratio))
        };
        let peers = || settings.systems.iter().copied().filter(|&name| name != SystemName::Rimlock);
        let ratios: BTreeMap<_, _> = peers().filter_map(ratio).collect();
        let has_every_peer = peers().all(|peer| ratios.contains_key(&peer));
        let least_ratio = ratios.values().copied().reduce(f64::min);
        RowSummary {
            row,
            title: row.title(settings),
            unit: row.unit(),
            figures,
            ratios,
            ratio_to_better_peer: if has_every_peer { least_ratio } else { None },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_to_the_median_of_whichever_peer_is_better_in_that_row() {
        let text = "comparison.systems = ['rimlock', 'zookeeper', 'etcd']";
        let mut results = ComparisonResults::new(&toml::from_str(text).unwrap());
        let values = [&[90.0, 10.0, 20.0][..], &[5.0], &[10.0]];
        for (system, values) in SystemName::ALL.into_iter().zip(values) {
            for row in [Row::Writes, Row::WriteGap, Row::Reads] {
                if row == Row::Reads && system == SystemName::Etcd {
                    continue;
                }
                for &value in values {
                    let figure = Figure { value, ..Figure::default() };
                    results.runs.push(RowRun { system, row, figure, faults: 0, violations: 0 });
                }
            }
        }
        let ratio = |row| results.summary(row).ratio_to_better_peer;
        assert_eq!(ratio(Row::Writes), Some(2.0));
        assert_eq!(ratio(Row::WriteGap), Some(0.25));
        assert_eq!(ratio(Row::Reads), None);
    }
}
