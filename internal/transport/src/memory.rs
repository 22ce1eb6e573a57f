//! Counts the memory that a server or proxy holds for each of its connections.
//!
//! Memory is counted in a few [`Pool`]s. A connection may take more from a pool only while it holds
//! less than some multiple of what is still free there. So connections that take all they can get
//! end up with equal shares, and always leave room for one that holds little.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use rimlock_proto::Failure;

use crate::Signal;

const MIB: usize = 1024 * 1024;
/// A message of at most this size is small, and may use room that large ones must leave free.
pub const SMALL_MESSAGE_BYTES: usize = 16 * 1024;
/// Once the buffers hold this much, connections are closed even if they are making progress.
pub const MAX_BUFFERED_BYTES: usize = 160 * MIB;

/// The refusal of a call because its connection may hold no more of `what`. The callers that are
/// refused together are told to come back at different times.
pub fn no_room(what: &str) -> Failure {
    let retry_after = Duration::from_millis(rand::random_range(500..2000));
    let why = format!("the proxy or server is overloaded: it has no room for more {what}");
    Failure::overloaded(why, retry_after)
}

/// What memory is held for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pool {
    /// Calls that have been started and not yet answered.
    Calls,
    /// The bytes of the large requests among those calls.
    Requests,
    /// Calls and streams that may stay open for minutes. They have a pool of their own, so that
    /// they cannot crowd out the calls that do work.
    Waits,
    /// Answers that have not been sent, and requests that have not been decoded. Only the peer
    /// can make these go away.
    Buffers,
}

impl Pool {
    /// Every pool.
    pub const ALL: [Self; 4] = [Self::Calls, Self::Requests, Self::Waits, Self::Buffers];
}

/// How much of a pool some kind of work may use.
#[derive(Clone, Copy)]
pub struct Quota {
    pool: Pool,
    /// What all connections together may hold.
    total: usize,
    /// What one connection may hold.
    each: usize,
    /// A connection may hold this many times what is free.
    times_free: usize,
    /// What a connection may hold however full the pool is.
    assured: usize,
}

impl Quota {
    /// For an ordinary call.
    pub const CALL: Self = Self {
        pool: Pool::Calls,
        total: 128 * MIB,
        each: 112 * MIB,
        times_free: 8,
        assured: 8 * 1024,
    };
    /// For a call that lets go of something.
    pub const RELEASE: Self = Self { total: 160 * MIB, each: 128 * MIB, ..Self::CALL };
    /// For the bytes of a large request.
    pub const LARGE_REQUEST: Self =
        Self { pool: Pool::Requests, total: 96 * MIB, each: 48 * MIB, times_free: 2, assured: 0 };
    /// For a call or a stream that may stay open for minutes.
    pub const WAIT: Self = Self {
        pool: Pool::Waits,
        total: 64 * MIB,
        each: 48 * MIB,
        times_free: 4,
        assured: 32 * 1024,
    };
    /// For a large answer.
    pub const LARGE_ANSWER: Self =
        Self { pool: Pool::Buffers, total: 96 * MIB, each: 32 * MIB, times_free: 1, assured: 0 };
    /// For a small answer, and for a request that is still arriving.
    pub const BUFFER: Self = Self {
        total: 128 * MIB,
        each: 48 * MIB,
        assured: SMALL_MESSAGE_BYTES,
        ..Self::LARGE_ANSWER
    };

    /// The quota of a proxy or a server. It is larger than a proxy's whole pool, so that no client
    /// of a proxy can use up the proxy's room at a master.
    #[must_use]
    pub fn for_peer(self) -> Self {
        Self { total: 2 * self.total, each: 2 * self.each, ..self }
    }

    /// Whether a connection that holds `own` may have `bytes` more, while all hold `total`.
    fn allows(self, own: usize, total: usize, bytes: usize) -> bool {
        let free = self.total.saturating_sub(total);
        own + bytes <= (free * self.times_free).clamp(self.assured, self.each)
    }
}

/// The bytes in each [`Pool`].
type Held = [AtomicUsize; Pool::ALL.len()];

/// What all the connections of one port hold.
#[derive(Default)]
pub struct Memory {
    held: Held,
    overflowed: Signal,
}

impl Memory {
    /// Opens the account of a new connection.
    pub fn account(self: &Arc<Self>) -> Arc<Account> {
        Arc::new(Account { memory: self.clone(), held: Held::default(), renewed: false.into() })
    }

    /// The bytes in `pool`.
    pub fn held(&self, pool: Pool) -> usize {
        self.held[pool as usize].load(Relaxed)
    }

