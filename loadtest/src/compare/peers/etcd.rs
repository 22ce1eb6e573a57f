//! etcd as a system to compare, with its default settings.

use std::{net::SocketAddr, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use prost::Message;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};
use tonic::{Request, Status, client::Grpc, codegen::http::uri::PathAndQuery, transport::Channel};
use tonic_prost::ProstCodec;

use super::{ATTEMPT_TIMEOUT, LEASE, daemons::Daemons, etcd_wire::*};
use crate::{
    campaign::SystemName,
    cell::free_addresses,
    compare::system::{Client, Consistency, Route, SERVERS, System},
};

const PROGRAM: &str = "/usr/bin/etcd";
/// A lease is renewed after a third of its time, as etcd's own client does.
const RENEWALS_PER_LEASE: u32 = 3;

pub struct Etcd {
    daemons: Daemons,
    /// The address at which each server listens for clients.
    addresses: Vec<SocketAddr>,
}

#[derive(Clone)]
pub struct Session {
    grpc: Grpc<Channel>,
    /// Only locks and quiet sessions need a lease, so it is taken on first use.
    lease: Option<Lease>,
}

#[derive(Clone)]
struct Lease {
    id: i64,
    /// The task that renews the lease. The task ends if the lease is lost.
    renewer: Arc<AbortOnDropHandle<()>>,
}

async fn status(address: SocketAddr) -> Result<StatusResponse> {
    Session::connect(address).await?.call("/etcdserverpb.Maintenance/Status", Empty {}).await
}

impl System for Etcd {
    const NAME: SystemName = SystemName::Etcd;
    const ATTEMPT_TIMEOUT: Option<Duration> = Some(ATTEMPT_TIMEOUT);
    type Client = Session;

    async fn start(data: &Path, logs: &Path) -> Result<Self> {
        let installed = Path::new(PROGRAM).exists();
        ensure!(installed, "there is no {PROGRAM}: install the package `etcd-server`");
        let mut addresses = free_addresses(2 * SERVERS)?;
        let peer_addresses = addresses.split_off(SERVERS);
        let members: Vec<_> =
            (0..SERVERS).map(|n| format!("s{n}=http://{}", peer_addresses[n])).collect();
        let command = |n: usize| {
            vec![
                PROGRAM.to_owned(),
                format!("--name=s{n}"),
                format!("--data-dir={}/server-{n}", data.display()),
                format!("--listen-client-urls=http://{}", addresses[n]),
                format!("--advertise-client-urls=http://{}", addresses[n]),
                format!("--listen-peer-urls=http://{}", peer_addresses[n]),
                format!("--initial-advertise-peer-urls=http://{}", peer_addresses[n]),
                format!("--initial-cluster={}", members.join(",")),
                "--logger=zap".to_owned(),
                "--log-level=error".to_owned(),
            ]
        };
        let daemons = Daemons::new((0..SERVERS).map(command).collect(), logs);
        let mut system = Self { daemons, addresses };
        system.ensure_running().await?;
        Ok(system)
    }

    async fn version(&self) -> Result<String> {
        Ok(status(self.addresses[0]).await?.version)
    }

    fn pids(&self) -> Vec<u32> {
        self.daemons.pids()
    }

    fn crashes(&mut self) -> Result<usize> {
        self.daemons.crashes()
    }

    async fn leader(&self, _key: &str) -> Result<usize> {
        for (server, &address) in self.addresses.iter().enumerate() {
            let StatusResponse { header, leader, .. } = status(address).await?;
            if header.is_some_and(|header| header.member_id == leader) {
                return Ok(server);
            }
        }
        bail!("it has no leader")
    }

    async fn connect(&self, _route: Route, server: usize) -> Result<Session> {
        Session::connect(self.addresses[server]).await
    }

    async fn kill(&mut self, server: usize) -> Result<()> {
        self.daemons.kill(server).await
    }

    async fn ensure_running(&mut self) -> Result<()> {
        let serves = async |n| status(self.addresses[n]).await.is_ok_and(|it| it.leader != 0);
        self.daemons.ensure_running(serves).await
    }

    async fn stop(self) -> Result<()> {
        self.daemons.stop().await
    }
}

impl Session {
    async fn connect(address: SocketAddr) -> Result<Self> {
        let channel = Channel::from_shared(format!("http://{address}"))?.connect().await?;
        Ok(Self { grpc: Grpc::new(channel), lease: None })
    }

