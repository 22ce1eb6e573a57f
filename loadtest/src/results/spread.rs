//! The middle and the ends of a few figures.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: &[f64]) -> Option<Self> {
        let mut values = values.to_vec();
        values.sort_by(f64::total_cmp);
        let (&least, &most, count) = (values.first()?, values.last()?, values.len());
        Some(Self {
            least,
            median: f64::midpoint(values[(count - 1) / 2], values[count / 2]),
            most,
        })
    }
}
