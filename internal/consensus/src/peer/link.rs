//! One long-lived stream to each other server, shared by all partitions.
//!
//! tonic sends the messages that are ready together, so the heartbeats of one tick share a packet.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::stream;
use parking_lot::Mutex;
use rimlock_proto::{
    Code, Endpoint, Failure, PartitionId, ServerId,
    v1::{EnlistRequest, admin_client::AdminClient},
};
use rimlock_transport::net::Dialer;
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, sleep_until, timeout, timeout_at},
};

use super::maps::{IncomingMaps, Saved};
use crate::{
    atlas::Atlas,
    life::Life,
    pb::{self, call::Request, raft_client::RaftClient, reply::Answer},
    wire::Wire,
};

const QUEUE_CALLS: usize = 1024;
/// A stream whose calls go unanswered for this long is dropped, and the server dialled afresh.
const SILENCE: Duration = Duration::from_secs(3);
/// After this much silence a ping tells a server that waits for its disk from one that is gone.
const PROBE_AFTER: Duration = Duration::from_secs(1);
/// Ends a call that hangs while others on its stream are answered. A vote may wait for many syncs.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const REDIAL_PAUSE: Duration = Duration::from_millis(40);

/// The links to all other servers.
pub(crate) struct Links {
    atlas: Arc<Atlas>,
    life: Arc<Life>,
    dialer: Dialer,
    links: Mutex<HashMap<ServerId, Arc<Link>>>,
}

impl Links {
    pub fn new(atlas: Arc<Atlas>, life: Arc<Life>, dialer: Dialer) -> Self {
        Self { atlas, life, dialer, links: Mutex::default() }
    }

    /// Hangs up on the servers that have left the map.
    pub fn prune(&self) {
        for (_, link) in self.links.lock().extract_if(|_, link| link.address().is_err()) {
            link.state.lock().stream = None;
        }
    }

    pub fn to(&self, server: ServerId) -> Arc<Link> {
        let link = || Link {
            server,
            atlas: self.atlas.clone(),
            life: self.life.clone(),
            dialer: self.dialer.clone(),
            state: Mutex::default(),
        };
        self.links.lock().entry(server).or_insert_with(|| Arc::new(link())).clone()
    }
}

pub(crate) struct Link {
    server: ServerId,
    pub atlas: Arc<Atlas>,
    life: Arc<Life>,
    pub dialer: Dialer,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    stream: Option<mpsc::Sender<pb::Call>>,
    /// The version of the newest map that the stream has carried.
    told: u64,
    last_number: u64,
    waiting: HashMap<u64, oneshot::Sender<Reply>>,
    unanswered_since: Option<Instant>,
    /// When and why the last stream ended, until the server answers again.
    trouble: Option<(Instant, String)>,
}

struct Reply {
    answer: Answer,
    map_saved: Saved,
}

/// Whether a call and its answer count only once both servers have the newer one's map on disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Maps {
    /// They do, so that a master knows what its majority knows.
    MustAgree,
    /// They count at once. This is for heartbeats and pings, which must wait for no disk.
    MayDiffer,
}

/// Forgets a call whose caller has gone.
struct Waiting<'a>(&'a Link, u64);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.state.lock().waiting.remove(&self.1);
    }
}

impl Link {
    pub fn target(&self, partition: PartitionId) -> pb::Target {
        pb::Target {
            cell: self.atlas.map().cell().0,
            server: self.server.0,
            partition: partition.0,
        }
    }

    pub fn address(&self) -> Result<Endpoint, Failure> {
        let unknown = || Failure::unavailable(format!("the map has no server {}", self.server));
        self.atlas.map().address(self.server).cloned().ok_or_else(unknown)
    }

    pub async fn ping(self: &Arc<Self>) -> Option<pb::PingReply> {
        let ping = Request::Ping(pb::PingRequest {});
        match self.call(PartitionId(0), ping, Maps::MayDiffer).await {
            Ok(Answer::Ping(reply)) => Some(reply),
            _ => None,
        }
    }

