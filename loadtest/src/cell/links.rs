//! A relay for each pair of processes, so that any link can be cut or delayed apart from the rest.
//!
//! Faults may overlap, so no fault is applied or undone by itself. Each link's condition is worked
//! out afresh from all the faults that are active.

use std::{io, net::SocketAddr, time::Duration};

use rimlock_local_cell::{Direction, Relay};

use crate::{
    campaign::{Fault, FaultKind, Peers},
    measure::Role,
};

/// The process at one end of a link.
#[derive(Clone, Copy)]
pub struct End {
    /// The index of the process in the cell's list of processes.
    pub index: usize,
    pub role: Role,
}

/// A fault that has begun and not yet ended.
pub struct ActiveFault {
    pub fault: Fault,
    /// The indexes of the processes that the fault was injected into.
    pub processes: Vec<usize>,
}

impl ActiveFault {
    /// Whether the fault is on `target`, and includes the target's link with `peer`.
    fn covers(&self, target: End, peer: End) -> bool {
        let is_peer_chosen = match self.fault.peers {
            Peers::All => true,
            Peers::Servers => peer.role == Role::Server,
            Peers::Clients => peer.role != Role::Server,
        };
        is_peer_chosen && self.processes.contains(&target.index)
    }
}

#[derive(Default)]
pub struct Links(Vec<Link>);

struct Link {
    dialer: End,
    listener: End,
    relay: Relay,
    /// The condition that the relay was last put into.
    condition: Condition,
}

/// The state of a link, which by default is healthy.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Condition {
    /// Whether traffic from the dialer to the listener is cut.
    up_cut: bool,
    /// Whether traffic from the listener to the dialer is cut.
    down_cut: bool,
    tcp_cut: bool,
    delay: Duration,
}

impl Links {
    /// Starts a relay to the listener's `address`, and returns the address that `dialer` must use.
    pub async fn add(
        &mut self,
        dialer: End,
        listener: End,
        address: SocketAddr,
    ) -> io::Result<SocketAddr> {
        let relay = Relay::start(address).await?;
        let relay_address = relay.address();
        self.0.push(Link { dialer, listener, relay, condition: Condition::default() });
        Ok(relay_address)
    }

    /// Closes the connections of the links that `fault` affects.
    pub fn sever(&self, fault: &ActiveFault) {
        for link in &self.0 {
            if Condition::under([fault], link.dialer, link.listener) != Condition::default() {
                link.relay.sever();
            }
        }
    }

    /// Puts each link into the condition that `faults` together call for.
    pub fn apply<'a>(&mut self, faults: impl Iterator<Item = &'a ActiveFault> + Clone) {
        for link in &mut self.0 {
            let new = Condition::under(faults.clone(), link.dialer, link.listener);
            if new == link.condition {
                continue;
            }
            link.condition = new;
            link.relay.heal();
            link.relay.delay(Direction::Both, new.delay);
            if new.up_cut {
                link.relay.cut(Direction::Up);
            }
            if new.down_cut {
                link.relay.cut(Direction::Down);
            }
            if new.tcp_cut {
                link.relay.cut_tcp(Direction::Both);
            }
        }
    }
}

impl Condition {
    fn under<'a>(
        faults: impl IntoIterator<Item = &'a ActiveFault>,
        dialer: End,
        listener: End,
    ) -> Self {
        let mut sum = Self::default();
        for active in faults {
            let on_dialer = active.covers(dialer, listener);
            let on_listener = active.covers(listener, dialer);
            if !on_dialer && !on_listener {
                continue;
            }
            match active.fault.kind {
                FaultKind::Cut => {
                    sum.up_cut = true;
                    sum.down_cut = true;
                }
                FaultKind::CutOut => {
                    sum.up_cut |= on_dialer;
                    sum.down_cut |= on_listener;
                }
                FaultKind::CutIn => {
                    sum.up_cut |= on_listener;
                    sum.down_cut |= on_dialer;
                }
                FaultKind::CutTcp => sum.tcp_cut = true,
                FaultKind::Delay => sum.delay = sum.delay.max(active.fault.delay),
                _ => {}
            }
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::campaign::Target;

    #[test]
    fn a_one_way_cut_silences_its_target_whoever_dialled_and_spares_other_peers() {
        let fault = Fault {
            at: Duration::ZERO,
            lasting: Duration::ZERO,
            kind: FaultKind::CutOut,
            target: Target::Server,
            which: 0,
            peers: Peers::Servers,
            delay: Duration::ZERO,
            share: 1.0,
            count: 0,
            severs: false,
        };
        let [target, peer, other] = [0, 1, 2].map(|index| End { index, role: Role::Server });
        let client = End { index: 3, role: Role::Generator };
        let active = ActiveFault { fault, processes: vec![0] };
        let cuts = |[dialer, listener]: [End; 2]| {
            let condition = Condition::under([&active], dialer, listener);
            (condition.up_cut, condition.down_cut)
        };
        assert_eq!(cuts([target, peer]), (true, false));
        assert_eq!(cuts([peer, target]), (false, true));
        assert_eq!(cuts([peer, other]), (false, false));
        assert_eq!(cuts([client, target]), (false, false));
    }
}
