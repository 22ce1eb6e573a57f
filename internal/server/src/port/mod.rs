//! Keeps the connections of a port within their limits, at the cost of those that least deserve to
//! stay.
//!
//! A port that refused new connections at its limit could be blocked by anybody who held idle ones.
//! So a new connection takes the place of an old one, which `choice` picks. A port also closes
//! connections whose buffers crowd out those of the others.

mod choice;
mod meters;
mod occupant;
mod table;

use std::{net::SocketAddr, sync::Arc, time::Duration};

pub use choice::Standing;
use choice::{CROWDED_BYTES, GRACE, Holder};
use foldhash::HashMap;
use futures_util::StreamExt;
use meters::Meters;
use metrics::{Counter, Recorder};
pub use occupant::Occupant;
use rimlock_transport::{
    Backlog,
    memory::{Memory, Pool},
};
use rustix::io::Errno;
pub use table::Slot;
pub(crate) use table::file_limit;
use table::{Room, Table};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tonic::transport::server::TcpIncoming;

/// The pause after a failure to accept a connection.
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// How often the buffers are looked at.
const REVIEW_PERIOD: Duration = Duration::from_secs(1);
/// How long the connections that were closed have to free their buffers, before the next review.
const CLOSING_PAUSE: Duration = Duration::from_millis(10);
/// A connection is stalled if it would take more than this many periods to move what it holds.
const PERIODS_TO_DRAIN: usize = 8;
/// Idle connections are counted after this many new connections, and after this many reviews.
const ACCEPTS_PER_COUNT: u64 = 512;
const REVIEWS_PER_COUNT: u64 = 10;

/// The connections of one port. [`review`](Self::review) must run for as long as there are any.
pub struct Port {
    table: Arc<Table>,
    memory: Arc<Memory>,
    meters: Meters,
}

/// What a connection held at a review, and how many bytes it had moved by then.
struct Reviewed {
    held: usize,
    moved: usize,
}

impl Port {
    /// A gRPC port. All of those in a process share the file descriptors that it can spare.
    pub(crate) fn for_grpc(recorder: &dyn Recorder) -> Arc<Self> {
        let table = table::GRPC.clone();
        Arc::new(Self { table, memory: Arc::default(), meters: Meters::new(recorder) })
    }

    /// A port that has at most `limit` connections, and counts in `closed` those that it closes.
    pub fn with_limit(limit: usize, closed: Counter) -> Arc<Self> {
        let meters = Meters::counting(closed);
        Arc::new(Self { table: Table::new(limit), memory: Arc::default(), meters })
    }

    /// Waits for the next connection, which must then be given a [`slot`](Self::slot) or closed.
    pub async fn accept(&self, incoming: &mut TcpIncoming) -> (TcpStream, SocketAddr) {
        loop {
            let error = match incoming.next().await.expect("a listener never ends") {
                Ok(tcp) => match tcp.peer_addr() {
                    Ok(peer) => return (tcp, peer),
                    Err(_) => continue,
                },
                Err(error) => error,
            };
            // Something else in the process has taken more descriptors than were kept for it.
            let lacks_files =
                matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE));
            let freed = self.table.freed.raised();
            if lacks_files && let Room::Made(_) = self.table.close_least_entitled(Standing::Idle) {
                self.meters.closed_for_room.increment(1);
                let _ = timeout(ACCEPT_RETRY_PAUSE, freed).await;
            } else {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_RETRY_PAUSE).await;
            }
        }
    }

    /// Finds a place for a new connection from `peer`, if need be by closing one whose standing is
    /// at most `up_to`. Returns `None` if there is none such.
    pub async fn slot(&self, peer: SocketAddr, up_to: Standing) -> Option<Slot> {
        loop {
            let freed = self.table.freed.raised();
            match self.table.find_room(up_to) {
                Room::Free => break,
                Room::Made(standing) => {
                    self.meters.closed_for_room.increment(1);
                    if standing >= Standing::Session {
                        // Its client comes straight back, so without a pause sessions would do
                        // nothing but take each other's places.
                        sleep(GRACE / 4).await;
                    }
                }
                Room::Later => _ = timeout(GRACE / 4, freed).await,
                Room::None => return None,
            }
        }
        let slot = self.table.insert(peer.ip(), self.memory.account());
        if slot.number.is_multiple_of(ACCEPTS_PER_COUNT) {
            self.close_surplus();
        }
        Some(slot)
    }

    /// Closes connections that hold too much, and updates the gauges, until the future is dropped.
    pub async fn review(self: Arc<Self>, backlog: Backlog) {
        let mut last = HashMap::default();
        for count in 1_u64.. {
            let is_due = timeout(REVIEW_PERIOD, self.memory.overflowed()).await.is_err();
            if is_due && !last.is_empty() {
                // A connection that this process has not got round to is not the one that stalls.
                tokio::select! {
                    () = backlog.sweep() => {}
                    () = self.memory.overflowed() => {}
                }
            }
            if self.memory.held(Pool::Buffers) > CROWDED_BYTES {
                self.close_for_memory(&mut last, is_due);
                sleep(CLOSING_PAUSE).await;
            } else {
                last = HashMap::default();
            }
            if count.is_multiple_of(REVIEWS_PER_COUNT) {
                self.close_surplus();
            }
            self.meters.open.set(self.table.len() as f64);
            for pool in Pool::ALL {
                self.meters.held[pool as usize].set(self.memory.held(pool) as f64);
            }
        }
    }

    fn close_surplus(&self) {
        self.meters.closed_as_idle.increment(self.table.close_surplus() as u64);
    }

    /// `last` has what was found a period ago. It is renewed if this review `is_due`.
    fn close_for_memory(&self, last: &mut HashMap<u64, Reviewed>, is_due: bool) {
        let mut reviewed = HashMap::default();
        let mut holders = Vec::new();
        for occupant in self.table.occupants() {
            let held = occupant.account.held(Pool::Buffers);
            if held == 0 || !Arc::ptr_eq(occupant.account.memory(), &self.memory) {
                continue;
            }
            let (number, moved) = (occupant.number, occupant.moved());
            let is_stalled = last.get(&number).is_some_and(|then| {
                moved.wrapping_sub(then.moved) < then.held.min(held) / PERIODS_TO_DRAIN
            });
            holders.push(Holder { number, bytes: held, is_stalled, is_peer: occupant.is_peer() });
            reviewed.insert(number, Reviewed { held, moved });
        }
        if is_due {
            *last = reviewed;
        }
        let chosen = choice::for_memory(holders);
        let closed = chosen.into_iter().filter(|&number| self.table.close(number)).count();
        self.meters.closed_for_memory.increment(closed as u64);
    }
}