    async fn call<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<A> {
        let mut grpc = self.grpc.clone();
        let path = PathAndQuery::from_static(method);
        grpc.ready().await?;
        Ok(grpc.unary(Request::new(request), path, ProstCodec::default()).await?.into_inner())
    }

    /// Makes a streaming call. Dropping the returned answers also ends the stream of requests,
    /// which would otherwise keep the connection open.
    async fn stream<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        requests: impl Stream<Item: Message + 'static> + Send + 'static,
    ) -> Result<BoxStream<'static, Result<A, Status>>> {
        let mut grpc = self.grpc.clone();
        let path = PathAndQuery::from_static(method);
        grpc.ready().await?;
        let dropped = CancellationToken::new();
        let requests = Request::new(requests.take_until(dropped.clone().cancelled_owned()));
        let guard = dropped.drop_guard();
        let answers = grpc.streaming(requests, path, ProstCodec::default()).await?.into_inner();
        // The closure only mentions the guard, so that the stream of answers owns it.
        Ok(answers.inspect(move |_| _ = guard.token()).boxed())
    }

    /// Returns the id of the session's lease, after taking the lease if the session has none.
    async fn lease(&mut self) -> Result<i64> {
        if let Some(Lease { id, .. }) = self.lease {
            return Ok(id);
        }
        let request = LeaseGrantRequest { ttl: LEASE.as_secs() as i64 };
        let LeaseResponse { id, .. } = self.call("/etcdserverpb.Lease/LeaseGrant", request).await?;
        let renewals = stream::unfold(Duration::ZERO, move |pause| async move {
            tokio::time::sleep(pause).await;
            Some((LeaseId { id }, LEASE / RENEWALS_PER_LEASE))
        });
        let mut answers =
            self.stream("/etcdserverpb.Lease/LeaseKeepAlive", renewals.boxed()).await?;
        let renewer = tokio::spawn(async move {
            while let Some(Ok(LeaseResponse { ttl: 1.., .. })) = answers.next().await {}
        });
        self.lease = Some(Lease { id, renewer: Arc::new(AbortOnDropHandle::new(renewer)) });
        Ok(id)
    }
}

impl Client for Session {
    async fn create(&self, key: &str, value: &[u8]) -> Result<()> {
        self.write(key, value).await
    }

    async fn write(&self, key: &str, value: &[u8]) -> Result<()> {
        let request = PutRequest { key: key.into(), value: value.into() };
        self.call("/etcdserverpb.KV/Put", request).await.map(|Empty {}| ())
    }

    async fn read(&self, key: &str, consistency: Consistency) -> Result<usize> {
        let serializable = consistency == Consistency::StaleAllowed;
        let request = RangeRequest { key: key.into(), serializable };
        let RangeResponse { kvs } = self.call("/etcdserverpb.KV/Range", request).await?;
        Ok(kvs.first().context("no such key")?.value.len())
    }

    async fn lock_cycle(&mut self, key: &str, while_held: impl FnOnce() + Send) -> Result<()> {
        let request = LockRequest { name: key.into(), lease: self.lease().await? };
        let LockResponse { key } = self.call("/v3lockpb.Lock/Lock", request).await?;
        while_held();
        self.call("/v3lockpb.Lock/Unlock", Key { key }).await.map(|Empty {}| ())
    }

    async fn watch(&self, key: &str) -> Result<BoxStream<'static, Result<()>>> {
        let request = WatchRequest { create_request: Some(Key { key: key.into() }) };
        let requests = stream::iter([request]).chain(stream::pending());
        let mut answers =
            self.stream::<WatchResponse>("/etcdserverpb.Watch/Watch", requests).await?;
        let first = answers.next().await.transpose()?;
        ensure!(first.is_some_and(|first| first.created), "no watch was made");
        let change = |answer: Result<WatchResponse, _>| {
            ensure!(answer?.events.len() == 1, "a watcher heard something other than one change");
            Ok(())
        };
        Ok(answers.map(change).boxed())
    }

    async fn hold_open(&mut self, key: &str) -> Result<()> {
        self.lease().await?;
        self.read(key, Consistency::StaleAllowed).await.map(drop)
    }

    fn is_session_alive(&self) -> bool {
        self.lease.as_ref().is_some_and(|lease| !lease.renewer.is_finished())
    }

    async fn close(self) {
        if let Some(Lease { id, .. }) = self.lease {
            let _ = self.call::<Empty>("/etcdserverpb.Lease/LeaseRevoke", LeaseId { id }).await;
        }
    }
}
