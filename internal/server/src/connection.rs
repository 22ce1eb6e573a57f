//! One accepted connection, and who is at the other end.

use std::{io, sync::Arc, time::Duration};

use rimlock_proto::{Code, Failure};
use rimlock_transport::{net::Io, tls::Tls};
use tokio::net::TcpStream;

use crate::{Caller, Roles};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The first byte of every TLS connection.
const TLS_HANDSHAKE: u8 = 0x16;

/// How a process tells who is calling.
#[derive(Clone, Debug)]
pub struct Security {
    /// Its certificate and authorities.
    pub tls: Tls,
    /// Who has which role.
    pub roles: Arc<Roles>,
}

/// Who is at the other end, or why every call is refused.
type Peer = Result<Caller, Failure>;

pub(crate) struct Connection {
    pub io: Box<dyn Io>,
    pub peer: Peer,
}

impl Connection {
    pub async fn open(tcp: TcpStream, security: Option<Security>) -> io::Result<Self> {
        let (io, peer) = match security {
            None => (Box::new(tcp) as Box<dyn Io>, Ok(Caller::default())),
            Some(security) => {
                tokio::time::timeout(HANDSHAKE_TIMEOUT, identify(tcp, security)).await??
            }
        };
        Ok(Self { io, peer })
    }
}

async fn identify(
    tcp: TcpStream,
    Security { tls, roles }: Security,
) -> io::Result<(Box<dyn Io>, Peer)> {
    let mut first = [TLS_HANDSHAKE];
    tcp.peek(&mut first).await?;
    if first != [TLS_HANDSHAKE] {
        // It is let in only so far as to be told why it is not.
        let refusal = Failure::new(
            Code::Denied,
            "this cell needs TLS, and the caller is not using it: give --tls",
        );
        return Ok((Box::new(tcp), Err(refusal)));
    }
    let (stream, principal) = tls.accept(tcp).await?;
    Ok((stream, Ok(roles.caller(&principal))))
}
