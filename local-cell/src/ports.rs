//! Reserves the port of a stopped server or proxy, so that it is still free for a restart.

use std::{collections::HashMap, net::SocketAddr};

use rimlock_transport::net;
use tokio::net::TcpSocket;

/// Sockets that are bound but do not listen. A caller of such a port is refused, as after a crash,
/// but the kernel does not give the port to another test that asks for a free one.
#[derive(Default)]
pub(crate) struct ReservedPorts(HashMap<SocketAddr, TcpSocket>);

impl ReservedPorts {
    /// Reserves `address`, but only on Linux: on other systems, callers of such a socket may hang.
    /// A failure is ignored, since the restart reports a port that has been taken.
    pub fn reserve(&mut self, address: SocketAddr) {
        if cfg!(target_os = "linux")
            && let Ok(socket) = net::bind(address)
        {
            self.0.insert(address, socket);
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::io;

    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn a_reserved_port_is_taken_refuses_callers_and_lets_its_server_back() {
        let first = net::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let address = first.local_addr().unwrap();
        let mut ports = ReservedPorts::default();
        ports.reserve(address);
        drop(first);

        let other = TcpSocket::new_v4().unwrap().bind(address);
        assert_eq!(other.unwrap_err().kind(), io::ErrorKind::AddrInUse);
        let call = TcpStream::connect(address).await;
        assert_eq!(call.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
        let _server = net::listen(address).unwrap();
        TcpStream::connect(address).await.unwrap();
    }
}
