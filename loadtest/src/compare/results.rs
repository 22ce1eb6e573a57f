//! What `results.json` holds after a comparison.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Comparison, Name, Row, bench::Figure};
use crate::results::{Spread, cores};

#[derive(Serialize)]
pub struct Compared {
    #[serde(flatten)]
    pub comparison: Comparison,
    pub versions: BTreeMap<Name, String>,
    pub debug_build: bool,
    pub cores: usize,
    pub rows: Vec<Summary>,
    pub runs: Vec<Measured>,
    /// Why some rows have fewer runs than were asked for.
    pub errors: Vec<String>,
}

#[derive(Serialize)]
pub struct Measured {
    pub system: Name,
    pub row: Row,
    #[serde(flatten)]
    pub figure: Figure,
    pub faults: usize,
    /// Processes that crashed. No history is checked.
    pub violations: usize,
}

#[derive(Serialize)]
pub struct Summary {
    pub row: Row,
    pub title: String,
    pub unit: &'static str,
    pub figures: BTreeMap<Name, Spread>,
    /// How many times better Rimlock's median is than each peer's. Under 1 it is worse.
    pub ratios: BTreeMap<Name, f64>,
    /// None unless every peer that was asked for has a figure.
    pub ratio_to_better_peer: Option<f64>,
}

impl Compared {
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

    fn summary(&self, row: Row) -> Summary {
        let settings = &self.comparison.settings;
        let spread = |system| {
            let runs = self.runs.iter().filter(|run| (run.system, run.row) == (system, row));
            Some((system, Spread::of(&runs.map(|run| run.figure.value).collect::<Vec<_>>())?))
        };
        let figures: BTreeMap<_, _> = Name::ALL.into_iter().filter_map(spread).collect();
        let ratio = |peer: Name| {
            let (ours, theirs) = (figures.get(&Name::Rimlock)?.median, figures.get(&peer)?.median);
            let ratio = if row.more_is_better() { ours / theirs } else { theirs / ours };
            (ours > 0.0 && theirs > 0.0).then_some((peer, ratio))
        };
        let peers = || settings.systems.iter().copied().filter(|&name| name != Name::Rimlock);
        let ratios: BTreeMap<_, _> = peers().filter_map(ratio).collect();
        let complete = peers().all(|peer| ratios.contains_key(&peer));
        let ratio_to_better_peer = ratios.values().copied().reduce(f64::min).filter(|_| complete);
        let (title, unit) = (row.title(settings), row.unit());
        Summary { row, title, unit, figures, ratios, ratio_to_better_peer }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_to_the_median_of_whichever_peer_is_better_in_that_row() {
        let text = "comparison.systems = ['rimlock', 'zookeeper', 'etcd']";
        let mut compared = Compared::new(&toml::from_str(text).unwrap());
        let values = [&[90.0, 10.0, 20.0][..], &[5.0], &[10.0]];
        for (system, values) in Name::ALL.into_iter().zip(values) {
            for row in [Row::Writes, Row::WriteGap, Row::Reads] {
                for &value in values.iter().filter(|_| (row, system) != (Row::Reads, Name::Etcd)) {
                    let figure = Figure { value, ..Figure::default() };
                    compared.runs.push(Measured { system, row, figure, faults: 0, violations: 0 });
                }
            }
        }
        let ratio = |row| compared.summary(row).ratio_to_better_peer;
        assert_eq!(ratio(Row::Writes), Some(2.0));
        assert_eq!(ratio(Row::WriteGap), Some(0.25));
        assert_eq!(ratio(Row::Reads), None);
    }
}
