//! Keeps one kind of line from flooding the log, as when a network fails and many sessions end.

use std::time::Duration;

use rimlock_proto::time::Time;

const PERIOD: Duration = Duration::from_secs(1);
const LINES_PER_PERIOD: u32 = 20;

/// Allows a few lines a second, and counts the others.
#[derive(Default)]
pub(super) struct LogLimit {
    period_ends: Time,
    /// The lines that have been allowed in this period.
    allowed: u32,
    /// The lines that have been left out, and have not been reported.
    left_out: u64,
}

impl LogLimit {
    /// Returns whether to write one more line.
    pub fn allows(&mut self, now: Time) -> bool {
        if now >= self.period_ends {
            self.period_ends = now + PERIOD;
            self.allowed = 0;
        }
        if self.allowed == LINES_PER_PERIOD {
            self.left_out += 1;
            return false;
        }
        self.allowed += 1;
        true
    }

    /// How many lines have been left out, once their period is over.
    pub fn take_left_out(&mut self, now: Time) -> Option<u64> {
        (self.left_out > 0 && now >= self.period_ends).then(|| std::mem::take(&mut self.left_out))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_is_cut_short_and_the_rest_is_counted_once() {
        let mut limit = LogLimit::default();
        assert_eq!((0..1000).filter(|_| limit.allows(Time::ZERO)).count(), 20);
        assert_eq!(limit.take_left_out(Time::ZERO), None);
        let later = Time::ZERO + PERIOD;
        assert_eq!(limit.take_left_out(later), Some(980));
        assert_eq!(limit.take_left_out(later), None);
        assert!(limit.allows(later));
    }
}
