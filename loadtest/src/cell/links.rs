//! A relay for each pair of processes, so that any link can be cut apart from the rest.

use std::{io, net::SocketAddr, time::Duration};

use rimlock_local_cell::{Direction, Relay};

use crate::{
    faults::{Fault, FaultKind, Peers},
    measure::Role,
};

/// A process, by its place in the cell's list.
#[derive(Clone, Copy)]
pub struct End {
    pub place: usize,
    pub role: Role,
}

#[derive(Default)]
pub struct Links(Vec<Link>);

struct Link {
    caller: End,
    callee: End,
    relay: Relay,
    condition: Condition,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Condition {
    up_cut: bool,
    down_cut: bool,
    tcp_cut: bool,
    delay: Duration,
}

impl Links {
    /// Returns the address that `caller` must dial to reach `callee`.
    pub async fn add(
        &mut self,
        caller: End,
        callee: End,
        at: SocketAddr,
    ) -> io::Result<SocketAddr> {
        let relay = Relay::start(at).await?;
        let address = relay.address();
        self.0.push(Link { caller, callee, relay, condition: Condition::default() });
        Ok(address)
    }

    /// Closes the connections that `fault` has cut.
    pub fn sever(&self, fault: &Fault, victims: &[usize]) {
        for link in &self.0 {
            if condition([link.caller, link.callee], [(fault, victims)]) != Condition::default() {
                link.relay.sever();
            }
        }
    }

    /// Puts each link into the state that `faults` call for, together.
    pub fn apply<'a>(&mut self, faults: impl Iterator<Item = (&'a Fault, &'a [usize])> + Clone) {
        for link in &mut self.0 {
            let new = condition([link.caller, link.callee], faults.clone());
            if new == std::mem::replace(&mut link.condition, new) {
                continue;
            }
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

fn condition<'a>(
    [caller, callee]: [End; 2],
    faults: impl IntoIterator<Item = (&'a Fault, &'a [usize])>,
) -> Condition {
    let mut sum = Condition::default();
    for (fault, victims) in faults {
        for (victim, peer, calls) in [(caller, callee, true), (callee, caller, false)] {
            let chosen = match fault.peers {
                Peers::All => true,
                Peers::Servers => peer.role == Role::Server,
                Peers::Clients => peer.role != Role::Server,
            };
            if !chosen || !victims.contains(&victim.place) {
                continue;
            }
            match (fault.kind, calls) {
                (FaultKind::Cut, _) => (sum.up_cut, sum.down_cut) = (true, true),
                (FaultKind::CutOut, true) | (FaultKind::CutIn, false) => sum.up_cut = true,
                (FaultKind::CutOut, false) | (FaultKind::CutIn, true) => sum.down_cut = true,
                (FaultKind::CutTcp, _) => sum.tcp_cut = true,
                (FaultKind::Delay, _) => sum.delay = sum.delay.max(fault.delay),
                _ => {}
            }
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::faults::Target;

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
            severs: false,
        };
        let [victim, peer, other] = [0, 1, 2].map(|place| End { place, role: Role::Server });
        let client = End { place: 3, role: Role::Generator };
        let cuts = |ends| {
            let condition = condition(ends, [(&fault, &[0][..])]);
            (condition.up_cut, condition.down_cut)
        };
        assert_eq!(cuts([victim, peer]), (true, false));
        assert_eq!(cuts([peer, victim]), (false, true));
        assert_eq!(cuts([peer, other]), (false, false));
        assert_eq!(cuts([client, victim]), (false, false));
    }
}
