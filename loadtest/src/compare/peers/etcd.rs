//! etcd, with its defaults.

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

use super::{ATTEMPT, LEASE, daemons::Daemons, etcd_wire::*};
use crate::{
    cell::free_addresses,
    compare::{
        Name,
        system::{Client, Route, SERVERS, System},
    },
};

const PROGRAM: &str = "/usr/bin/etcd";

pub struct Etcd {
    daemons: Daemons,
    addresses: Vec<SocketAddr>,
}

#[derive(Clone)]
pub struct Session {
    grpc: Grpc<Channel>,
    /// Only locks and quiet sessions need one. The task renews it, and ends if it is lost.
    lease: Option<(i64, Arc<AbortOnDropHandle<()>>)>,
}

async fn status(address: SocketAddr) -> Result<StatusResponse> {
    Session::connect(address).await?.call("/etcdserverpb.Maintenance/Status", Empty {}).await
}

impl System for Etcd {
    const NAME: Name = Name::Etcd;
    const ATTEMPT: Option<Duration> = Some(ATTEMPT);
    type Client = Session;

    async fn start(data: &Path, logs: &Path) -> Result<Self> {
        let installed = Path::new(PROGRAM).exists();
        ensure!(installed, "there is no {PROGRAM}: install the package `etcd-server`");
        let mut addresses = free_addresses(2 * SERVERS)?;
        let between = addresses.split_off(SERVERS);
        let members: Vec<_> = (0..SERVERS).map(|n| format!("s{n}=http://{}", between[n])).collect();
        let command = |n: usize| {
            vec![
                PROGRAM.to_owned(),
                format!("--name=s{n}"),
                format!("--data-dir={}/server-{n}", data.display()),
                format!("--listen-client-urls=http://{}", addresses[n]),
                format!("--advertise-client-urls=http://{}", addresses[n]),
                format!("--listen-peer-urls=http://{}", between[n]),
                format!("--initial-advertise-peer-urls=http://{}", between[n]),
                format!("--initial-cluster={}", members.join(",")),
                "--logger=zap".to_owned(),
                "--log-level=error".to_owned(),
            ]
        };
        let daemons = Daemons::new((0..SERVERS).map(command).collect(), logs);
        let mut system = Self { daemons, addresses };
        system.revive().await?;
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

    async fn revive(&mut self) -> Result<()> {
        let serves = async |n| status(self.addresses[n]).await.is_ok_and(|it| it.leader != 0);
        self.daemons.revive(serves).await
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
        let (mut grpc, path) = (self.grpc.clone(), PathAndQuery::from_static(method));
        grpc.ready().await?;
        Ok(grpc.unary(Request::new(request), path, ProstCodec::default()).await?.into_inner())
    }

    /// Dropping the answers ends the requests, which would otherwise keep the connection open.
    async fn stream<A: Message + Default + 'static>(
        &self,
        method: &'static str,
        requests: impl Stream<Item: Message + 'static> + Send + 'static,
    ) -> Result<BoxStream<'static, Result<A, Status>>> {
        let (mut grpc, path) = (self.grpc.clone(), PathAndQuery::from_static(method));
        grpc.ready().await?;
        let over = CancellationToken::new();
        let requests = Request::new(requests.take_until(over.clone().cancelled_owned()));
        let guard = over.drop_guard();
        let answers = grpc.streaming(requests, path, ProstCodec::default()).await?.into_inner();
        Ok(answers.inspect(move |_| _ = guard.token()).boxed())
    }

    /// It is renewed after a third of its time, as etcd's own client does.
    async fn lease(&mut self) -> Result<i64> {
        if let Some((id, _)) = self.lease {
            return Ok(id);
        }
        let request = LeaseGrantRequest { ttl: LEASE.as_secs() as i64 };
        let LeaseResponse { id, .. } = self.call("/etcdserverpb.Lease/LeaseGrant", request).await?;
        let renewals = stream::unfold(Duration::ZERO, move |pause| async move {
            tokio::time::sleep(pause).await;
            Some((LeaseId { id }, LEASE / 3))
        });
        let mut answers =
            self.stream("/etcdserverpb.Lease/LeaseKeepAlive", renewals.boxed()).await?;
        let renew = tokio::spawn(async move {
            while let Some(Ok(LeaseResponse { ttl: 1.., .. })) = answers.next().await {}
        });
        self.lease = Some((id, Arc::new(AbortOnDropHandle::new(renew))));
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

    async fn read(&self, key: &str, stale: bool) -> Result<usize> {
        let request = RangeRequest { key: key.into(), serializable: stale };
        let RangeResponse { kvs } = self.call("/etcdserverpb.KV/Range", request).await?;
        Ok(kvs.first().context("no such key")?.value.len())
    }

    async fn lock_cycle(&mut self, key: &str, holding: impl FnOnce() + Send) -> Result<()> {
        let request = LockRequest { name: key.into(), lease: self.lease().await? };
        let LockResponse { key } = self.call("/v3lockpb.Lock/Lock", request).await?;
        holding();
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

    async fn stay(&mut self, key: &str) -> Result<()> {
        self.lease().await?;
        self.read(key, true).await.map(drop)
    }

    fn has_stayed(&self) -> bool {
        self.lease.as_ref().is_some_and(|(_, renew)| !renew.is_finished())
    }

    async fn close(self) {
        if let Some((id, _)) = self.lease {
            let _ = self.call::<Empty>("/etcdserverpb.Lease/LeaseRevoke", LeaseId { id }).await;
        }
    }
}
