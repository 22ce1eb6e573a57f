//! One accepted connection, and who is at the other end.

use std::{hash::BuildHasher, io, sync::Arc, time::Duration};

use rimlock_proto::{Code, Failure};
use rimlock_transport::{net::Io, tls::Tls};
use tokio::{
    net::TcpStream,
    time::{Instant, sleep, timeout_at},
};

use crate::{Admission, Caller, Rank, Roles, port::Occupant};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// A TLS handshake takes about as much CPU as this many small calls.
const HANDSHAKE_CALLS: u64 = 32;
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
    pub async fn open(
        tcp: TcpStream,
        security: Option<&Security>,
        occupant: &Occupant,
        admission: &Admission,
    ) -> io::Result<Self> {
        let Some(security) = security else {
            return Ok(Self { io: Box::new(tcp), caller: Ok(Caller::default()) });
        };
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        timeout_at(deadline, Self::handshake(tcp, security, occupant, admission, deadline)).await?
    }

    async fn handshake(
        tcp: TcpStream,
        Security { tls, roles }: &Security,
        occupant: &Occupant,
        admission: &Admission,
        deadline: Instant,
    ) -> io::Result<Self> {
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
        // The handshakes of one address are one flow, so that they cannot crowd out a peer's.
        let flow = foldhash::fast::FixedState::default().hash_one(occupant.address);
        while let Err(refusal) = admission.turn(Rank::Moves, flow, HANDSHAKE_CALLS).await {
            let pause = refusal.retry_after().filter(|&pause| Instant::now() + pause < deadline);
            sleep(pause.ok_or_else(|| io::Error::other(refusal.message))?).await;
        }
        occupant.note_served();
        // The handshake's state is large, and a connection that is still waiting does without it.
        let (io, principal) = Box::pin(tls.accept(tcp)).await?;
        Ok(Self { io, caller: Ok(roles.caller(&principal)) })
    }
}
