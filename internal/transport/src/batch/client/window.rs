//! Limits the large calls that have been sent and not answered. Nothing here does I/O.
//!
//! Whatever has been sent lies ahead of the next small call: in TCP's buffers, in a load balancer,
//! and in the master's queue for its log. So large calls are sent only as fast as they are
//! answered, and the rest wait in this process, where they delay no small call.

use std::time::{Duration, Instant};

/// The window is full once its calls have this many bytes.
const MAX_BYTES: usize = 2 * 1024 * 1024;
/// A full window is emptied once none of its calls has been answered for this long. Those calls may
/// be waiting for a silent cacher, which must not stop the writes of other files.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Window {
    /// The id and the size of each call. The calls are large, so there are few.
    calls: Vec<(u64, usize)>,
    /// When a call last entered or left.
    moved: Option<Instant>,
}

impl Window {
    /// While the window is full, this is when it opens even if no answer comes.
    pub fn full_until(&self) -> Option<Instant> {
        let bytes: usize = self.calls.iter().map(|(_, bytes)| bytes).sum();
        self.moved.filter(|_| bytes >= MAX_BYTES).map(|moved| moved + PATIENCE)
    }

    /// Counts a call that is about to be sent. Returns false if the call must wait.
    pub fn try_enter(&mut self, now: Instant, id: u64, bytes: usize) -> bool {
        match self.full_until() {
            Some(until) if now < until => return false,
            Some(_) => self.calls.clear(),
            None => {}
        }
        self.calls.push((id, bytes));
        self.moved = Some(now);
        true
    }

    /// Stops counting a call that has been answered or abandoned.
    pub fn leave(&mut self, now: Instant, id: u64) {
        self.calls.retain(|&(other, _)| other != id);
        self.moved = Some(now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_window_opens_for_an_answer_or_after_a_silence() {
        let start = Instant::now();
        let mut window = Window::default();
        let half = MAX_BYTES / 2;
        assert_eq!([1, 2, 3].map(|id| window.try_enter(start, id, half)), [true, true, false]);

        let answered = start + PATIENCE / 2;
        window.leave(answered, 1);
        assert_eq!([3, 4].map(|id| window.try_enter(answered, id, half)), [true, false]);
        assert!(!window.try_enter(start + PATIENCE, 4, half));

        let later = window.full_until().unwrap();
        assert_eq!(later, answered + PATIENCE);
        assert_eq!([4, 5, 6].map(|id| window.try_enter(later, id, half)), [true, true, false]);
    }
}
