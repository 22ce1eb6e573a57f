//! The queues in which traffic waits out a relay's delay.

use std::time::Duration;

use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

/// The most chunks or datagrams in one queue. When a queue is full, TCP stops reading and UDP
/// drops.
const QUEUE_LENGTH: usize = 256;

/// A chunk of a TCP stream or one datagram, with the time at which it may be forwarded.
pub(super) struct Delayed {
    due: Instant,
    bytes: Vec<u8>,
}

impl Delayed {
    pub fn new(bytes: &[u8], delay: Duration) -> Self {
        Self { due: Instant::now() + delay, bytes: bytes.to_vec() }
    }

    /// Waits until the delay is over, and returns the bytes.
    pub async fn when_due(self) -> Vec<u8> {
        // Tokio's timer rounds up to a millisecond, which a relay with no delay must not add.
        if self.due > Instant::now() {
            sleep_until(self.due).await;
        }
        self.bytes
    }
}

pub(super) fn queue() -> (mpsc::Sender<Delayed>, mpsc::Receiver<Delayed>) {
    mpsc::channel(QUEUE_LENGTH)
}