    /// Ends once the buffers hold more than [`MAX_BUFFERED_BYTES`].
    pub async fn overflowed(&self) {
        let is_over = || (self.held(Pool::Buffers) > MAX_BUFFERED_BYTES).then_some(());
        self.overflowed.wait_for(is_over).await;
    }
}

/// What one connection holds.
pub struct Account {
    memory: Arc<Memory>,
    held: Held,
    renewed: AtomicBool,
}

impl Account {
    /// What all the connections of this one's port hold.
    pub fn memory(&self) -> &Arc<Memory> {
        &self.memory
    }

    /// The connection's bytes in `pool`.
    pub fn held(&self, pool: Pool) -> usize {
        self.held[pool as usize].load(Relaxed)
    }

    /// Whether `quota` lets the connection have `bytes` more.
    pub fn has_room(&self, quota: Quota, bytes: usize) -> bool {
        quota.allows(self.held(quota.pool), self.memory.held(quota.pool), bytes)
    }

    /// Counts `bytes`, if `quota` has room for them.
    pub fn try_charge(self: &Arc<Self>, quota: Quota, bytes: usize) -> Option<Charge> {
        self.has_room(quota, bytes).then(|| self.charge(quota.pool, bytes))
    }

    /// Counts `bytes` that are held whether or not there is room.
    pub fn charge(self: &Arc<Self>, pool: Pool, bytes: usize) -> Charge {
        let mut charge = Charge { account: self.clone(), pool, bytes: 0 };
        charge.set(bytes);
        charge
    }

    /// Returns `data`, which counts among the buffers until it has been sent or dropped. So does
    /// `overhead`.
    pub fn buffer(self: &Arc<Self>, data: Bytes, overhead: usize) -> Bytes {
        let _charge = self.charge(Pool::Buffers, data.len() + overhead);
        Bytes::from_owner(Buffered { data, _charge })
    }

    /// Records that a KeepAlive has succeeded, so that the connection is known to carry a session.
    pub fn note_renewal(&self) {
        self.renewed.store(true, Relaxed);
    }

    /// Whether a KeepAlive has succeeded since the last call of this method.
    pub fn take_renewal(&self) -> bool {
        self.renewed.swap(false, Relaxed)
    }
}

/// Bytes that count against a connection until this is dropped.
pub struct Charge {
    account: Arc<Account>,
    pool: Pool,
    bytes: usize,
}

impl Charge {
    /// Changes the number of bytes.
    pub fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.bytes, bytes);
        if bytes == before {
            return;
        }
        // Adding a difference that has wrapped around subtracts it.
        let change = bytes.wrapping_sub(before);
        let Account { memory, held, .. } = &*self.account;
        held[self.pool as usize].fetch_add(change, Relaxed);
        let total = memory.held[self.pool as usize].fetch_add(change, Relaxed);
        let has_overflowed =
            total <= MAX_BUFFERED_BYTES && total.wrapping_add(change) > MAX_BUFFERED_BYTES;
        if self.pool == Pool::Buffers && has_overflowed {
            memory.overflowed.raise();
        }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

struct Buffered {
    data: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Buffered {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_that_take_all_they_can_leave_room_for_a_small_message() {
        let memory = Arc::<Memory>::default();
        let accounts = Vec::from_iter((0..1000).map(|_| memory.account()));
        let take_all = |account: &Arc<Account>| {
            Vec::from_iter(std::iter::from_fn(|| account.try_charge(Quota::LARGE_ANSWER, MIB)))
        };
        let charges = Vec::from_iter(accounts.iter().map(take_all));
        assert_eq!(accounts[0].held(Pool::Buffers), 32 * MIB);
        assert_eq!(memory.held(Pool::Buffers), 96 * MIB);
        assert!(memory.account().has_room(Quota::BUFFER, SMALL_MESSAGE_BYTES));
        drop(charges);
        assert_eq!(memory.held(Pool::Buffers), 0);
    }

    #[test]
    fn a_proxy_has_room_at_a_master_for_all_that_its_clients_may_hold() {
        for quota in [Quota::CALL, Quota::RELEASE] {
            assert!(quota.for_peer().allows(quota.total, quota.total, SMALL_MESSAGE_BYTES));
        }
    }

    #[test]
    fn a_buffer_counts_until_its_last_part_is_dropped() {
        let account = Arc::<Memory>::default().account();
        let mut data = account.buffer(vec![0; 100].into(), 8);
        let tail = data.split_off(50);
        drop(data);
        assert_eq!(account.held(Pool::Buffers), 108);
        drop(tail);
        assert_eq!(account.held(Pool::Buffers), 0);
    }
}
