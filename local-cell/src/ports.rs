//! Keeping a stopped server's port for its restart.

use std::{collections::HashMap, net::SocketAddr};

use rimlock_transport::net;
use tokio::net::TcpSocket;

/// Sockets that are bound and do not listen. Callers are refused, as after a crash, but the kernel
/// gives their ports to nobody who asks for a free one, such as another test.
#[derive(Default)]
pub(crate) struct Ports(HashMap<SocketAddr, TcpSocket>);

impl Ports {
    /// Does nothing outside Linux, where callers of such a socket may hang. A port that cannot be
    /// kept is for the restart to report.
    pub fn keep(&mut self, address: SocketAddr) {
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
    async fn a_kept_port_is_taken_refuses_callers_and_lets_its_server_back() {
        let first = net::bind(([127, 0, 0, 1], 0).into()).unwrap();
        let (address, mut ports) = (first.local_addr().unwrap(), Ports::default());
        ports.keep(address);
        drop(first);

        let other = TcpSocket::new_v4().unwrap().bind(address);
        assert_eq!(other.unwrap_err().kind(), io::ErrorKind::AddrInUse);
        let call = TcpStream::connect(address).await;
        assert_eq!(call.unwrap_err().kind(), io::ErrorKind::ConnectionRefused);
        let _server = net::listen(address).unwrap();
        TcpStream::connect(address).await.unwrap();
    }
}
