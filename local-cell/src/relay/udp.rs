//! Forwards a relay's UDP datagrams.
//!
//! The datagrams from one caller to one target form a *flow*. Each flow has a socket of its own
//! towards the target, so that the relay can tell which caller a reply is for.

use std::{
    collections::HashMap,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::UdpSocket,
    sync::{mpsc, watch},
    task::JoinSet,
    time::timeout,
};

use super::{
    delayed::{self, Delayed},
    state::State,
};

/// Longer datagrams are cut short. Rimlock's are far smaller.
const MAX_DATAGRAM_BYTES: usize = 2048;
/// While this many flows exist, datagrams that would start another are dropped.
const MAX_FLOWS: usize = 4096;
/// A flow ends when its caller has been silent for this long, plus the delay of replies.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Flow {
    caller: SocketAddr,
    target: SocketAddr,
}

/// Receives callers' datagrams on `relay_socket`, and queues each for its flow's task.
pub(super) async fn serve(relay_socket: Arc<UdpSocket>, state: watch::Receiver<State>) {
    let mut queues = HashMap::<Flow, mpsc::Sender<Delayed>>::new();
    let mut tasks = JoinSet::new();
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    loop {
        let (length, caller) = tokio::select! {
            received = relay_socket.recv_from(&mut buffer) => match received {
                Ok(received) => received,
                Err(_) => continue,
            },
            Some(_) = tasks.join_next() => {
                queues.retain(|_, queue| !queue.is_closed());
                continue;
            }
        };
        let State { target, up, .. } = *state.borrow();
        let flow = Flow { caller, target };
        let is_full = queues.len() >= MAX_FLOWS && !queues.contains_key(&flow);
        if up.udp_cut || is_full {
            continue;
        }
        let queue = queues.entry(flow).or_insert_with(|| {
            let (queue, queued) = delayed::queue();
            tasks.spawn(forward(flow, relay_socket.clone(), queued, state.clone()));
            queue
        });
        let _ = queue.try_send(Delayed::new(&buffer[..length], up.delay));
    }
}

/// Forwards one flow's datagrams and their replies, until its caller falls silent.
async fn forward(
    flow: Flow,
    relay_socket: Arc<UdpSocket>,
    mut requests: mpsc::Receiver<Delayed>,
    state: watch::Receiver<State>,
) -> io::Result<()> {
    let target_socket = match flow.target {
        SocketAddr::V4(_) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?,
        SocketAddr::V6(_) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).await?,
    };
    target_socket.connect(flow.target).await?;
    let (reply_queue, mut replies) = delayed::queue();
    let send_requests = async {
        loop {
            let idle_timeout = IDLE_TIMEOUT + state.borrow().down.delay;
            let Ok(Some(request)) = timeout(idle_timeout, requests.recv()).await else { return };
            let _ = target_socket.send(&request.when_due().await).await;
        }
    };
    let receive_replies = async {
        let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
        loop {
            // An error only reports that an earlier datagram found nobody listening.
            let Ok(length) = target_socket.recv(&mut buffer).await else { continue };
            let faults = state.borrow().down;
            if !faults.udp_cut {
                let _ = reply_queue.try_send(Delayed::new(&buffer[..length], faults.delay));
            }
        }
    };
    let send_replies = async {
        while let Some(reply) = replies.recv().await {
            let _ = relay_socket.send_to(&reply.when_due().await, flow.caller).await;
        }
    };
    tokio::select! {
        () = send_requests => {}
        () = receive_replies => {}
        () = send_replies => {}
    }
    Ok(())
}
