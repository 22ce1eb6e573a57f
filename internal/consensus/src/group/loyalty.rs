//! Whether a follower may help to replace its master.
//!
//! Loyalty only spares the cell needless elections. No promise rests on it, since a master has each
//! read and each lease confirmed afresh.

use std::sync::{Arc, Weak};

use tokio::time::Instant;

use crate::raft::LOYALTY;

/// Lives as long as one stream of calls from another server.
#[derive(Clone, Default)]
pub(crate) struct Line(Arc<()>);

#[derive(Default)]
pub(super) struct Loyalty {
    until: Option<Instant>,
    /// The line on which the master last spoke.
    line: Option<Weak<()>>,
}

impl Loyalty {
    pub fn hear(&mut self, now: Instant, line: &Line) {
        *self = Self { until: Some(now + LOYALTY), line: Some(Arc::downgrade(&line.0)) };
    }

    pub fn holds(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }

    /// Ends the loyalty if the master has hung up, as a process that dies does. Says so once.
    pub fn end_if_hung_up(&mut self, now: Instant) -> bool {
        let hung_up = self.line.take_if(|line| line.strong_count() == 0).is_some();
        let ended = hung_up && self.holds(now);
        if ended {
            self.until = None;
        }
        ended
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_ends_when_the_master_hangs_up_and_returns_when_it_speaks_again() {
        let (now, first, second) = (Instant::now(), Line::default(), Line::default());
        let mut loyalty = Loyalty::default();
        assert!(!loyalty.holds(now));
        loyalty.hear(now, &first);
        assert!(!loyalty.end_if_hung_up(now) && loyalty.holds(now));
        drop(first);
        assert!(loyalty.end_if_hung_up(now) && !loyalty.holds(now));
        assert!(!loyalty.end_if_hung_up(now));
        loyalty.hear(now, &second);
        assert!(loyalty.holds(now) && !loyalty.holds(now + LOYALTY));
    }

    #[test]
    fn an_earlier_masters_hang_up_does_not_count() {
        let (now, earlier, present) = (Instant::now(), Line::default(), Line::default());
        let mut loyalty = Loyalty::default();
        loyalty.hear(now, &earlier);
        loyalty.hear(now, &present);
        drop(earlier);
        assert!(!loyalty.end_if_hung_up(now) && loyalty.holds(now));
    }
}
