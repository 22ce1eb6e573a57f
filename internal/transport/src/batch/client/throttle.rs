//! Sends a process that is short of CPU only a few more calls than it serves. Nothing here does I/O.
//!
//! To refuse a call costs a server nearly as much as to answer it from a cache. At several times
//! its capacity, it would do nothing else. So once it has asked a connection to slow down, the
//! surplus is refused in the caller's own process.
//!
//! The limit is on the calls under way, and not on their rate. So no queue can grow in the sockets,
//! where the server would not see it, and the rate rises at once when the server answers sooner.

use std::time::{Duration, Instant};

use rimlock_proto::Outcome;

/// How long a caller whose call is over the limit should stay away.
pub(super) const RETRY_AFTER: Duration = Duration::from_millis(500);
/// After so long without a refusal, the limit doubles if it has been reached, and otherwise goes.
const REVIEW_AFTER: Duration = Duration::from_secs(2);
/// The limit never falls below this, so that a few slow calls do not keep out all others.
const LEAST_CALLS: usize = 8;
/// The limit rises by one for so many served calls, and falls by one for each refusal. So it
/// settles where the server refuses one call for every so many that it serves.
const SERVED_PER_REFUSAL: usize = 32;

#[derive(Default)]
pub(super) struct Throttle {
    under_way: usize,
    limit: Option<Limit>,
}

struct Limit {
    /// The most calls under way, times [`SERVED_PER_REFUSAL`].
    scaled: usize,
    /// When the limit was last lowered by a refusal, or doubled.
    since: Instant,
    was_reached: bool,
}

impl Throttle {
    /// Counts one more call as under way, unless that would pass the limit.
    pub fn try_enter(&mut self, now: Instant) -> bool {
        self.limit.take_if(|limit| !limit.review(now));
        if let Some(limit) = &mut self.limit
            && self.under_way >= limit.scaled / SERVED_PER_REFUSAL
        {
            limit.was_reached = true;
            return false;
        }
        self.under_way += 1;
        true
    }

    /// Takes note that the caller of a call that had entered waits no longer.
    pub fn leave(&mut self) {
        self.under_way -= 1;
    }

    pub fn note_answer(&mut self, now: Instant, outcome: &Outcome) {
        match outcome {
            Err(failure) if failure.slow_down => self.note_refused(now),
            Err(failure) if failure.retry_after().is_some() => {}
            _ => self.note_served(),
        }
    }

    fn note_served(&mut self) {
        if let Some(limit) = &mut self.limit {
            limit.scaled += 1;
        }
    }

    /// Takes note that the server has refused a call for lack of CPU.
    fn note_refused(&mut self, now: Instant) {
        // Room that is not in use is given up, so that even the first refusal has an effect.
        let in_use = self.under_way * SERVED_PER_REFUSAL;
        let lowered = |limit: &Limit| limit.scaled - SERVED_PER_REFUSAL;
        let scaled = self.limit.as_ref().map_or(in_use, lowered).min(in_use);
        let scaled = scaled.max(LEAST_CALLS * SERVED_PER_REFUSAL);
        self.limit = Some(Limit { scaled, since: now, was_reached: false });
    }
}

impl Limit {
    /// Returns whether the limit is still needed.
    fn review(&mut self, now: Instant) -> bool {
        if now < self.since + REVIEW_AFTER {
            return true;
        }
        let has_been_idle = now >= self.since + 2 * REVIEW_AFTER;
        self.scaled *= 2;
        self.since = now;
        std::mem::take(&mut self.was_reached) && !has_been_idle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Offers 2,400 calls at once to a server that serves `capacity` of them and refuses the rest.
    /// Returns how many were sent.
    fn round(throttle: &mut Throttle, now: Instant, capacity: usize) -> usize {
        let sent = (0..2400).filter(|_| throttle.try_enter(now)).count();
        for _ in capacity..sent {
            throttle.leave();
            throttle.note_refused(now);
        }
        for _ in 0..sent.min(capacity) {
            throttle.leave();
            throttle.note_served();
        }
        sent
    }

    #[test]
    fn little_more_is_sent_than_is_served() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        let rounds = [800, 800, 800, 0, 2400].map(|capacity| round(&mut throttle, now, capacity));
        assert_eq!(rounds, [2400, 825, 825, 825, LEAST_CALLS]);
    }

    #[test]
    fn a_limit_does_not_outlast_an_idle_time() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        assert_eq!([0, 8].map(|capacity| round(&mut throttle, now, capacity)), [2400, LEAST_CALLS]);
        assert_eq!(round(&mut throttle, now + REVIEW_AFTER * 2, 2400), 2400);
    }

    #[test]
    fn once_the_refusals_stop_the_limit_doubles_until_it_is_not_reached() {
        let (mut throttle, now) = (Throttle::default(), Instant::now());
        round(&mut throttle, now, 800);
        let rounds = [0, 1, 2].map(|step| round(&mut throttle, now + REVIEW_AFTER * step, 2400));
        assert_eq!(rounds, [825, 1701, 2400]);
        assert!(throttle.try_enter(now + REVIEW_AFTER * 3));
        assert!(throttle.limit.is_none());
    }
}
