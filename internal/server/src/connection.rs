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
    /// The process's certificate, and the authorities that it trusts.
    pub tls: Tls,
    /// Who has which role.
    pub roles: Arc<Roles>,
}

pub(crate) struct Connection {
    pub io: Box<dyn Io>,
    /// Who is at the other end, or why every call on the connection is refused.
    pub caller: Result<Caller, Failure>,
}

impl Connection {
    /// Makes the TLS handshake on an accepted connection, if the process uses TLS.
    pub async fn open(tcp: TcpStream, security: Option<Security>) -> io::Result<Self> {
        let Some(security) = security else {
            return Ok(Self { io: Box::new(tcp), caller: Ok(Caller::default()) });
        };
        tokio::time::timeout(HANDSHAKE_TIMEOUT, Self::handshake(tcp, security)).await?
    }

    async fn handshake(tcp: TcpStream, Security { tls, roles }: Security) -> io::Result<Self> {
        let mut first = [TLS_HANDSHAKE];
        tcp.peek(&mut first).await?;
        if first != [TLS_HANDSHAKE] {
            // A caller without TLS is served only so that each of its calls can say why it fails.
            let refusal = Failure::new(
                Code::Denied,
                "this cell needs TLS, and the caller is not using it: give --tls",
            );
            return Ok(Self { io: Box::new(tcp), caller: Err(refusal) });
        }
        let (io, principal) = tls.accept(tcp).await?;
        Ok(Self { io, caller: Ok(roles.caller(&principal)) })
    }
}
