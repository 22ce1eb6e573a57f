//! A loopback relay that can be cut or slowed, so that network faults need no privileges.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

const CHUNK_BYTES: usize = 16 * 1024;
/// Chunks or datagrams under way in one direction. Past it TCP pushes back and UDP drops.
const QUEUE_LENGTH: usize = 256;
/// Longer datagrams are cut short. Rimlock's are far smaller.
const DATAGRAM_BYTES: usize = 2048;
const MAX_UDP_SENDERS: usize = 4096;
const UDP_IDLE: Duration = Duration::from_secs(10);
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

/// Forwards TCP and UDP from one loopback port to a target. It stops when dropped.
#[derive(Debug)]
pub struct Relay {
    address: SocketAddr,
    state: watch::Sender<State>,
    _tasks: JoinSet<()>,
}

#[derive(Clone, Copy, Debug)]
struct State {
    target: SocketAddr,
    lanes: [Lane; 2],
    /// A connection ends when this differs from what it was at the connection's start.
    severed: u64,
}

const UP: usize = 0;
const DOWN: usize = 1;

#[derive(Clone, Copy, Debug, Default)]
struct Lane {
    tcp_cut: bool,
    udp_cut: bool,
    delay: Duration,
}

/// Bytes, and when they may go on.
type Parcel = (Instant, Vec<u8>);

impl Relay {
    /// Starts on a free loopback port.
    pub async fn start(target: SocketAddr) -> io::Result<Relay> {
        let (tcp, udp) = bind().await?;
        let address = tcp.local_addr()?;
        let (state, seen) = watch::channel(State { target, lanes: Default::default(), severed: 0 });
        let mut tasks = JoinSet::new();
        tasks.spawn(serve_tcp(tcp, seen.clone()));
        tasks.spawn(serve_udp(Arc::new(udp), seen));
        Ok(Relay { address, state, _tasks: tasks })
    }

    /// Where to connect.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends new connections and datagrams elsewhere, as a load balancer might.
    pub fn set_target(&self, target: SocketAddr) {
        self.state.send_modify(|state| state.target = target);
    }

    /// Holds TCP bytes back, with the sockets open, and drops datagrams.
    pub fn cut(&self, direction: Direction) {
        self.change(direction, |lane| (lane.tcp_cut, lane.udp_cut) = (true, true));
    }

    /// Holds TCP bytes back, and leaves UDP as it is.
    pub fn cut_tcp(&self, direction: Direction) {
        self.change(direction, |lane| lane.tcp_cut = true);
    }

    /// Delays all that arrives from now on. Order is kept.
    pub fn delay(&self, direction: Direction, delay: Duration) {
        self.change(direction, |lane| lane.delay = delay);
    }

    /// Closes the open connections and discards their held bytes. Cuts and delays stay.
    pub fn sever(&self) {
        self.state.send_modify(|state| state.severed += 1);
    }

    /// Ends every cut and delay. Held bytes are delivered.
    pub fn heal(&self) {
        self.change(Direction::Both, |lane| *lane = Lane::default());
    }

    fn change(&self, direction: Direction, change: impl Fn(&mut Lane)) {
        let lanes = match direction {
            Direction::Up => UP..=UP,
            Direction::Down => DOWN..=DOWN,
            Direction::Both => UP..=DOWN,
        };
        self.state.send_modify(|state| state.lanes[lanes].iter_mut().for_each(change));
    }
}

