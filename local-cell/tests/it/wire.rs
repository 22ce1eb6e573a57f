//! The API as a generated client sees it.

use futures_util::{StreamExt, stream};
use rimlock_local_cell::{Direction, LocalCell, Relay};
use rimlock_proto::{
    Code, Failure,
    limits::MAX_MESSAGE_BYTES,
    v1::{AwaitMasterRequest, Context, Done, ReadRequest, RequestId, SetContentsRequest},
};
use rimlock_transport::{batch::frame, net::Dialer};
use tonic::{client::Grpc, transport::Channel};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_prost::ProstCodec;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::support::{SHORT_LEASE, cell, connect, grpc, soon, total, until};

fn write(path: &str, contents: impl Into<Vec<u8>>) -> SetContentsRequest {
    SetContentsRequest { path: path.into(), contents: contents.into().into(), ..Default::default() }
}

fn read(path: &str) -> ReadRequest {
    ReadRequest { path: path.into(), tenure: 0 }
}

#[tokio::test]
async fn plain_calls_need_no_session_and_bad_ones_change_nothing() {
    let cell = cell().await;
    let mut proxy = grpc(cell.proxy_addresses()[0]).await;
    proxy.set_contents(write("/f", "good")).await.unwrap();

    let unjoined = Context {
        id: Some(RequestId { secret: vec![1; 16].into(), ..Default::default() }),
        ..Default::default()
    };
    for (request, code, cause) in [
        (write("f", "bad"), Code::Invalid, "start with /"),
        (write("/f", vec![0; 256 * 1024 + 1]), Code::Invalid, "256 KiB"),
        (
            SetContentsRequest { context: Some(unjoined), ..write("/f", "bad") },
            Code::NotJoined,
            "join partition",
        ),
    ] {
        let failure = Failure::from(proxy.set_contents(request).await.unwrap_err());
        assert!(failure.code() == code && failure.message.contains(cause), "{failure:?}");
    }
    for address in [cell.proxy_addresses()[0], cell.server_addresses()[0]] {
        let mut request = tonic::Request::new(write("/f", "bad"));
        request.metadata_mut().insert("rimlock-cell", "abc".parse().unwrap());
        let failure = Failure::from(grpc(address).await.set_contents(request).await.unwrap_err());
        assert!(
            failure.code() == Code::WrongCell
                && failure.message.contains("not cell 0000000000000abc"),
            "{failure:?}"
        );
    }
    assert_eq!(
        proxy.get_contents_and_stat(read("/f")).await.unwrap().into_inner().contents,
        "good"
    );
    cell.stop().await;
}

async fn channel(address: std::net::SocketAddr) -> Channel {
    Channel::from_shared(format!("http://{address}")).unwrap().connect().await.unwrap()
}

#[tokio::test]
async fn a_message_that_is_oversized_or_undecodable_gets_a_final_code() {
    let cell = cell().await;
    for address in [cell.proxy_addresses()[0], cell.server_addresses()[0]] {
        let mut raw = Grpc::new(channel(address).await);
        // prost sends plain bytes as field 1, which is the path.
        for (method, path, status, cause) in [
            ("Delete", vec![b'x'; MAX_MESSAGE_BYTES], tonic::Code::InvalidArgument, "too large"),
            ("Delete", vec![0xff], tonic::Code::InvalidArgument, "decode"),
            ("Unknown", vec![], tonic::Code::Unimplemented, "implemented"),
        ] {
            raw.ready().await.unwrap();
            let method = format!("/rimlock.v1.Rimlock/{method}").parse().unwrap();
            let call =
                raw.unary(tonic::Request::new(path), method, ProstCodec::<_, Done>::default());
            let refusal = soon(call).await.unwrap_err();
            assert_eq!(refusal.code(), status, "{refusal:?}");
            let failure = Failure::from(refusal);
            assert!(
                failure.code() == Code::Invalid && failure.message.contains(cause),
                "{failure}"
            );
        }
    }
    cell.stop().await;
}

#[tokio::test]
async fn an_interrupted_change_has_a_status_that_invites_no_retry() {
    let mut cell = LocalCell::builder().servers(1).partitions(1).start().await.unwrap();
    let mut proxy = grpc(cell.proxy_addresses()[0]).await;
    // A silent client that has the file cached keeps the change waiting at the master.
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let cacher = connect(relay.address()).await;
    cacher.put("/f", "old").await.unwrap();
    cacher.get("/f").await.unwrap();
    relay.cut(Direction::Both);
    let writes =
        |cell: &LocalCell| total(&cell.server_metrics(0), "rimlock_requests_total", "SetContents");
    let before = writes(&cell);
    let (refusal, ()) = tokio::join!(soon(proxy.set_contents(write("/f", "new"))), async {
        until(async || writes(&cell) > before).await;
        cell.kill_server(0).await;
    });
    let status = refusal.unwrap_err();
    assert_eq!(status.code(), tonic::Code::Unknown, "{status:?}");
    assert_eq!(status.metadata().get("rimlock-code").unwrap(), "CODE_INTERRUPTED");
    cell.stop().await;
}

