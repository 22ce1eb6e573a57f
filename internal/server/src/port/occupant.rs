//! What is known about one open connection, by which it is ranked against the others.

use std::{
    net::IpAddr,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use rimlock_transport::memory::{Account, MAX_BUFFERED_BYTES, Pool};
use tokio::task::AbortHandle;

use super::choice::{Seen, Standing};

/// A connection carries a session for this long after a renewal. That is twice the default for the
/// longest lease.
const SESSION_TIME: Duration = Duration::from_secs(120);
/// A connection is busy for this long after a check-in, which may have been told to come back.
const CHECK_IN_TIME: Duration = Duration::from_secs(15);
/// Past this, a connection with more than a few buffers does not wait to be chosen, and closes.
const EMERGENCY_BYTES: usize = MAX_BUFFERED_BYTES + MAX_BUFFERED_BYTES / 4;
const FEW_BUFFERS_BYTES: usize = 512 * 1024;
/// A connection gets this far past its quota only with what cannot be refused, such as KeepAlives.
const MAX_OWN_BYTES: usize = 64 << 20;

/// An open connection.
pub struct Occupant {
    /// No other connection of the port has this number.
    pub(crate) number: u64,
    pub(crate) address: IpAddr,
    pub(crate) account: Arc<Account>,
    opened: Instant,
    /// These three times are in ticks since `opened`.
    last_active: AtomicU32,
    busy_until: AtomicU32,
    session_until: AtomicU32,
    has_buffers: AtomicBool,
    is_peer: AtomicBool,
    /// How many bytes have passed through the socket. The count wraps around.
    moved: AtomicUsize,
    task: OnceLock<AbortHandle>,
}

/// A tick is long enough that 32 bits of them last for years.
const TICK_MS: u128 = 100;

impl Occupant {
    pub(super) fn new(number: u64, address: IpAddr, account: Arc<Account>) -> Self {
        Self {
            number,
            address,
            account,
            opened: Instant::now(),
            last_active: 0.into(),
            busy_until: 0.into(),
            session_until: 0.into(),
            has_buffers: false.into(),
            is_peer: false.into(),
            moved: 0.into(),
            task: OnceLock::new(),
        }
    }

    /// Names the task that serves the connection. Aborting that task closes the connection.
    pub fn set_task(&self, task: AbortHandle) {
        self.task.set(task).expect("one task serves a connection");
    }

    /// Closes the connection. Returns false if it has no task yet.
    pub(super) fn close(&self) -> bool {
        self.task.get().map(AbortHandle::abort).is_some()
    }

    fn ticks(age: Duration) -> u32 {
        u32::try_from(age.as_millis() / TICK_MS).unwrap_or(u32::MAX)
    }

    /// Records that the other end has sent something.
    pub fn note_activity(&self) {
        self.last_active.store(Self::ticks(self.opened.elapsed()), Relaxed);
    }

    /// Records that the connection has begun to be served, and so has buffers.
    pub(crate) fn note_served(&self) {
        self.has_buffers.store(true, Relaxed);
        self.note_activity();
    }

    pub(crate) fn note_check_in(&self) {
        self.busy_until.store(Self::ticks(self.opened.elapsed() + CHECK_IN_TIME), Relaxed);
    }

    /// Takes note of any KeepAlive that has succeeded since the last call.
    pub(crate) fn note_renewals(&self) {
        if self.account.take_renewal() {
            self.session_until.store(Self::ticks(self.opened.elapsed() + SESSION_TIME), Relaxed);
        }
    }

    pub(crate) fn has_had_session(&self) -> bool {
        self.session_until.load(Relaxed) > 0
    }

    /// Records that the other end is a server or a proxy.
    pub(crate) fn note_peer(&self) {
        self.is_peer.store(true, Relaxed);
    }

    pub(crate) fn note_moved(&self, bytes: usize) {
        self.moved.fetch_add(bytes, Relaxed);
    }

    pub(super) fn moved(&self) -> usize {
        self.moved.load(Relaxed)
    }

    pub(crate) fn is_peer(&self) -> bool {
        self.is_peer.load(Relaxed)
    }

    /// Whether the connection holds more than any may. Or whether buffers are growing faster than
    /// connections can be chosen and closed, and this connection has a part in that.
    pub(crate) fn must_close(&self) -> bool {
        let is_emergency = || self.account.memory().held(Pool::Buffers) > EMERGENCY_BYTES;
        let own = self.account.held(Pool::Buffers);
        (own > MAX_OWN_BYTES || (own > FEW_BUFFERS_BYTES && is_emergency())) && !self.is_peer()
    }

    pub(super) fn seen(&self, now: Instant) -> Seen {
        let age = now.saturating_duration_since(self.opened);
        let ticks = Self::ticks(age);
        let has_calls = self.account.held(Pool::Calls) + self.account.held(Pool::Waits) > 0;
        let standing = if self.is_peer() {
            Standing::Peer
        } else if ticks < self.session_until.load(Relaxed) {
            Standing::Session
        } else if has_calls || ticks < self.busy_until.load(Relaxed) {
            Standing::Busy
        } else if self.has_buffers.load(Relaxed) {
            Standing::Idle
        } else {
            Standing::Opening
        };
        let active = Duration::from_millis(TICK_MS as u64) * self.last_active.load(Relaxed);
        let quiet = age.saturating_sub(active);
        Seen { number: self.number, address: self.address, standing, age, quiet }
    }
}