    pub(super) async fn call(
        self: &Arc<Self>,
        partition: PartitionId,
        request: Request,
        maps: Maps,
    ) -> Result<Answer, String> {
        let (number, reply) = self.send(partition, request, maps)?;
        let _waiting = Waiting(self, number);
        let reply = timeout(CALL_TIMEOUT, reply).await.map_err(|_| "no answer")?;
        let Reply { answer, map_saved } = reply.map_err(|_| "the connection was lost")?;
        if maps == Maps::MustAgree {
            map_saved.await.map_err(|failure| failure.message)?;
        }
        match answer {
            Answer::Refusal(why) => Err(why),
            answer => Ok(answer),
        }
    }

    fn send(
        self: &Arc<Self>,
        partition: PartitionId,
        request: Request,
        maps: Maps,
    ) -> Result<(u64, oneshot::Receiver<Reply>), String> {
        let state = &mut *self.state.lock();
        if let Some((since, why)) = &state.trouble
            && since.elapsed() < REDIAL_PAUSE
        {
            return Err(why.clone());
        }
        let stream = state.stream.get_or_insert_with(|| {
            let (stream, calls) = mpsc::channel(QUEUE_CALLS);
            self.life.spawn(self.clone().run(calls));
            state.told = 0;
            stream
        });
        state.last_number += 1;
        let number = state.last_number;
        let map = self.atlas.map();
        let call = pb::Call {
            number,
            target: Some(self.target(partition)),
            request: Some(request),
            map_version: map.version(),
            map: if map.version() > state.told { map.to_bytes() } else { Default::default() },
            any_map: maps == Maps::MayDiffer,
        };
        stream.try_send(call).map_err(|error| error.to_string())?;
        state.told = map.version();
        let (sender, answer) = oneshot::channel();
        state.waiting.insert(number, sender);
        state.unanswered_since.get_or_insert_with(Instant::now);
        Ok((number, answer))
    }

    async fn run(self: Arc<Self>, calls: mpsc::Receiver<pb::Call>) {
        let failure = tokio::select! {
            Err(failure) = self.exchange(calls) => failure,
            () = self.fall_silent() => Failure::unavailable("it does not answer"),
        };
        let known = {
            let mut state = self.state.lock();
            state.stream = None;
            state.unanswered_since = None;
            state.waiting.clear();
            state.trouble.replace((Instant::now(), failure.message.clone()))
        };
        let Ok(address) = self.address() else { return };
        if failure.code() == Code::NotJoined {
            // It has just been added, or an `init` was cut short before it reached that server.
            let map = Some(self.atlas.map().to_wire());
            let request = EnlistRequest { map, server: self.server.0, ..Default::default() };
            timeout(SILENCE, AdminClient::new(self.dialer.channel(&address)).enlist(request))
                .await
                .ok();
        } else if known.is_none_or(|(_, why)| why != failure.message) {
            tracing::warn!("cannot reach the server at {address}: {failure}");
        }
    }

    async fn exchange(&self, mut calls: mpsc::Receiver<pb::Call>) -> Result<(), Failure> {
        let address = self.address()?;
        let calls = stream::poll_fn(move |context| calls.poll_recv(context));
        let mut replies =
            RaftClient::new(self.dialer.channel(&address)).exchange(calls).await?.into_inner();
        let mut maps = IncomingMaps::new();
        while let Some(reply) = replies.message().await? {
            let map_saved = maps.take(reply.map, &self.atlas, &self.life)?;
            let mut state = self.state.lock();
            if state.trouble.take().is_some() {
                tracing::info!("reached the server at {address}");
            }
            if let (Some(caller), Some(answer)) =
                (state.waiting.remove(&reply.number), reply.answer)
            {
                caller.send(Reply { answer, map_saved }).ok();
            }
            state.unanswered_since = (!state.waiting.is_empty()).then(Instant::now);
        }
        Err(Failure::unavailable("it has stopped"))
    }

    /// Ends once the server has answered nothing for too long, not even a ping.
    async fn fall_silent(self: &Arc<Self>) {
        loop {
            let since = self.state.lock().unanswered_since;
            let silence = since.map(|since| since.elapsed()).unwrap_or_default();
            if let Some(left) = PROBE_AFTER.checked_sub(silence) {
                sleep(left).await;
                continue;
            }
            let deadline = Instant::now() + (SILENCE - PROBE_AFTER);
            if !matches!(timeout_at(deadline, self.ping()).await, Ok(Some(_))) {
                // The ping may have found the queue full, or have been overtaken by other answers.
                sleep_until(deadline).await;
                if self.state.lock().unanswered_since == since {
                    return;
                }
            }
        }
    }
}