#[tokio::test]
async fn a_call_ends_at_its_deadline() {
    let cell = LocalCell::builder().servers(1).start().await.unwrap();
    // A tonic channel would enforce the deadline itself, so this test speaks bare HTTP/2.
    let server = cell.server_addresses()[0];
    let (mut opener, connection) = Dialer::default().http2(&server.into()).await.unwrap();
    tokio::spawn(connection);
    let held = AwaitMasterRequest { partition: 0, epoch: u64::MAX, map_version: u64::MAX };
    #[derive(PartialEq)]
    enum Then {
        HalfClose,
        StayOpen,
    }
    let mut ask = async |method: &str, timeout: &str, message, then: Then| {
        let request = tonic::codegen::http::Request::post(format!("http://a/{method}"))
            .header("content-type", "application/grpc")
            .header("grpc-timeout", timeout);
        let (response, mut body) = opener.send_request(request.body(()).unwrap(), false).unwrap();
        body.send_data(message, then == Then::HalfClose).unwrap();
        let (head, mut rest) = soon(response).await.unwrap().into_parts();
        let mut headers = head.headers;
        if !headers.contains_key("grpc-status") {
            while soon(rest.data()).await.is_some() {}
            headers = rest.trailers().await.unwrap().unwrap();
        }
        let status = tonic::Status::from_header_map(&headers).unwrap();
        (status.code(), headers["rimlock-code"].to_str().unwrap().to_owned())
    };
    let late = (tonic::Code::DeadlineExceeded, "CODE_INTERRUPTED".to_owned());
    assert_eq!(
        ask("rimlock.v1.Rimlock/AwaitMaster", "50m", frame(&held), Then::HalfClose).await,
        late
    );
    assert_eq!(ask("rimlock.v1.Rimlock/Batch", "50m", frame(&()), Then::StayOpen).await, late);
    assert_eq!(ask("grpc.health.v1.Health/Watch", "50m", frame(&()), Then::HalfClose).await, late);
    let change = frame(&write("/f", "late"));
    assert_eq!(
        ask("rimlock.v1.Rimlock/SetContents", "0n", change.clone(), Then::HalfClose).await,
        late
    );
    assert_eq!(
        ask("rimlock.v1.Rimlock/SetContents", "soon", change, Then::HalfClose).await.1,
        "CODE_INVALID"
    );
    assert!(grpc(server).await.get_stat(read("/f")).await.unwrap().into_inner().stat.is_none());
    cell.stop().await;
}

#[tokio::test]
async fn the_health_of_the_empty_name_follows_readiness() {
    let mut cell = LocalCell::builder().servers(1).lease(SHORT_LEASE).start().await.unwrap();
    let health = HealthClient::new(channel(cell.proxy_addresses()[0]).await);
    let is_serving = async |service: &str| {
        let check = HealthCheckRequest { service: service.into() };
        health.clone().check(check).await.unwrap().into_inner().status() == ServingStatus::Serving
    };
    until(async || is_serving("").await).await;
    cell.kill_server(0).await;
    until(async || !is_serving("").await).await;
    assert!(is_serving("liveness").await);
    cell.restart_server(0).await.unwrap();
    until(async || is_serving("").await).await;
    cell.stop().await;
}

#[tokio::test]
async fn a_server_that_is_not_the_master_says_which_is() {
    let cell = cell().await;
    until(async || {
        let servers = cell.server_addresses();
        let master = cell.master_of("/f").await.unwrap();
        let refusal = grpc(servers[(master + 1) % 3])
            .await
            .get_stat(read("/f"))
            .await
            .err()
            .map(Failure::from);
        refusal.is_some_and(|refusal| {
            refusal.code() == Code::NotMaster && refusal.master == servers[master].to_string()
        })
    })
    .await;
    cell.stop().await;
}

#[tokio::test]
async fn servers_and_proxies_have_health_reflection_and_the_four_metrics() {
    let cell = cell().await;
    for address in [cell.proxy_addresses()[0], cell.server_addresses()[0]] {
        let channel =
            tonic::transport::Endpoint::new(format!("http://{address}")).unwrap().connect_lazy();
        until(async || {
            let check = HealthCheckRequest { service: "rimlock.v1.Rimlock".into() };
            HealthClient::new(channel.clone()).check(check).await.unwrap().into_inner().status()
                == ServingStatus::Serving
        })
        .await;

        let list = ServerReflectionRequest {
            host: String::new(),
            message_request: Some(MessageRequest::ListServices(String::new())),
        };
        let mut answers = ServerReflectionClient::new(channel)
            .server_reflection_info(stream::iter([list]))
            .await
            .unwrap()
            .into_inner();
        let Some(MessageResponse::ListServicesResponse(list)) =
            answers.next().await.unwrap().unwrap().message_response
        else {
            panic!("reflection listed nothing");
        };
        assert!(list.service.iter().any(|service| service.name == "rimlock.v1.Rimlock"));
    }
    for (metrics, labels) in
        [(cell.proxy_metrics(0), ""), (cell.server_metrics(0), "partition=\"3\"")]
    {
        for name in [
            "rimlock_requests_total{",
            "rimlock_lease_extensions_total",
            "rimlock_lease_extension_seconds_bucket",
            "rimlock_sessions",
        ] {
            assert!(
                metrics.lines().any(|line| line.starts_with(name) && line.contains(labels)),
                "{name} is missing"
            );
        }
    }
    cell.stop().await;
}
