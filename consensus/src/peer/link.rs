//! One long-lived stream to each other server, shared by all partitions.
//!
//! tonic sends the messages that are ready together, so the heartbeats of one tick share a packet.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::stream;
use parking_lot::Mutex;
use rimlock_proto::{
    Code, Endpoint, Failure, PartitionId, ServerId,
    net::Dialer,
    v1::{EnlistRequest, admin_client::AdminClient},
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, sleep, timeout},
};

use crate::{
    atlas::Atlas,
    life::Life,
    pb::{self, call::Request, raft_client::RaftClient, reply::Answer},
    wire::Wire,
};

const QUEUE_CALLS: usize = 1024;
/// A stream whose calls go unanswered for this long is dropped, and the server dialled afresh.
const SILENCE: Duration = Duration::from_secs(3);
/// Ends a call that hangs while others on its stream are answered.
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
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
    waiting: HashMap<u64, oneshot::Sender<Answer>>,
    unanswered_since: Option<Instant>,
    /// When and why the last stream ended, until the server answers again.
    trouble: Option<(Instant, String)>,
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

    pub async fn call(
        self: &Arc<Self>,
        partition: PartitionId,
        request: Request,
    ) -> Result<Answer, String> {
        let (number, answer) = self.send(partition, request)?;
        let _waiting = Waiting(self, number);
        match timeout(CALL_TIMEOUT, answer).await {
            Ok(Ok(Answer::Refusal(why))) => Err(why),
            Ok(Ok(answer)) => Ok(answer),
            Ok(Err(_)) => Err("the connection was lost".into()),
            Err(_) => Err("no answer".into()),
        }
    }

    fn send(
        self: &Arc<Self>,
        partition: PartitionId,
        request: Request,
    ) -> Result<(u64, oneshot::Receiver<Answer>), String> {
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
        while let Some(reply) = replies.message().await? {
            // Before the answer counts, so that a master knows what its majority knows.
            self.atlas.hear(&reply.map).await?;
            let mut state = self.state.lock();
            state.unanswered_since = None;
            if state.trouble.take().is_some() {
                tracing::info!("reached the server at {address}");
            }
            if let (Some(caller), Some(answer)) =
                (state.waiting.remove(&reply.number), reply.answer)
            {
                caller.send(answer).ok();
            }
        }
        Err(Failure::unavailable("it has stopped"))
    }

    async fn fall_silent(&self) {
        loop {
            let silence = self.state.lock().unanswered_since.map(|since| since.elapsed());
            match SILENCE.checked_sub(silence.unwrap_or_default()) {
                Some(left) => sleep(left).await,
                None => return,
            }
        }
    }
}
