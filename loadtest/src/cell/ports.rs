//! Finds free ports on loopback for the processes of a run.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    ops::Range,
};

use anyhow::{Result, ensure};

/// These ports lie below those that systems give to outgoing connections. So no connection takes a
/// server's port while that server is down, and a restart finds the port free.
const PORTS: Range<u16> = 20_000..32_000;
const MAX_ATTEMPTS: usize = 10_000;

/// Returns distinct addresses that are free for both TCP and UDP.
pub fn free_addresses(count: usize) -> Result<Vec<SocketAddr>> {
    let candidates = (0..MAX_ATTEMPTS).map(|_| (Ipv4Addr::LOCALHOST, rand::random_range(PORTS)));
    let bind = |address| Some((TcpListener::bind(address).ok()?, UdpSocket::bind(address).ok()?));
    // The sockets stay bound until all have been found, so that no port is chosen twice.
    let bound: Vec<_> = candidates.filter_map(bind).take(count).collect();
    ensure!(bound.len() == count, "too few free ports in {PORTS:?}");
    bound.iter().map(|(listener, _)| Ok(listener.local_addr()?)).collect()
}
