//! Searches for two calls that contradict each other, without comparing every pair.

use std::collections::BTreeMap;

use crate::history::Call;

/// Compares each call with the highest-ranked of the calls that ended before it started. Returns
/// the first such pair that `clashes`, with the earlier call first.
pub fn out_of_order<'a, R: Ord>(
    calls: &[&'a Call],
    rank: impl Fn(&Call) -> R,
    clashes: impl Fn(&Call, &Call) -> bool,
) -> Option<[&'a Call; 2]> {
    let mut by_start = calls.to_vec();
    by_start.sort_by_key(|call| call.start_ns);
    let mut by_end = calls.to_vec();
    by_end.sort_by_key(|call| call.end_ns);
    let mut by_end = by_end.into_iter().peekable();
    let mut highest_ended = None::<&Call>;
    for later in by_start {
        while let Some(ended) = by_end.next_if(|call| call.end_ns < later.start_ns) {
            if highest_ended.is_none_or(|highest| rank(highest) < rank(ended)) {
                highest_ended = Some(ended);
            }
        }
        if let Some(earlier) = highest_ended
            && clashes(earlier, later)
        {
            return Some([earlier, later]);
        }
    }
    None
}

/// Compares each call with the first of `calls` that has the same `key`. Returns the first such
/// pair that `clashes`.
pub fn same_key<'a, K: Ord>(
    calls: impl IntoIterator<Item = &'a Call>,
    key: impl Fn(&'a Call) -> K,
    clashes: impl Fn(&Call, &Call) -> bool,
) -> Option<[&'a Call; 2]> {
    let mut first_by_key = BTreeMap::new();
    for call in calls {
        let first = *first_by_key.entry(key(call)).or_insert(call);
        if !std::ptr::eq(first, call) && clashes(first, call) {
            return Some([first, call]);
        }
    }
    None
}
