//! Tests of asking for the status through a stand-in that serves only `Rimlock.GetCell`, as a proxy
//! does.

use std::{
    convert::Infallible,
    future::ready,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use rimlock_admin as admin;
use rimlock_proto::v1;
use rimlock_transport::net;
use tonic::{
    body::Body,
    codegen::{Service, http},
    server::{Grpc, NamedService},
};

use crate::{
    PLAIN,
    cell::{Cell, options},
};

#[derive(Clone)]
struct Proxy(v1::GetCellReply);

impl NamedService for Proxy {
    const NAME: &str = "rimlock.v1.Rimlock";
}

impl Service<http::Request<Body>> for Proxy {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Self::Response, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let reply = self.0.clone();
        let answer = tower::service_fn(move |_: tonic::Request<v1::GetCellRequest>| {
            ready(Ok(tonic::Response::new(reply.clone())))
        });
        let mut grpc = Grpc::new(tonic_prost::ProstCodec::default());
        Box::pin(async move { Ok(grpc.unary(answer, request).await) })
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn status_finds_the_servers_through_a_proxy_and_past_a_hung_endpoint() {
    let cell = Cell::new(3, 2).await;
    let listen = || net::listen(([127, 0, 0, 1], 0).into()).unwrap();
    let hung = listen();
    let listener = listen();
    let endpoints = [&hung, &listener].map(|listener| listener.local_addr().unwrap().into());
    let map = cell.sites[0].describe().await.map;
    let proxy = Proxy(v1::GetCellReply { map, proxy: true, ..Default::default() });
    tokio::spawn(
        tonic::transport::Server::builder()
            .add_service(proxy)
            .serve_with_incoming(net::incoming(listener)),
    );

    let status = admin::status(&PLAIN, &endpoints).await.unwrap();
    assert!(status.servers.iter().map(|server| &server.address).eq(&cell.endpoints()));
    assert!(status.servers.iter().all(|server| server.up && server.version.is_some()));
    assert!(!status.can_stop(&endpoints[1]), "a proxy is not one of the servers");

    let silence = admin::status(&PLAIN, &endpoints[..1]).await.unwrap_err().message;
    assert!(silence.contains(&format!("{}: no answer", endpoints[0])), "{silence}");
    let refusal = admin::init(&PLAIN, &endpoints[1..], options(2)).await.unwrap_err().message;
    assert!(refusal.contains("is a proxy"), "{refusal}");
}
