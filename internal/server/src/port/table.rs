//! The open connections that share a limit on their number.

use std::{
    net::IpAddr,
    ops::Deref,
    sync::{Arc, LazyLock},
    time::Instant,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use rimlock_transport::{Signal, memory::Account};
use rustix::process::{Resource, getrlimit};

use super::{
    choice::{self, GRACE, Seen, Standing},
    occupant::Occupant,
};

/// The file descriptors that are kept for the disk, for outgoing connections and for the HTTP port,
/// beside a share of all of them.
const SPARE_FILES: u64 = 512;
/// No connection is accepted while this many have been told to close, and still have descriptors.
const MAX_CLOSING: usize = 16;

/// The table of all gRPC ports. Descriptors belong to the process, which may have several servers.
pub(super) static GRPC: LazyLock<Arc<Table>> = LazyLock::new(|| {
    let files = file_limit();
    let spare = (SPARE_FILES + files / 32).min(files - files / 4);
    Table::new((files - spare).max(1) as usize)
});

/// How many files the process may have open.
pub(crate) fn file_limit() -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(u32::MAX.into())
}

pub(super) struct Table {
    limit: usize,
    state: Mutex<State>,
    /// Raised when a connection has closed.
    pub freed: Signal,
}

#[derive(Default)]
struct State {
    open: HashMap<u64, Arc<Occupant>>,
    /// How many connections have left `open` and have yet to close.
    closing: usize,
    last_number: u64,
    /// The connections that are to make room, with the first at the end, and when they were chosen.
    chosen: Vec<Seen>,
    chosen_at: Option<Instant>,
}

/// What has come of a search for room.
pub(super) enum Room {
    Free,
    /// A connection with this standing has been told to close.
    Made(Standing),
    /// Room may be found after a wait.
    Later,
    /// Every connection is more entitled than the newcomer.
    None,
}

impl Table {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self { limit, state: Mutex::default(), freed: Signal::default() })
    }

    pub fn len(&self) -> usize {
        self.state.lock().open.len()
    }

    pub fn occupants(&self) -> Vec<Arc<Occupant>> {
        self.state.lock().open.values().cloned().collect()
    }

    pub fn insert(self: &Arc<Self>, address: IpAddr, account: Arc<Account>) -> Slot {
        let mut state = self.state.lock();
        state.last_number += 1;
        let occupant = Arc::new(Occupant::new(state.last_number, address, account));
        state.open.insert(occupant.number, occupant.clone());
        Slot { table: self.clone(), occupant }
    }

    /// Looks for room for one more connection, at the cost of one whose standing is at most `up_to`.
    pub fn find_room(&self, up_to: Standing) -> Room {
        let state = self.state.lock();
        if state.closing >= MAX_CLOSING {
            return Room::Later;
        }
        if state.open.len() < self.limit {
            return Room::Free;
        }
        drop(state);
        self.close_least_entitled(up_to)
    }

    pub fn close_least_entitled(&self, up_to: Standing) -> Room {
        let now = Instant::now();
        if let Some(standing) = self.close_chosen(now) {
            return Room::Made(standing);
        }
        let all = self.seen(now);
        let Some(mut chosen) = choice::for_newcomers(&all, up_to) else {
            // The connections may have closed by themselves since they were counted.
            return if all.len() < self.limit { Room::Later } else { Room::None };
        };
        chosen.reverse();
        let mut state = self.state.lock();
        (state.chosen, state.chosen_at) = (chosen, Some(now));
        drop(state);
        self.close_chosen(now).map_or(Room::Later, Room::Made)
    }

    /// Closes the next connection that was chosen lately and has gained no standing since.
    fn close_chosen(&self, now: Instant) -> Option<Standing> {
        loop {
            let mut state = self.state.lock();
            state.chosen_at.filter(|&at| now < at + GRACE)?;
            let then = state.chosen.pop()?;
            let standing = state.open.get(&then.number).map(|it| it.seen(now).standing);
            drop(state);
            if standing.is_some_and(|it| it <= then.standing) && self.close(then.number) {
                return standing;
            }
        }
    }

    /// Closes the connections beyond the number that may do nothing, and returns how many.
    pub fn close_surplus(&self) -> usize {
        if self.len() <= choice::MAX_IDLE {
            return 0;
        }
        let surplus = choice::surplus(&self.seen(Instant::now()));
        surplus.iter().filter(|it| self.close(it.number)).count()
    }

    /// Tells a connection to close, and returns whether it was open.
    pub fn close(&self, number: u64) -> bool {
        let Some(occupant) = self.state.lock().open.get(&number).cloned() else { return false };
        // The lock is not held here, since the task's end takes it.
        if !occupant.close() {
            return false;
        }
        let mut state = self.state.lock();
        state.closing += usize::from(state.open.remove(&number).is_some());
        true
    }

    fn seen(&self, now: Instant) -> Vec<Seen> {
        self.state.lock().open.values().map(|occupant| occupant.seen(now)).collect()
    }
}

/// A connection's place among those that are open. It must be dropped with the connection.
pub struct Slot {
    table: Arc<Table>,
    occupant: Arc<Occupant>,
}

impl Deref for Slot {
    type Target = Arc<Occupant>;

    fn deref(&self) -> &Arc<Occupant> {
        &self.occupant
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.table.state.lock();
        if state.open.remove(&self.occupant.number).is_none() {
            state.closing -= 1;
        }
        drop(state);
        self.table.freed.raise();
    }
}
