//! Matches the labels of a DNS name with the names of nodes. This module does no I/O.
//!
//! DNS ignores case, separates its labels with dots, and writes other alphabets as `xn--…`. A
//! node's name has case, may hold dots, and is UTF-8. So one node's name may take up several
//! labels.

use hickory_server::proto::rr::domain::Label;

/// How a node's name agrees with the labels that are still to be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Match {
    /// The whole name matches, and takes up this many labels.
    Whole(usize),
    /// The labels end inside the name, as `v2.svc.rimlock` does in `/svc/api.v2`.
    Part,
}

/// Compares a node's `name` with `labels`, which are in lower case and run from the root down.
pub(super) fn compare(name: &str, labels: &[&str]) -> Option<Match> {
    if label_spells(labels.first()?, name) {
        return Some(Match::Whole(1));
    }
    let mut used = 0;
    for part in name.strip_suffix('.').unwrap_or(name).rsplit('.') {
        match labels.get(used) {
            None => return Some(Match::Part),
            Some(label) if label_spells(label, part) => used += 1,
            Some(_) => return None,
        }
    }
    Some(Match::Whole(used))
}

/// Returns whether `label`, which is in lower case, is how DNS writes `name`.
pub(super) fn label_spells(label: &str, name: &str) -> bool {
    if label.starts_with("xn--") && !name.is_ascii() {
        return Label::from_utf8(name).is_ok_and(|ascii| ascii.as_bytes() == label.as_bytes());
    }
    name.eq_ignore_ascii_case(label)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_in_any_case_with_its_dots_and_in_its_ascii_form() {
        for (name, labels, expected) in [
            ("Billing", &["billing", "a"][..], Some(Match::Whole(1))),
            ("API.v2", &["v2", "api", "a"], Some(Match::Whole(2))),
            ("api.v2", &["api.v2"], Some(Match::Whole(1))),
            ("api.v2", &["v2"], Some(Match::Part)),
            ("Büro", &["xn--bro-hoa"], Some(Match::Whole(1))),
            ("api.v2", &["api"], None),
            ("api.v2", &["v2", "web"], None),
            ("billing2", &["billing"], None),
        ] {
            assert_eq!(compare(name, labels), expected, "{name} {labels:?}");
        }
    }
}
