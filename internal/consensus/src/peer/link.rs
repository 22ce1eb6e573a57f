//! The link to each other server: one long-lived stream of calls, which all partitions share.
//!
//! The first call on a link dials the server. Calls are numbered, and their replies come in any
//! order. When the stream breaks or falls silent, all waiting calls fail, and a later call dials
//! again. tonic sends the messages that are ready together, so one tick's heartbeats share a
//! packet.
//!
//! The cell's map travels with the calls. A call carries this server's map unless the stream has
//! already done so, and a reply carries the other server's map if that one is newer.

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

use super::maps::{IncomingMaps, MapSaved};
use crate::{
    lifecycle::Lifecycle,
    pb::{self, call::Request, raft_client::RaftClient, reply::Answer},
    store::MapStore,
    wire::Wire,
};

/// A call fails at once if this many are already waiting to be sent on its link.
const QUEUE_CALLS: usize = 1024;
/// A stream whose calls go unanswered for this long is dropped, and the server is dialled afresh.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);
/// After this much silence, a ping tells a server that waits for its disk from one that is gone.
const PROBE_AFTER: Duration = Duration::from_secs(1);
/// The limit for a call that hangs while others on its stream are answered. It is long because a
/// vote may have to wait for many syncs.
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// For this long after a stream has ended, calls fail without dialling.
const REDIAL_PAUSE: Duration = Duration::from_millis(40);

/// The links to all other servers.
pub(crate) struct PeerLinks {
    maps: Arc<MapStore>,
    lifecycle: Arc<Lifecycle>,
    dialer: Dialer,
    links: Mutex<HashMap<ServerId, Arc<PeerLink>>>,
}

impl PeerLinks {
    pub fn new(maps: Arc<MapStore>, lifecycle: Arc<Lifecycle>, dialer: Dialer) -> Self {
        Self { maps, lifecycle, dialer, links: Mutex::default() }
    }

    /// Closes the links to the servers that have left the map.
    pub fn prune(&self) {
        for (_, link) in self.links.lock().extract_if(|_, link| link.address().is_err()) {
            link.state.lock().stream = None;
        }
    }

    /// Returns the link to `server`, which does not dial until it is first used.
    pub fn to(&self, server: ServerId) -> Arc<PeerLink> {
        let link = || PeerLink {
            server,
            maps: self.maps.clone(),
            lifecycle: self.lifecycle.clone(),
            dialer: self.dialer.clone(),
            state: Mutex::default(),
        };
        self.links.lock().entry(server).or_insert_with(|| Arc::new(link())).clone()
    }
}

pub(crate) struct PeerLink {
    /// The server at the other end.
    server: ServerId,
    pub(super) maps: Arc<MapStore>,
    lifecycle: Arc<Lifecycle>,
    pub(super) dialer: Dialer,
    state: Mutex<LinkState>,
}

#[derive(Default)]
struct LinkState {
    /// The queue of the present stream, if there is a stream.
    stream: Option<mpsc::Sender<pb::Call>>,
    /// The version of the newest map that the present stream has carried. Versions count from 1.
    sent_map_version: u64,
    last_call_number: u64,
    /// The callers that wait for a reply, by the numbers of their calls.
    waiting: HashMap<u64, oneshot::Sender<Reply>>,
    /// Since when calls have been waiting with no reply of any kind.
    unanswered_since: Option<Instant>,
    /// How the last stream ended. This is cleared when the server answers again.
    last_failure: Option<StreamFailure>,
}

struct StreamFailure {
    at: Instant,
    why: String,
}

struct Reply {
    answer: Answer,
    /// The saving of the newest map that the stream's replies have brought so far.
    map_saved: MapSaved,
}

/// Whether a call and its answer count only once both servers have the newer of their maps on disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MapRule {
    /// Both wait for the newer map to be saved, so that a master knows what its majority knows.
    MustAgree,
    /// Both count at once. This rule is for heartbeats and pings, which must wait for no disk.
    MayDiffer,
}

/// Removes a call from the waiting ones when its caller has gone.
struct WaitingCall<'a> {
    link: &'a PeerLink,
    number: u64,
}

impl Drop for WaitingCall<'_> {
    fn drop(&mut self) {
        self.link.state.lock().waiting.remove(&self.number);
    }
}

impl PeerLink {
    /// Names the other server's replica of `partition`, so that no other replica takes the message.
    pub(super) fn target(&self, partition: PartitionId) -> pb::Target {
        pb::Target {
            cell: self.maps.newest().cell().0,
            server: self.server.0,
            partition: partition.0,
        }
    }

    pub(super) fn address(&self) -> Result<Endpoint, Failure> {
        let unknown = || Failure::unavailable(format!("the map has no server {}", self.server));
        self.maps.newest().address(self.server).cloned().ok_or_else(unknown)
    }

    pub async fn ping(self: &Arc<Self>) -> Option<pb::PingReply> {
        let ping = Request::Ping(pb::PingRequest {});
        // The receiver of a ping ignores the partition.
        match self.call(PartitionId(0), ping, MapRule::MayDiffer).await {
            Ok(Answer::Ping(reply)) => Some(reply),
            _ => None,
        }
    }

