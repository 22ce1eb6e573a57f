//! Which connections are closed when there are too many, or when they hold too much. This code does
//! no I/O.

use std::{cmp::Reverse, net::IpAddr, time::Duration};

use foldhash::HashMap;
use rimlock_transport::memory::MAX_BUFFERED_BYTES;

/// A new connection has this long to show what it is, before it must make room for another.
pub(super) const GRACE: Duration = Duration::from_millis(500);
/// The most connections that have no buffers yet, and the most that have them and do nothing.
const MAX_OPENING: usize = 16 * 1024;
pub(super) const MAX_IDLE: usize = 4096;
/// Above this many bytes of buffers, the connections that make no progress are closed.
pub(super) const CROWDED_BYTES: usize = MAX_BUFFERED_BYTES / 2;

/// How much a connection is entitled to stay open, least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// It has sent nothing, or waits for its turn at a TLS handshake.
    Opening,
    /// It has no call under way, and no session.
    Idle,
    /// It has a call under way.
    Busy,
    /// A session is being renewed on it.
    Session,
    /// It comes from a server or a proxy.
    Peer,
}

/// One connection at one moment.
#[derive(Clone, Copy)]
pub(super) struct Seen {
    pub number: u64,
    pub address: IpAddr,
    pub standing: Standing,
    pub age: Duration,
    /// How long the other end has sent nothing.
    pub quiet: Duration,
}

/// The connections to close for new ones, first to last. The list is empty if the new ones must
/// wait. Returns `None` if every connection has a higher standing than `up_to`.
pub(super) fn for_newcomers(all: &[Seen], up_to: Standing) -> Option<Vec<Seen>> {
    let least = all.iter().map(|it| it.standing).min().filter(|&least| least <= up_to)?;
    let past_grace = |standing: Standing| {
        Vec::from_iter(all.iter().filter(|it| it.standing <= standing && it.age >= GRACE).copied())
    };
    let mut candidates = past_grace(least.max(Standing::Idle));
    // With only a few places for new connections, a flood of them would be accepted too slowly.
    let new = all.iter().filter(|it| it.age < GRACE).count();
    if candidates.is_empty() && up_to >= Standing::Busy && new < all.len() / 8 {
        candidates = past_grace(Standing::Busy);
    }
    // One pass over all the connections serves many newcomers, except where sessions are at stake.
    let count = if least < Standing::Session { candidates.len() / 16 + 1 } else { 1 };
    Some(least_entitled(candidates, count))
}

/// The connections to close because too many do nothing.
pub(super) fn surplus(all: &[Seen]) -> Vec<Seen> {
    let beyond = |(standing, limit)| {
        let these = Vec::from_iter(all.iter().filter(|it| it.standing == standing).copied());
        let count = these.len().saturating_sub(limit);
        least_entitled(these, count)
    };
    let limits = [(Standing::Opening, MAX_OPENING), (Standing::Idle, MAX_IDLE)];
    limits.into_iter().flat_map(beyond).collect()
}

/// Chooses `count` connections, each from the address that then has the most. An address loses its
/// quietest connections first, but its newest sessions, so that the older ones are left in peace.
fn least_entitled(mut candidates: Vec<Seen>, count: usize) -> Vec<Seen> {
    if count == 0 {
        return Vec::new();
    }
    candidates.sort_unstable_by_key(|it| match it.standing {
        Standing::Session | Standing::Peer => Duration::MAX - it.age,
        _ => it.quiet,
    });
    let mut by_address = HashMap::<IpAddr, usize>::default();
    let mut ranked = Vec::from_iter(candidates.into_iter().enumerate().map(|(place, it)| {
        let of_address = by_address.entry(it.address).or_default();
        *of_address += 1;
        ((*of_address, place), it)
    }));
    ranked.sort_unstable_by_key(|&(rank, _)| Reverse(rank));
    ranked.into_iter().take(count).map(|(_, it)| it).collect()
}

