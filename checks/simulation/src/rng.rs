//! The only source of randomness in a simulation.

use std::{ops::Range, time::Duration};

use parking_lot::Mutex;
use rand::{Rng, RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

/// A seeded random number generator. Adding or reordering a draw changes what every seed does.
pub(crate) struct SeededRng(Mutex<Xoshiro256PlusPlus>);

impl SeededRng {
    pub fn new(seed: u64) -> Self {
        Self(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed)))
    }

    pub fn number(&self) -> u64 {
        self.0.lock().next_u64()
    }

    /// Makes an independent generator, so that one task's draws do not shift another's.
    pub fn fork(&self) -> Self {
        Self::new(self.number())
    }

    pub fn below(&self, bound: usize) -> usize {
        self.0.lock().random_range(0..bound)
    }

    pub fn chance(&self, probability: f64) -> bool {
        probability > 0.0 && self.0.lock().random_bool(probability)
    }

    pub fn pick<'a, T>(&self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len())]
    }

    pub fn duration(&self, range: Range<Duration>) -> Duration {
        range.start + (range.end - range.start).mul_f64(self.0.lock().random())
    }

    /// Draws a duration of up to `longest`, or of up to a tenth, a hundredth or a thousandth of it.
    /// The four scales are equally likely.
    pub fn duration_of_any_scale(&self, longest: Duration) -> Duration {
        self.duration(Duration::ZERO..longest / 10_u32.pow(self.below(4) as u32))
    }
}
