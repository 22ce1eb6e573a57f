//! A UDP socket that answers from the address that was asked.
//!
//! On a socket that listens on `0.0.0.0` or `::`, the kernel would choose a reply's source by its
//! routes. A caller that had asked at another of the machine's addresses would drop that reply.

use std::{
    io::{self, IoSlice, IoSliceMut},
    net::SocketAddr,
    os::fd::AsRawFd,
};

use nix::{
    cmsg_space,
    libc::{in_addr, in_pktinfo, in6_pktinfo},
    sys::socket::{
        ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg,
        setsockopt, sockopt,
    },
};
use tokio::{io::Interest, net::UdpSocket};

/// A UDP socket that sends each reply from the address to which its request was sent.
pub struct ReplySocket(UdpSocket);

/// The two ends of a datagram that was received.
#[derive(Clone, Copy)]
pub struct ReturnPath {
    peer: SocketAddr,
    /// The local address that the datagram was sent to. It is `None` if the socket has only one.
    asked: Option<Asked>,
}

/// The address that was asked, in the form that makes it the source of a reply.
#[derive(Clone, Copy)]
enum Asked {
    V4(in_pktinfo),
    /// On a dual-stack socket this holds IPv4 addresses too, mapped into IPv6.
    V6(in6_pktinfo),
}

impl ReturnPath {
    /// Who sent the datagram.
    pub fn peer(&self) -> SocketAddr {
        self.peer
    }
}

impl ReplySocket {
    /// Wraps a socket that is already bound.
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        match socket.local_addr()? {
            address if !address.ip().to_canonical().is_unspecified() => {}
            SocketAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            SocketAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Ok(Self(socket))
    }

    /// Waits for a datagram, and returns its length. Dropping the future loses no datagram.
    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, ReturnPath)> {
        let receive = || {
            let mut buffers = [IoSliceMut::new(buffer)];
            let mut control = cmsg_space!(in6_pktinfo);
            let message = recvmsg::<SockaddrStorage>(
                self.0.as_raw_fd(),
                &mut buffers,
                Some(&mut control),
                MsgFlags::empty(),
            )?;
            let peer = message.address.as_ref().and_then(socket_address);
            let peer = peer.ok_or_else(|| io::Error::other("a datagram has no sender"))?;
            Ok((message.bytes, ReturnPath { peer, asked: message.cmsgs()?.find_map(Asked::of) }))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    /// Sends `reply` back along `path`.
    pub async fn reply(&self, reply: &[u8], path: ReturnPath) -> io::Result<()> {
        let send = || {
            let source = path.asked.as_ref().map(|asked| match asked {
                Asked::V4(info) => ControlMessage::Ipv4PacketInfo(info),
                Asked::V6(info) => ControlMessage::Ipv6PacketInfo(info),
            });
            sendmsg(
                self.0.as_raw_fd(),
                &[IoSlice::new(reply)],
                source.as_slice(),
                MsgFlags::empty(),
                Some(&SockaddrStorage::from(path.peer)),
            )?;
            Ok(())
        };
        self.0.async_io(Interest::WRITABLE, send).await
    }
}

impl Asked {
    /// Reads the address from a datagram's control message.
    ///
    /// The reply's interface is left to the routes, which need not lead back the way that the
    /// request came. The exception is a link-local address, which needs its interface.
    fn of(message: ControlMessageOwned) -> Option<Self> {
        match message {
            ControlMessageOwned::Ipv4PacketInfo(info) => Some(Self::V4(in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: info.ipi_addr,
                ipi_addr: in_addr { s_addr: 0 },
            })),
            ControlMessageOwned::Ipv6PacketInfo(mut info) => {
                if !std::net::Ipv6Addr::from(info.ipi6_addr.s6_addr).is_unicast_link_local() {
                    info.ipi6_ifindex = 0;
                }
                Some(Self::V6(info))
            }
            _ => None,
        }
    }
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|&address| address.into());
    v4.or_else(|| address.as_sockaddr_in6().map(|&address| address.into()))
}

// Only Linux has all of 127.0.0.0/8 on its loopback interface.
#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reply_comes_from_the_address_that_was_asked() {
        for (listen, caller, asked) in [
            ("0.0.0.0:0", "127.0.0.1:0", "127.0.0.2"),
            ("[::]:0", "127.0.0.1:0", "127.0.0.2"),
            ("[::]:0", "[::1]:0", "::1"),
            ("127.0.0.3:0", "127.0.0.1:0", "127.0.0.3"),
        ] {
            let socket = UdpSocket::bind(listen).await.unwrap();
            // This keeps a wildcard address out of the network's reach.
            socket.bind_device(Some(b"lo")).unwrap();
            let asked =
                SocketAddr::new(asked.parse().unwrap(), socket.local_addr().unwrap().port());
            let server = ReplySocket::new(socket).unwrap();
            let caller = UdpSocket::bind(caller).await.unwrap();
            let mut buffer = [0; 8];

            caller.send_to(b"ping", asked).await.unwrap();
            let (length, path) = server.receive(&mut buffer).await.unwrap();
            assert_eq!(&buffer[..length], b"ping");
            server.reply(b"pong", path).await.unwrap();
            let (length, source) = caller.recv_from(&mut buffer).await.unwrap();
            assert_eq!((&buffer[..length], source), (&b"pong"[..], asked), "{listen}");
        }
    }
}
