//! What a relay has been told to do: where to forward traffic, and which faults to apply to it.

use std::{net::SocketAddr, time::Duration};

#[derive(Clone, Copy, Debug)]
pub(super) struct State {
    pub target: SocketAddr,
    /// The faults on the way from the caller to the target.
    pub up: Faults,
    /// The faults on the way from the target to the caller.
    pub down: Faults,
    /// This rises each time that the relay severs its connections. A connection lives only within
    /// the generation in which it was accepted.
    pub generation: u64,
}

/// The faults in one direction.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Faults {
    pub tcp_cut: bool,
    pub udp_cut: bool,
    pub delay: Duration,
}

/// Exactly one direction, unlike the public `Direction`, which can also name both.
#[derive(Clone, Copy)]
pub(super) enum OneWay {
    Up,
    Down,
}

impl State {
    pub fn new(target: SocketAddr) -> Self {
        Self { target, up: Faults::default(), down: Faults::default(), generation: 0 }
    }

    pub fn faults(&self, way: OneWay) -> Faults {
        match way {
            OneWay::Up => self.up,
            OneWay::Down => self.down,
        }
    }
}
