//! A relay on loopback that can be cut or slowed, so that a test can cause network faults without
//! any privileges.
//!
//! [`Relay`]'s methods only change a shared `state`. The tasks in `tcp` and `udp` consult that
//! state as they forward traffic.

mod delayed;
mod state;
mod tcp;
mod udp;

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use state::{Faults, State};
use tokio::{
    net::{TcpListener, UdpSocket},
    sync::watch,
    task::JoinSet,
};

const BIND_ATTEMPTS: usize = 32;

/// Which way traffic flows through a [`Relay`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From the caller to the target.
    Up,
    /// From the target to the caller.
    Down,
    /// Both ways.
    Both,
}

/// Forwards TCP and UDP from one loopback port to a target, and can cut or delay that traffic.
///
/// To test how a program copes with a network fault, start a relay in front of a proxy and give the
/// program the relay's [`address`](Self::address). Dropping the relay closes its port and all its
/// connections.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use rimlock_local_cell::{Direction, LocalCell, Relay};
///
/// let cell = LocalCell::start().await?;
/// let relay = Relay::start(cell.proxy_addresses()[0]).await?;
/// let client = rimlock_client::Client::connect(relay.address().to_string()).await?;
/// let lock = client.lock("/jobs/nightly").await?;
///
/// relay.cut(Direction::Both);
/// lock.lost().await; // The lease runs out, and the lock is in jeopardy.
/// relay.heal();
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct Relay {
    address: SocketAddr,
    state: watch::Sender<State>,
    /// Dropping this set ends the tasks that forward.
    _tasks: JoinSet<()>,
}

impl Relay {
    /// Starts a relay to `target` on a free loopback port, which is the same for TCP and UDP.
    pub async fn start(target: SocketAddr) -> io::Result<Relay> {
        let (listener, socket) = bind_tcp_and_udp().await?;
        let address = listener.local_addr()?;
        let state = watch::Sender::new(State::new(target));
        let mut tasks = JoinSet::new();
        tasks.spawn(tcp::serve(listener, state.subscribe()));
        tasks.spawn(udp::serve(Arc::new(socket), state.subscribe()));
        Ok(Relay { address, state, _tasks: tasks })
    }

    /// Returns the address that callers should use in place of the target's.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends new connections and datagrams to another target, as a load balancer might. Open
    /// connections stay with their old target.
    pub fn set_target(&self, target: SocketAddr) {
        self.state.send_modify(|state| state.target = target);
    }

    /// Stops all traffic in `direction` until [`heal`](Self::heal) is called. TCP connections stay
    /// open and their bytes are held back, while UDP datagrams are dropped.
    pub fn cut(&self, direction: Direction) {
        self.change_faults(direction, |faults| {
            faults.tcp_cut = true;
            faults.udp_cut = true;
        });
    }

    /// Holds TCP bytes back as [`cut`](Self::cut) does, but leaves UDP as it is.
    pub fn cut_tcp(&self, direction: Direction) {
        self.change_faults(direction, |faults| faults.tcp_cut = true);
    }

    /// Delays all traffic in `direction` that arrives after this call. Its order is kept.
    pub fn delay(&self, direction: Direction, delay: Duration) {
        self.change_faults(direction, |faults| faults.delay = delay);
    }

    /// Closes the open TCP connections, and discards the bytes that were held back for them. Cuts
    /// and delays stay in force for new connections.
    pub fn sever(&self) {
        self.state.send_modify(|state| state.generation += 1);
    }

    /// Ends every cut and delay. The TCP bytes that a cut has held back are then delivered.
    pub fn heal(&self) {
        self.change_faults(Direction::Both, |faults| *faults = Faults::default());
    }

    fn change_faults(&self, direction: Direction, change: impl Fn(&mut Faults)) {
        self.state.send_modify(|state| {
            if matches!(direction, Direction::Up | Direction::Both) {
                change(&mut state.up);
            }
            if matches!(direction, Direction::Down | Direction::Both) {
                change(&mut state.down);
            }
        });
    }
}

/// Binds one port for both protocols. A port that is free for TCP may be taken for UDP, so several
/// are tried.
async fn bind_tcp_and_udp() -> io::Result<(TcpListener, UdpSocket)> {
    let mut attempts = 1;
    loop {
        let tcp = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        match UdpSocket::bind(tcp.local_addr()?).await {
            Ok(udp) => return Ok((tcp, udp)),
            Err(error) if attempts == BIND_ATTEMPTS => return Err(error),
            Err(_) => attempts += 1,
        }
    }
}