/// A port that is free for TCP may be taken for UDP.
async fn bind() -> io::Result<(TcpListener, UdpSocket)> {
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

async fn serve_tcp(listener: TcpListener, state: watch::Receiver<State>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((caller, _)) => {
                    let at_start = *state.borrow();
                    connections.spawn(connection(caller, at_start, state.clone()));
                }
                // Out of file descriptors, most likely: do not spin.
                Err(_) => sleep(Duration::from_millis(20)).await,
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

async fn connection(mut caller: TcpStream, at_start: State, state: watch::Receiver<State>) {
    let link = Link { state, severed: at_start.severed };
    let forward = async {
        link.open(UP).await?;
        let Ok(mut target) = TcpStream::connect(at_start.target).await else {
            // A refusal is news from the target too.
            return link.open(DOWN).await;
        };
        caller.set_nodelay(true)?;
        target.set_nodelay(true)?;
        let ((from_caller, to_caller), (from_target, to_target)) = (caller.split(), target.split());
        tokio::join!(
            link.pump(UP, from_caller, to_target),
            link.pump(DOWN, from_target, to_caller)
        );
        Ok(())
    };
    let mut state = link.state.clone();
    tokio::select! {
        _ = async { state.wait_for(|now| now.severed != link.severed).await.is_ok() } => {}
        _ = forward => {}
    }
}

/// One connection's view of the relay's state.
struct Link {
    state: watch::Receiver<State>,
    severed: u64,
}

impl Link {
    /// Waits until bytes may pass. They never may after a severing, even if a healing followed.
    async fn open(&self, lane: usize) -> io::Result<()> {
        let open = |now: &State| !now.lanes[lane].tcp_cut && now.severed == self.severed;
        self.state.clone().wait_for(open).await.map(drop).map_err(io::Error::other)
    }

    /// Copies one direction. The end of the stream is delayed and held back like any byte.
    async fn pump(&self, lane: usize, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) {
        let (queue, mut queued) = mpsc::channel::<Parcel>(QUEUE_LENGTH);
        let read = async move {
            let mut buffer = vec![0; CHUNK_BYTES];
            loop {
                let length = from.read(&mut buffer).await.unwrap_or(0);
                let due = Instant::now() + self.state.borrow().lanes[lane].delay;
                if queue.send((due, buffer[..length].to_vec())).await.is_err() || length == 0 {
                    return;
                }
            }
        };
        let write = async move {
            while let Some((due, bytes)) = queued.recv().await {
                wait_until(due).await;
                self.open(lane).await?;
                to.write_all(&bytes).await?;
            }
            to.shutdown().await
        };
        // A failed write shows as the end of the opposite direction.
        let _: ((), io::Result<()>) = tokio::join!(read, write);
    }
}

/// Tokio's timer rounds up to a millisecond, which an undelayed relay must not add.
async fn wait_until(due: Instant) {
    if due > Instant::now() {
        sleep_until(due).await;
    }
}

/// Gives each sender a socket of its own towards the target, so that replies find their way back.
async fn serve_udp(front: Arc<UdpSocket>, state: watch::Receiver<State>) {
    let mut senders = HashMap::<(SocketAddr, SocketAddr), mpsc::Sender<Parcel>>::new();
    let mut flows = JoinSet::new();
    let mut buffer = vec![0; DATAGRAM_BYTES];
    loop {
        let (length, sender) = tokio::select! {
            received = front.recv_from(&mut buffer) => match received {
                Ok(received) => received,
                Err(_) => continue,
            },
            Some(_) = flows.join_next() => {
                senders.retain(|_, queue| !queue.is_closed());
                continue;
            }
        };
        let State { target, lanes, .. } = *state.borrow();
        let full = senders.len() >= MAX_UDP_SENDERS && !senders.contains_key(&(sender, target));
        if lanes[UP].udp_cut || full {
            continue;
        }
        let queue = senders.entry((sender, target)).or_insert_with(|| {
            let (queue, queued) = mpsc::channel(QUEUE_LENGTH);
            flows.spawn(flow(front.clone(), sender, target, queued, state.clone()));
            queue
        });
        let _ = queue.try_send((Instant::now() + lanes[UP].delay, buffer[..length].to_vec()));
    }
}

/// Carries one sender's datagrams and their replies, until it falls silent.
async fn flow(
    front: Arc<UdpSocket>,
    sender: SocketAddr,
    target: SocketAddr,
    mut requests: mpsc::Receiver<Parcel>,
    state: watch::Receiver<State>,
) -> io::Result<()> {
    let back = match target {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
    };
    back.connect(target).await?;
    let (reply, mut replies) = mpsc::channel::<Parcel>(QUEUE_LENGTH);
    let up = async {
        loop {
            let patience = UDP_IDLE + state.borrow().lanes[DOWN].delay;
            let Ok(Some((due, bytes))) = tokio::time::timeout(patience, requests.recv()).await
            else {
                return;
            };
            wait_until(due).await;
            let _ = back.send(&bytes).await;
        }
    };
    let receive = async {
        let mut buffer = vec![0; DATAGRAM_BYTES];
        loop {
            // An error only reports that an earlier datagram found nobody listening.
            let Ok(length) = back.recv(&mut buffer).await else { continue };
            let lane = state.borrow().lanes[DOWN];
            if !lane.udp_cut {
                let _ = reply.try_send((Instant::now() + lane.delay, buffer[..length].to_vec()));
            }
        }
    };
    let down = async {
        while let Some((due, bytes)) = replies.recv().await {
            wait_until(due).await;
            let _ = front.send_to(&bytes, sender).await;
        }
    };
    tokio::select! {
        () = up => {}
        () = receive => {}
        () = down => {}
    }
    Ok(())
}