    /// Makes one call. The error says why no answer came, or why the other server refused.
    pub(super) async fn call(
        self: &Arc<Self>,
        partition: PartitionId,
        request: Request,
        map_rule: MapRule,
    ) -> Result<Answer, String> {
        let (number, reply) = self.send(partition, request, map_rule)?;
        let _waiting = WaitingCall { link: self, number };
        let reply = timeout(CALL_TIMEOUT, reply).await.map_err(|_| "no answer")?;
        let Reply { answer, map_saved } = reply.map_err(|_| "the connection was lost")?;
        if map_rule == MapRule::MustAgree {
            map_saved.await.map_err(|failure| failure.message)?;
        }
        match answer {
            Answer::Refusal(why) => Err(why),
            answer => Ok(answer),
        }
    }

    /// Queues a call, on a new stream if there is none. Returns the call's number and its reply.
    fn send(
        self: &Arc<Self>,
        partition: PartitionId,
        request: Request,
        map_rule: MapRule,
    ) -> Result<(u64, oneshot::Receiver<Reply>), String> {
        let state = &mut *self.state.lock();
        if let Some(failure) = &state.last_failure
            && failure.at.elapsed() < REDIAL_PAUSE
        {
            return Err(failure.why.clone());
        }
        let stream = state.stream.get_or_insert_with(|| {
            let (stream, calls) = mpsc::channel(QUEUE_CALLS);
            self.lifecycle.spawn(self.clone().run_stream(calls));
            state.sent_map_version = 0;
            stream
        });
        state.last_call_number += 1;
        let number = state.last_call_number;
        let map = self.maps.newest();
        let is_map_unsent = map.version() > state.sent_map_version;
        let call = pb::Call {
            number,
            target: Some(self.target(partition)),
            request: Some(request),
            map_version: map.version(),
            map: if is_map_unsent { map.to_bytes() } else { Default::default() },
            any_map: map_rule == MapRule::MayDiffer,
        };
        stream.try_send(call).map_err(|error| error.to_string())?;
        state.sent_map_version = map.version();
        let (sender, reply) = oneshot::channel();
        state.waiting.insert(number, sender);
        state.unanswered_since.get_or_insert_with(Instant::now);
        Ok((number, reply))
    }

    /// Runs one stream until it breaks or falls silent, and then fails the calls that still wait.
    async fn run_stream(self: Arc<Self>, calls: mpsc::Receiver<pb::Call>) {
        let failure = tokio::select! {
            Err(failure) = self.exchange(calls) => failure,
            () = self.wait_for_silence() => Failure::unavailable("it does not answer"),
        };
        let previous = {
            let mut state = self.state.lock();
            state.stream = None;
            state.unanswered_since = None;
            state.waiting.clear();
            let latest = StreamFailure { at: Instant::now(), why: failure.message.clone() };
            state.last_failure.replace(latest)
        };
        let Ok(address) = self.address() else { return };
        if failure.code() == Code::NotJoined {
            // The other server is in the map but still blank, so it is given the map. It has just
            // been added, or an `init` was cut short before reaching it.
            let map = Some(self.maps.newest().to_wire());
            let request = EnlistRequest { map, server: self.server.0, ..Default::default() };
            let mut client = AdminClient::new(self.dialer.channel(&address));
            timeout(SILENCE_TIMEOUT, client.enlist(request)).await.ok();
        } else if previous.is_none_or(|previous| previous.why != failure.message) {
            tracing::warn!("cannot reach the server at {address}: {failure}");
        }
    }

    /// Dials the server, sends `calls` and gives each reply to its caller. It only ends by failing.
    async fn exchange(&self, mut calls: mpsc::Receiver<pb::Call>) -> Result<(), Failure> {
        let address = self.address()?;
        let calls = stream::poll_fn(move |context| calls.poll_recv(context));
        let mut replies =
            RaftClient::new(self.dialer.channel(&address)).exchange(calls).await?.into_inner();
        let mut incoming_maps = IncomingMaps::new();
        while let Some(reply) = replies.message().await? {
            let map_saved = incoming_maps.take(reply.map, &self.maps, &self.lifecycle)?;
            let mut state = self.state.lock();
            if state.last_failure.take().is_some() {
                tracing::info!("reached the server at {address}");
            }
            if let Some(caller) = state.waiting.remove(&reply.number)
                && let Some(answer) = reply.answer
            {
                caller.send(Reply { answer, map_saved }).ok();
            }
            state.unanswered_since = (!state.waiting.is_empty()).then(Instant::now);
        }
        Err(Failure::unavailable("it has stopped"))
    }

    /// Ends once the server has answered nothing for too long, not even a ping.
    async fn wait_for_silence(self: &Arc<Self>) {
        loop {
            let since = self.state.lock().unanswered_since;
            let silence = since.map(|since| since.elapsed()).unwrap_or_default();
            if let Some(left) = PROBE_AFTER.checked_sub(silence) {
                sleep(left).await;
                continue;
            }
            let deadline = Instant::now() + (SILENCE_TIMEOUT - PROBE_AFTER);
            if !matches!(timeout_at(deadline, self.ping()).await, Ok(Some(_))) {
                // A failed ping proves nothing by itself. It may have found the queue full, or
                // have been overtaken by other answers.
                sleep_until(deadline).await;
                if self.state.lock().unanswered_since == since {
                    return;
                }
            }
        }
    }
}
