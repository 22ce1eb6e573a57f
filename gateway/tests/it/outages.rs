//! Tests of what the gateway answers while its cell is out of reach.

use std::{collections::BTreeSet, time::Duration};

use hickory_server::proto::rr::RecordType::{A, AAAA};
use rimlock_client::recipes::Election;
use rimlock_local_cell::{Direction, LocalCell, Relay};
use tokio::{io::AsyncReadExt, sync::watch, task::JoinSet};

use crate::support::*;

const LEASE: Duration = Duration::from_secs(2);

#[tokio::test(flavor = "multi_thread")]
async fn a_name_that_exists_is_never_nxdomain_through_a_fail_over_and_a_quorum_loss() {
    let mut cell = LocalCell::builder().partitions(2).lease(LEASE).start().await.unwrap();
    let client = writer(&cell).await;
    client.put("/svc/web/a", "10.0.0.1:80").await.unwrap();
    let gateways = [
        TestGateway::start(cell.endpoints(), |_| {}).await,
        TestGateway::start(cell.server_endpoints(), |_| {}).await,
    ];
    for gateway in &gateways {
        until(async || gateway.dig("web.svc.rimlock", A).await == "10.0.0.1").await;
    }
    let addresses = gateways.each_ref().map(TestGateway::dns);
    let (stop, stopped) = watch::channel(false);
    let asker = tokio::spawn(async move {
        let mut asked = JoinSet::new();
        let mut answers = BTreeSet::new();
        let mut pace = tokio::time::interval(Duration::from_millis(10));
        for turn in (0..).take_while(|_| !*stopped.borrow()) {
            pace.tick().await;
            let address = addresses[turn % 2];
            let kind = [A, AAAA][turn / 2 % 2];
            asked.spawn(async move {
                format!(
                    "{kind} {}",
                    answer_text(&over_udp(address, &query("web.svc.rimlock", kind)).await)
                )
            });
        }
        answers.extend(asked.join_all().await);
        answers
    });

    let first = cell.master_of("/svc/web/a").await.unwrap();
    cell.kill_server(first).await;
    client.put("/svc/web/a", "10.0.0.2:80").await.unwrap();
    for gateway in &gateways {
        until(async || gateway.dig("web.svc.rimlock", A).await == "10.0.0.2").await;
    }
    let stale = gateways.each_ref().map(|gateway| gateway.metric("dns_stale_total"));
    cell.kill_server((first + 1) % 3).await;
    for (gateway, before) in gateways.iter().zip(stale) {
        until(async || gateway.metric("dns_stale_total") > before + 100.0).await;
        assert_eq!(gateway.dig("a.web.svc.rimlock", A).await, "10.0.0.2");
        assert_eq!(gateway.dig("never-asked.rimlock", A).await, "ServFail");
    }
    cell.restart_server(first).await.unwrap();
    client.put("/svc/web/a", "10.0.0.3:80").await.unwrap();
    for gateway in &gateways {
        until(async || gateway.dig("web.svc.rimlock", A).await == "10.0.0.3").await;
    }
    stop.send_replace(true);
    let mut answers = asker.await.unwrap();
    answers.insert("A 10.0.0.1".into());
    answers.insert("A 10.0.0.3".into());
    assert_eq!(Vec::from_iter(answers), ["A 10.0.0.1", "A 10.0.0.2", "A 10.0.0.3", "AAAA "]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_that_is_cut_off_names_no_leader_and_denies_no_name() {
    let Fixture { cell, client, .. } = start().await;
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let open = |serve_stale| {
        TestGateway::start(relay.address().to_string(), move |config| {
            // With these settings, the gateway's session expires during the cut.
            config.client = config.client.clone().lease(LEASE).grace(Duration::from_secs(1));
            config.serve_stale = serve_stale;
        })
    };
    let gateway = open(Duration::MAX).await;
    let briefly_stale = open(Duration::from_secs(1)).await;
    let election = Election::new(&client, "/lead");
    let leadership = election.campaign("10.0.0.1").await.unwrap();
    client.put("/plain", "10.0.0.2").await.unwrap();
    client.put("/Svc/Upper", "10.0.0.5").await.unwrap();
    let dig_all = async |gateway: &TestGateway| {
        let ask = |name| gateway.dig(name, A);
        <[_; 3]>::from(tokio::join!(ask("lead.rimlock"), ask("plain.rimlock"), ask("new.rimlock")))
    };
    for gateway in [&gateway, &briefly_stale] {
        until(async || dig_all(gateway).await == ["10.0.0.1", "10.0.0.2", "NXDomain"]).await;
    }
    assert_eq!(gateway.dig("svc.rimlock", A).await, "10.0.0.5");
    let known = gateway.get("/v1/file/plain").await;

    let outage = async {
        relay.cut(Direction::Both);
        client.put("/new", "10.0.0.3").await.unwrap();
        leadership.resign().await.unwrap();
        assert_eq!(dig_all(&gateway).await, ["ServFail", "10.0.0.2", "ServFail"]);
        assert_eq!(gateway.dig("upper.svc.rimlock", A).await, "10.0.0.5");
        until(async || dig_all(&briefly_stale).await == ["ServFail"; 3]).await;
        assert_eq!(gateway.get_newer("/v1/file/plain", &known).await.code, 503);
        assert_eq!((gateway.metric("in_touch"), gateway.get("/readyz").await.code), (0.0, 200));
        client.put("/plain", "10.0.0.4").await.unwrap();
        relay.heal();
    };
    let (polled, ()) = gateway.poll_across("/v1/file/plain", outage).await;
    assert_eq!(polled.text(), (200, "10.0.0.4"));
    until(async || dig_all(&gateway).await == ["", "10.0.0.4", "10.0.0.3"]).await;
    until(async || gateway.metric("in_touch") == 1.0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_gateway_gives_up_its_cache_long_before_its_lease() {
    let cell = LocalCell::builder().servers(1).lease(HANG_TIMEOUT).start().await.unwrap();
    // Without the short term, a write to a quiet file would wait for up to 12 s.
    let client = writer(&cell).await.with_timeout(Duration::from_secs(7));
    client.put("/a", "10.0.0.1").await.unwrap();
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let gateway = TestGateway::start(relay.address().to_string(), |_| {}).await;
    until(async || gateway.dig("a.rimlock", A).await == "10.0.0.1").await;

    relay.cut(Direction::Both);
    client.put("/a", "10.0.0.2").await.unwrap();
    let stale = gateway.metric("dns_stale_total");
    assert_eq!(gateway.dig("a.rimlock", A).await, "10.0.0.1");
    assert_eq!(gateway.metric("dns_stale_total"), stale + 1.0);
    assert_eq!(gateway.get("/v1/file/a").await.code, 503);
    relay.heal();
    until(async || gateway.dig("a.rimlock", A).await == "10.0.0.2").await;
}

#[tokio::test]
async fn a_gateway_may_start_before_its_cell() {
    let Fixture { cell, client, .. } = start().await;
    client.put("/a", "10.0.0.1").await.unwrap();
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    relay.cut(Direction::Both);
    let gateway = TestGateway::start_unready(relay.address().to_string(), |_| {}).await;
    assert_eq!(gateway.dig("a.rimlock", A).await, "ServFail");
    for (target, code) in [("/healthz", 200), ("/readyz", 503), ("/v1/file/a", 503), ("/", 200)] {
        assert_eq!(gateway.get(target).await.code, code, "{target}");
    }
    relay.heal();
    until(async || gateway.dig("a.rimlock", A).await == "10.0.0.1").await;
    assert_eq!(gateway.get("/readyz").await.code, 200);
}

#[tokio::test]
async fn a_gateway_that_has_stopped_holds_up_no_writer_and_no_long_poll() {
    let cell = LocalCell::builder().servers(1).lease(HANG_TIMEOUT * 2).start().await.unwrap();
    let client = writer(&cell).await;
    let gateway = TestGateway::start(cell.endpoints(), |_| {}).await;
    client.put("/a", "10.0.0.1").await.unwrap();
    assert_eq!(gateway.dig("a.rimlock", A).await, "10.0.0.1");
    let mut poll = gateway.begin("GET /v1/file/a?wait=5m", "If-None-Match: *\r\n").await;
    until(async || gateway.metric("long_polls") == 1.0).await;
    gateway.0.stop().await;
    let mut reply = String::new();
    soon(poll.read_to_string(&mut reply)).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 503"), "{reply}");
    soon(client.put("/a", "10.0.0.2")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_follows_a_cell_that_has_replaced_its_own() {
    let Fixture { cell: old, client: old_client, .. } = start().await;
    let Fixture { cell: new, client: new_client, .. } = start().await;
    old_client.put("/a", "10.0.0.1").await.unwrap();
    new_client.put("/a", "10.0.0.2").await.unwrap();
    let relay = Relay::start(old.proxy_addresses()[0]).await.unwrap();
    let gateway = TestGateway::start(relay.address().to_string(), |_| {}).await;
    until(async || gateway.dig("a.rimlock", A).await == "10.0.0.1").await;
    relay.set_target(new.proxy_addresses()[0]);
    old.stop().await;
    until(async || gateway.dig("a.rimlock", A).await == "10.0.0.2").await;
    assert_eq!(gateway.get("/v1/file/a").await.text(), (200, "10.0.0.2"));
}
