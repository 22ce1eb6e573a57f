//! Tells when a process has read all that had reached it.
//!
//! A process that is short of CPU has messages that have arrived and that it has not read. It must
//! not take a peer for silent because of those. So each connection holds a [`Place`] in the
//! [`Backlog`] from when it is woken until it is polled. A **sweep** ends once every place that was
//! taken before it began has been given up, in whatever order the runtime polls its tasks.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use crate::Signal;

const COUNT_BITS: u32 = 24;
const COUNT_MASK: u64 = (1 << COUNT_BITS) - 1;
const GENERATION_SHIFT: u32 = 2 * COUNT_BITS;

/// The work that a process has been woken for, and has yet to begin. Clones share it.
#[derive(Clone, Default)]
pub struct Backlog(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// The bits of a [`Counts`].
    counts: AtomicU64,
    /// Raised when the last place of the previous generation is given up.
    drained: Signal,
}

/// A generation's number, and how many places are held in it and in the one before. A generation
/// ends only once the one before it is empty, so no older place exists. The three share one word,
/// so that no place is counted in a generation that has just ended.
#[derive(Clone, Copy)]
struct Counts(u64);

impl Counts {
    fn generation(self) -> u16 {
        (self.0 >> GENERATION_SHIFT) as u16
    }

    /// The amount by which one place in `generation` raises the word.
    fn one_in(generation: u16) -> u64 {
        1 << (u32::from(generation % 2) * COUNT_BITS)
    }

    fn places_in(self, generation: u16) -> u64 {
        (self.0 / Self::one_in(generation)) & COUNT_MASK
    }

    /// The counts in the next generation, if it may begin.
    fn advanced(self) -> Option<u64> {
        let is_drained = self.places_in(self.generation().wrapping_sub(1)) == 0;
        is_drained.then_some(self.0.wrapping_add(1 << GENERATION_SHIFT))
    }
}

/// One piece of work in a [`Backlog`]. Dropping the place says that the work has begun.
pub struct Place {
    backlog: Backlog,
    generation: u16,
}

impl Backlog {
    /// Records work that has arrived.
    pub fn enter(&self) -> Place {
        let add_one = |bits| bits + Counts::one_in(Counts(bits).generation());
        let before = Counts(self.0.counts.update(SeqCst, SeqCst, add_one));
        Place { backlog: self.clone(), generation: before.generation() }
    }

    /// Ends once the process has begun all the work that had arrived when this was first polled.
    pub async fn sweep(&self) {
        // A task that yields runs again only after the runtime has looked at its sockets.
        tokio::task::yield_now().await;
        let counts = &self.0.counts;
        let first = Counts(counts.load(SeqCst)).generation();
        let is_swept = || {
            while Counts(counts.load(SeqCst)).generation().wrapping_sub(first) < 2 {
                counts.try_update(SeqCst, SeqCst, |bits| Counts(bits).advanced()).ok()?;
            }
            Some(())
        };
        self.0.drained.wait_for(is_swept).await;
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let shared = &self.backlog.0;
        let before = Counts(shared.counts.fetch_sub(Counts::one_in(self.generation), SeqCst));
        if before.generation() != self.generation && before.places_in(self.generation) == 1 {
            shared.drained.raise();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::{Pin, pin};

    use futures_util::FutureExt;

    use super::*;

    /// Polls `sweep` past its yield, and returns whether it has ended.
    fn has_ended(mut sweep: Pin<&mut impl Future<Output = ()>>) -> bool {
        (0..2).any(|_| sweep.as_mut().now_or_never().is_some())
    }

    #[test]
    fn a_sweep_waits_for_earlier_work_and_for_no_later_work() {
        let backlog = Backlog::default();
        let [first, second] = [backlog.enter(), backlog.enter()];
        let mut sweep = pin!(backlog.sweep());
        assert!(!has_ended(sweep.as_mut()));
        let later = backlog.enter();
        let mut next_sweep = pin!(backlog.sweep());
        assert!(!has_ended(next_sweep.as_mut()));

        drop(second);
        assert!(!has_ended(sweep.as_mut()));
        drop(first);
        assert!(has_ended(sweep));
        assert!(!has_ended(next_sweep.as_mut()));
        drop(later);
        assert!(has_ended(next_sweep));
    }

    #[test]
    fn sweeps_go_on_when_the_generation_wraps_around() {
        let backlog = Backlog::default();
        for _ in 0..=u16::MAX {
            let place = backlog.enter();
            let mut sweep = pin!(backlog.sweep());
            assert!(!has_ended(sweep.as_mut()));
            drop(place);
            assert!(has_ended(sweep));
        }
    }
}