/// A connection that has buffers.
pub(super) struct Holder {
    pub number: u64,
    pub bytes: usize,
    /// Whether the other end is doing next to nothing to make the buffers go away.
    pub is_stalled: bool,
    pub is_peer: bool,
}

/// The numbers of the connections to close so that their buffers are freed. Those that are stalled
/// go first. The others go only while the buffers overflow.
pub(super) fn for_memory(mut holders: Vec<Holder>) -> Vec<u64> {
    let mut total: usize = holders.iter().map(|it| it.bytes).sum();
    let enough = |is_stalled| match is_stalled {
        true if total > CROWDED_BYTES => CROWDED_BYTES / 2,
        false if total > MAX_BUFFERED_BYTES => MAX_BUFFERED_BYTES - MAX_BUFFERED_BYTES / 8,
        _ => usize::MAX,
    };
    let enough = [enough(false), enough(true)];
    holders.sort_unstable_by_key(|it| (it.is_peer, !it.is_stalled, Reverse(it.bytes)));
    holders.retain(|it| {
        let must_go = total > enough[usize::from(it.is_stalled && !it.is_peer)];
        total -= if must_go { it.bytes } else { 0 };
        must_go
    });
    holders.into_iter().map(|it| it.number).collect()
}

#[cfg(test)]
mod tests {
    use super::{Standing::*, *};

    /// Numbers connections, each given as its address, its standing and its age in seconds.
    fn table(rows: &[(u8, Standing, u64)]) -> Vec<Seen> {
        let seen = |(&(host, standing, age), number)| {
            let age = Duration::from_secs(age);
            Seen { number, address: [10, 0, 0, host].into(), standing, age, quiet: age }
        };
        rows.iter().zip(0..).map(seen).collect()
    }

    fn chosen(rows: &[(u8, Standing, u64)]) -> Option<u64> {
        for_newcomers(&table(rows), Peer).unwrap().first().map(|it| it.number)
    }

    #[test]
    fn the_least_entitled_connection_of_the_address_with_the_most_makes_room() {
        assert_eq!(chosen(&[(1, Peer, 9), (1, Session, 9), (1, Busy, 9), (2, Idle, 1)]), Some(3));
        assert_eq!(chosen(&[(1, Idle, 9), (2, Opening, 2), (2, Idle, 3)]), Some(2));
        assert_eq!(chosen(&[(1, Peer, 1), (1, Session, 9), (1, Session, 5)]), Some(2));
        assert!(for_newcomers(&table(&[(1, Busy, 9)]), Idle).is_none());
    }

    #[test]
    fn a_new_connection_has_time_to_show_what_it_is_and_costs_no_session_meanwhile() {
        let beside = |standing| [vec![(1, standing, 9); 99], vec![(2, Opening, 0)]].concat();
        assert_eq!(chosen(&beside(Session)), None);
        assert!(chosen(&beside(Busy)).is_some_and(|number| number < 99));
    }

    #[test]
    fn only_idle_connections_are_surplus() {
        let rows = [vec![(1, Idle, 9), (1, Session, 99)], vec![(1, Idle, 1); MAX_IDLE]].concat();
        assert_eq!(Vec::from_iter(surplus(&table(&rows)).iter().map(|it| it.number)), [0]);
    }

    #[test]
    fn a_connection_that_makes_progress_is_closed_only_when_the_buffers_overflow() {
        let closed = |rows: &[(usize, bool)]| {
            let holder = |(&(mib, is_stalled), number): (&(usize, bool), u64)| Holder {
                number,
                bytes: mib << 20,
                is_stalled,
                is_peer: false,
            };
            for_memory(rows.iter().zip(0..).map(holder).collect())
        };
        assert!(closed(&[(32, true), (32, true)]).is_empty());
        assert_eq!(closed(&[(35, false), (30, true), (1, true), (31, true)]), [3, 1]);
        assert_eq!(closed(&[(50, false), (70, false), (45, false)]), [1]);
    }
}
