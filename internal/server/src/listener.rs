//! Binding a process's ports.

use std::{io, net::SocketAddr};

use rimlock_proto::Endpoint;
use rimlock_transport::net;
use tokio::net::{TcpListener, UdpSocket};

/// How many free TCP ports are tried in the search for one that is also free for UDP.
const FREE_PORT_TRIES: u32 = 20;

/// A port that is bound. A process binds its ports before it does anything else, so that it has
/// changed nothing if one of them is taken.
pub struct Listener {
    tcp: TcpListener,
    udp: Option<UdpSocket>,
    address: SocketAddr,
}

impl Listener {
    /// Binds `address`. Port 0 picks a free one.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let tcp = net::listen(address)?;
        Ok(Self { address: tcp.local_addr()?, tcp, udp: None })
    }

    /// Binds `address` for TCP and for UDP.
    pub fn bind_with_udp(address: SocketAddr) -> io::Result<Self> {
        let mut tries = if address.port() == 0 { FREE_PORT_TRIES } else { 1 };
        loop {
            let listener = Self::bind(address)?;
            tries -= 1;
            match std::net::UdpSocket::bind(listener.address) {
                Ok(udp) => {
                    udp.set_nonblocking(true)?;
                    return Ok(Self { udp: Some(UdpSocket::from_std(udp)?), ..listener });
                }
                Err(error) if tries == 0 => {
                    return Err(io::Error::new(
                        error.kind(),
                        format!("cannot listen on {address} for UDP: {error}"),
                    ));
                }
                Err(_) => {}
            }
        }
    }

    /// The address that was bound, with the port that was picked.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Returns the TCP socket, and the UDP socket if one was bound.
    pub fn into_sockets(self) -> (TcpListener, Option<UdpSocket>) {
        (self.tcp, self.udp)
    }
}

/// Where others are told to reach a process that listens on `address`.
pub fn advertised(given: Option<Endpoint>, address: SocketAddr) -> Result<Endpoint, String> {
    match given {
        Some(endpoint) => Ok(endpoint),
        None if address.ip().is_unspecified() => Err(format!(
            "others cannot dial {address}: say where they reach this process with --advertise"
        )),
        None => Ok(address.into()),
    }
}
