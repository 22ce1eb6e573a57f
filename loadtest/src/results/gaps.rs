//! Works out how long each fault stopped writes, from the probe's writes in the history.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{InjectedFault, Spread};
use crate::{
    campaign::{FaultKind, Target},
    clock::Window,
    history::{Call, Kind},
    layout::Layout,
};

/// The gaps of all faults that have the same kind and target, in seconds.
#[derive(Debug, Serialize)]
pub struct Gaps {
    pub kind: FaultKind,
    pub target: Target,
    pub faults: usize,
    pub shortest: f64,
    pub median: f64,
    pub longest: f64,
}

/// Sets each fault's `gap` to the longest that the fault overlapped in any partition.
pub fn measure(faults: &mut [InjectedFault], history: &[Call], layout: &Layout, window: Window) {
    let end = window.seconds as f64;
    for path in layout.probes() {
        let writes = history.iter().filter(|call| call.is_done(Kind::Write) && call.path == path);
        let mut times: Vec<_> = writes.map(|call| window.seconds_at(call.end_ns)).collect();
        times.sort_by(f64::total_cmp);
        // If writes never resumed, the last gap lasts at least until the end of the window.
        if times.last().is_some_and(|&last| last < end) {
            times.push(end);
        }
        for fault in faults.iter_mut() {
            let gap = longest_gap(&times, fault.from, fault.until);
            fault.gap = Some(fault.gap.map_or(gap, |other| other.max(gap)));
        }
    }
}

/// Returns the longest interval between consecutive `times` that overlaps `from..until`.
fn longest_gap(times: &[f64], from: f64, until: f64) -> f64 {
    let overlapping = times.windows(2).filter(|pair| pair[1] > from && pair[0] < until);
    overlapping.map(|pair| pair[1] - pair[0]).fold(0.0, f64::max)
}

pub fn summarise(faults: &[InjectedFault]) -> Vec<Gaps> {
    let mut kinds = BTreeMap::<_, Vec<f64>>::new();
    for fault in faults {
        if let Some(gap) = fault.gap {
            kinds.entry((fault.kind, fault.target)).or_default().push(gap);
        }
    }
    let summary = |((kind, target), gaps): (_, Vec<f64>)| {
        let Spread { least, median, most } = Spread::of(&gaps)?;
        Some(Gaps { kind, target, faults: gaps.len(), shortest: least, median, longest: most })
    };
    kinds.into_iter().filter_map(summary).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_counts_in_full_if_it_overlaps_the_fault_at_all() {
        let times = [0.0, 9.0, 10.0, 11.0, 15.0, 16.0, 30.0];
        assert_eq!(longest_gap(&times, 9.5, 12.0), 4.0);
        assert_eq!(longest_gap(&times, 9.5, 10.5), 1.0);
    }
}
