//! The API as a generated client sees it.

use futures_util::{StreamExt, stream};
use rimlock_proto::{
    Code, Failure,
    v1::{Context, ReadRequest, RequestId, SetContentsRequest},
};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::support::{cell, grpc, until};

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

#[tokio::test]
async fn a_server_that_is_not_the_master_says_which_is() {
    let cell = cell().await;
    until(async || {
        let (servers, master) = (cell.server_addresses(), cell.master_of("/f").await.unwrap());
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
