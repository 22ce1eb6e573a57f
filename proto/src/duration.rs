//! Parses durations, as people write them in options, URLs and campaign files.

use std::time::Duration;

/// Ten years, which is short enough to be added to any clock reading.
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

// humantime panics when the parts of a duration add up to exactly 2^64 s. Text that keeps within
// these two bounds cannot get near that sum.
const MAX_BYTES: usize = 128;
const MAX_WHOLE_DIGITS: usize = 10;

/// Parses text such as `500ms`, `1.5s` or `1h 30m`. The error tells the user what is wrong.
pub fn duration(text: &str) -> Result<Duration, String> {
    let whole_digits = |number: &str| {
        number.bytes().take_while(|&byte| byte != b'.').filter(u8::is_ascii_digit).count()
    };
    let mut numbers = text.split(char::is_alphabetic);
    if text.len() > MAX_BYTES || numbers.any(|number| whole_digits(number) > MAX_WHOLE_DIGITS) {
        return Err("a duration has at most 128 bytes, and each number at most ten digits".into());
    }
    match humantime::parse_duration(text) {
        Ok(span) if span > LONGEST => Err("a duration is at most ten years".into()),
        Ok(span) => Ok(span),
        Err(_) => Err("a duration looks like 500ms, 12s or 1m".into()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, sample::select, test_runner::RngSeed};

    use super::*;

    #[test]
    fn durations_need_a_unit_unless_they_are_zero() {
        assert_eq!(duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        for text in ["5", "", "-1s", "soon", "99999999years"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_sum_at_the_edge_of_the_range_is_refused() {
        for text in [
            "18446744073709551615s 1000ms",
            "18446744073709551615.9s 100ms",
            "18 446 744 073 709 551 615s 1000000000ns",
        ] {
            assert!(duration(text).is_err(), "{text}");
        }
        assert_eq!(duration("9999999999.5ms"), Ok(Duration::from_micros(9_999_999_999_500)));
    }

    const UNITS: &[(&str, u64)] =
        &[("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];

    proptest! {
        #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn parts_add_up_until_they_are_too_long(
            parts in prop::collection::vec((0..5000u64, select(UNITS), " ?"), 1..4),
        ) {
            let text: String = parts.iter().map(|(n, (unit, _), gap)| format!("{n}{unit}{gap}")).collect();
            let sum = Duration::from_millis(parts.iter().map(|(n, (_, unit_ms), _)| n * unit_ms).sum());
            prop_assert_eq!(duration(&text).ok(), (sum <= LONGEST).then_some(sum));
        }

        #[test]
        fn any_text_is_refused_or_reads_back(
            text in r"(([0-9]{1,21}|1844674407370955161[56]|10{9})(\.[0-9]{0,21})? ?(ns|µs|ms|s|m|y|\PC)?){1,3}",
        ) {
            if let Ok(span) = duration(&text) {
                prop_assert_eq!(duration(&humantime::format_duration(span).to_string()), Ok(span));
            }
        }
    }
}
