//! Leader stickiness: a follower that has lately heard from its master helps to elect no other.
//!
//! Stickiness only spares the cell needless elections. No guarantee rests on it, since a master has
//! each read and each lease confirmed afresh. So it is safe to end it early when the master's
//! stream closes, which is how the death of a process is noticed sooner than by a timeout.

use std::sync::{Arc, Weak};

use tokio::time::Instant;

use crate::raft::LEADER_STICKINESS;

/// Stands for one stream of calls from another server. Its clones live as long as that stream does.
#[derive(Clone, Default)]
pub(crate) struct StreamToken(Arc<()>);

#[derive(Default)]
pub(super) struct Stickiness {
    /// When the stickiness runs out, unless the master is heard again.
    until: Option<Instant>,
    /// The token of the stream on which the master's last message came.
    stream: Option<Weak<()>>,
}

impl Stickiness {
    /// Notes that a message from the master has come on `stream`.
    pub fn renew(&mut self, now: Instant, stream: &StreamToken) {
        self.until = Some(now + LEADER_STICKINESS);
        self.stream = Some(Arc::downgrade(&stream.0));
    }

    /// Whether the follower must still refuse other candidates.
    pub fn holds(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }

    /// Ends the stickiness if the master's stream has closed. Returns true only from the one call
    /// that ends it.
    pub fn end_if_stream_closed(&mut self, now: Instant) -> bool {
        let has_closed = self.stream.take_if(|stream| stream.strong_count() == 0).is_some();
        let ends = has_closed && self.holds(now);
        if ends {
            self.until = None;
        }
        ends
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stickiness_ends_when_the_masters_stream_closes_and_returns_with_its_next_message() {
        let now = Instant::now();
        let first = StreamToken::default();
        let second = StreamToken::default();
        let mut stickiness = Stickiness::default();
        assert!(!stickiness.holds(now));
        stickiness.renew(now, &first);
        assert!(!stickiness.end_if_stream_closed(now) && stickiness.holds(now));
        drop(first);
        assert!(stickiness.end_if_stream_closed(now) && !stickiness.holds(now));
        assert!(!stickiness.end_if_stream_closed(now));
        stickiness.renew(now, &second);
        assert!(stickiness.holds(now) && !stickiness.holds(now + LEADER_STICKINESS));
    }

    #[test]
    fn the_closing_of_an_earlier_masters_stream_does_not_count() {
        let now = Instant::now();
        let earlier = StreamToken::default();
        let present = StreamToken::default();
        let mut stickiness = Stickiness::default();
        stickiness.renew(now, &earlier);
        stickiness.renew(now, &present);
        drop(earlier);
        assert!(!stickiness.end_if_stream_closed(now) && stickiness.holds(now));
    }
}
