//! Formats numbers for tables and plots.

/// The bytes in a mebibyte.
pub const MIB: f64 = 1024.0 * 1024.0;
/// The text of a table's cell that has no value.
pub const NOTHING: &str = "–";

/// Formats a number under 100 to three significant figures, and a larger one as a whole number with
/// commas between its thousands. A missing or infinite number gives [`NOTHING`].
pub fn number(value: impl Into<Option<f64>>) -> String {
    let Some(value) = value.into().filter(|value| value.is_finite()) else { return NOTHING.into() };
    if value.abs() < 100.0 {
        let decimals = (2.0 - value.abs().log10().floor()).clamp(1.0, 4.0) as usize;
        return format!("{value:.decimals$}").trim_end_matches('0').trim_end_matches('.').into();
    }
    let mut digits = format!("{value:.0}");
    for index in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(index, ',');
    }
    digits
}

pub fn count(value: u64) -> String {
    number(value as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_short_and_grouped() {
        let shown = [0.0, 0.01234, 1.5, 10.0, 99.96, 999.0, 1000.0, 1234567.8].map(number);
        assert_eq!(shown, ["0", "0.0123", "1.5", "10", "100", "999", "1,000", "1,234,568"]);
    }
}
