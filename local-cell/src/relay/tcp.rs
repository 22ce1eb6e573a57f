//! Forwards a relay's TCP connections.
//!
//! A cut never loses bytes and never closes a socket, just as a real network partition does not.
//! Everything that one side could notice of the other is held back: bytes, the start of a
//! connection, a refusal, and the end of the stream.

use std::{io, net::SocketAddr, time::Duration};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
    task::JoinSet,
    time::sleep,
};

use super::{
    delayed::{self, Delayed},
    state::{OneWay, State},
};

const CHUNK_BYTES: usize = 16 * 1024;
/// The pause after `accept` has failed.
const ACCEPT_PAUSE: Duration = Duration::from_millis(20);

pub(super) async fn serve(listener: TcpListener, state: watch::Receiver<State>) {
    let mut connections = JoinSet::new();
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((caller, _)) => {
                    let State { target, generation, .. } = *state.borrow();
                    let connection = Connection { state: state.clone(), target, generation };
                    connections.spawn(connection.run(caller));
                }
                // Most likely no file descriptor is left, and trying again at once would spin.
                Err(_) => sleep(ACCEPT_PAUSE).await,
            },
            Some(_) = connections.join_next() => {}
        }
    }
}

/// One forwarded connection, with the target and the generation that stood when it was accepted.
struct Connection {
    state: watch::Receiver<State>,
    target: SocketAddr,
    generation: u64,
}

impl Connection {
    /// Forwards until both directions have ended, or the relay severs its connections.
    async fn run(self, mut caller: TcpStream) {
        let mut state = self.state.clone();
        let severed =
            async { state.wait_for(|now| now.generation != self.generation).await.is_ok() };
        tokio::select! {
            _ = severed => {}
            _ = self.forward(&mut caller) => {}
        }
    }

    async fn forward(&self, caller: &mut TcpStream) -> io::Result<()> {
        self.wait_until_open(OneWay::Up).await?;
        let Ok(mut target) = TcpStream::connect(self.target).await else {
            // The caller may learn of the refusal only when traffic from the target can reach it.
            return self.wait_until_open(OneWay::Down).await;
        };
        caller.set_nodelay(true)?;
        target.set_nodelay(true)?;
        let (from_caller, to_caller) = caller.split();
        let (from_target, to_target) = target.split();
        tokio::join!(
            self.copy(OneWay::Up, from_caller, to_target),
            self.copy(OneWay::Down, from_target, to_caller)
        );
        Ok(())
    }

    /// Waits until bytes may pass in one direction. Once this connection has been severed they
    /// never may, even if the relay was healed before this task noticed.
    async fn wait_until_open(&self, way: OneWay) -> io::Result<()> {
        let is_open = |now: &State| !now.faults(way).tcp_cut && now.generation == self.generation;
        self.state.clone().wait_for(is_open).await.map(drop).map_err(io::Error::other)
    }

    /// Copies one direction. The end of the stream is queued as an empty chunk, so that it is
    /// delayed and held back like any byte.
    async fn copy(&self, way: OneWay, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) {
        let (queue, mut queued) = delayed::queue();
        let read = async move {
            let mut buffer = vec![0; CHUNK_BYTES];
            loop {
                // A failed read counts as the end of the stream.
                let length = from.read(&mut buffer).await.unwrap_or(0);
                let delay = self.state.borrow().faults(way).delay;
                if queue.send(Delayed::new(&buffer[..length], delay)).await.is_err() || length == 0
                {
                    return;
                }
            }
        };
        let write = async move {
            while let Some(chunk) = queued.recv().await {
                let bytes = chunk.when_due().await;
                self.wait_until_open(way).await?;
                to.write_all(&bytes).await?;
            }
            to.shutdown().await
        };
        // A failed write needs no handling, since it also ends the stream in the other direction.
        let _: ((), io::Result<()>) = tokio::join!(read, write);
    }
}
