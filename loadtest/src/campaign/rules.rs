//! The small checks from which a campaign's validation is built.

use std::{fmt::Debug, ops::RangeInclusive, time::Duration};

use super::{CellSettings, TimeSpan};

/// A setting that is refused.
pub struct Mistake {
    /// The key at fault, such as `fault[2].at`.
    pub key: String,
    /// The rest of a sentence that begins with the key.
    pub why: String,
}

pub type Checked = Result<(), Mistake>;

pub fn refuse(key: &str, why: &str) -> Checked {
    Err(Mistake { key: key.to_owned(), why: why.to_owned() })
}

pub fn require(holds: bool, key: &str, why: &str) -> Checked {
    if holds { Ok(()) } else { refuse(key, why) }
}

/// Requires a value, if there is one, to be in `range`.
pub fn within<T: PartialOrd + Debug>(
    key: &str,
    value: impl Into<Option<T>>,
    range: RangeInclusive<T>,
) -> Checked {
    let why = format!("must be from {:?} to {:?}", range.start(), range.end());
    require(value.into().is_none_or(|value| range.contains(&value)), key, &why)
}

/// Requires a duration, if there is one, to be no shorter than `least`.
pub fn at_least(key: &str, span: impl Into<Option<TimeSpan>>, least: Duration) -> Checked {
    let why = format!("must be at least {least:?}");
    require(span.into().is_none_or(|span| span.0 >= least), key, &why)
}

pub fn require_own_cell(cell: &CellSettings, key: &str) -> Checked {
    require(!cell.is_existing(), key, "is only for a cell that the campaign starts")
}
