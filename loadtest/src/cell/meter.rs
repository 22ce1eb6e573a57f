//! Counts the bytes that clients receive, by forwarding their TCP connections.

use std::{
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use rimlock_transport::net;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

const BUFFER_BYTES: usize = 16 * 1024;

/// One count for each connection that has been made.
type Counts = Arc<Mutex<Vec<Arc<AtomicU64>>>>;

#[derive(Default)]
pub struct Meter {
    counts: Counts,
    listeners: JoinSet<io::Result<()>>,
}

impl Meter {
    /// Starts to forward to `target`, and returns the address to dial in its place.
    pub fn add(&mut self, target: SocketAddr) -> io::Result<SocketAddr> {
        let listener = net::listen((Ipv4Addr::LOCALHOST, 0).into())?;
        let address = listener.local_addr()?;
        self.listeners.spawn(accept(listener, target, self.counts.clone()));
        Ok(address)
    }

    /// Returns the bytes that each connection has received since the last call.
    pub fn take(&self) -> Vec<u64> {
        self.counts.lock().iter().map(|count| count.swap(0, Relaxed)).collect()
    }
}

async fn accept(listener: TcpListener, target: SocketAddr, counts: Counts) -> io::Result<()> {
    let mut connections = JoinSet::new();
    loop {
        let (client, _) = listener.accept().await?;
        let count = Arc::<AtomicU64>::default();
        counts.lock().push(count.clone());
        connections.spawn(forward(client, target, count));
        while connections.try_join_next().is_some() {}
    }
}

/// Returns once either side has closed the connection.
async fn forward(
    mut client: TcpStream,
    target: SocketAddr,
    count: Arc<AtomicU64>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = server.split();
    let answers = async {
        let mut buffer = vec![0; BUFFER_BYTES];
        loop {
            let bytes = from_server.read(&mut buffer).await?;
            if bytes == 0 {
                return Ok(());
            }
            count.fetch_add(bytes as u64, Relaxed);
            to_client.write_all(&buffer[..bytes]).await?;
        }
    };
    tokio::select! {
        ended = answers => ended,
        ended = tokio::io::copy(&mut from_client, &mut to_server) => ended.map(drop),
    }
}
