//! What is said while the cell does not answer.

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
    let doors = [
        Door::open(cell.endpoints(), |_| {}).await,
        Door::open(cell.server_endpoints(), |_| {}).await,
    ];
    for door in &doors {
        until(async || door.dig("web.svc.rimlock", A).await == "10.0.0.1").await;
    }
    let (addresses, (stop, stopped)) = (doors.each_ref().map(Door::dns), watch::channel(false));
    let asker = tokio::spawn(async move {
        let (mut asked, mut heard) = (JoinSet::new(), BTreeSet::new());
        let mut pace = tokio::time::interval(Duration::from_millis(10));
        for turn in (0..).take_while(|_| !*stopped.borrow()) {
            pace.tick().await;
            let (address, kind) = (addresses[turn % 2], [A, AAAA][turn / 2 % 2]);
            asked.spawn(async move {
                format!(
                    "{kind} {}",
                    said(&over_udp(address, &query("web.svc.rimlock", kind)).await)
                )
            });
        }
        heard.extend(asked.join_all().await);
        heard
    });

    let first = cell.master_of("/svc/web/a").await.unwrap();
    cell.kill_server(first).await;
    client.put("/svc/web/a", "10.0.0.2:80").await.unwrap();
    for door in &doors {
        until(async || door.dig("web.svc.rimlock", A).await == "10.0.0.2").await;
    }
    let stale = doors.each_ref().map(|door| door.metric("dns_stale_total"));
    cell.kill_server((first + 1) % 3).await;
    for (door, before) in doors.iter().zip(stale) {
        until(async || door.metric("dns_stale_total") > before + 100.0).await;
        assert_eq!(door.dig("a.web.svc.rimlock", A).await, "10.0.0.2");
        assert_eq!(door.dig("never-asked.rimlock", A).await, "ServFail");
    }
    cell.restart_server(first).await.unwrap();
    client.put("/svc/web/a", "10.0.0.3:80").await.unwrap();
    for door in &doors {
        until(async || door.dig("web.svc.rimlock", A).await == "10.0.0.3").await;
    }
    stop.send_replace(true);
    let mut heard = asker.await.unwrap();
    heard.insert("A 10.0.0.1".into());
    heard.insert("A 10.0.0.3".into());
    assert_eq!(Vec::from_iter(heard), ["A 10.0.0.1", "A 10.0.0.2", "A 10.0.0.3", "AAAA "]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_that_is_cut_off_names_no_leader_and_denies_no_name() {
    let (cell, client, _) = start().await;
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let open = |serve_stale| {
        Door::open(relay.address().to_string(), move |config| {
            // Its session expires during the cut.
            config.client = config.client.clone().lease(LEASE).grace(Duration::from_secs(1));
            config.serve_stale = serve_stale;
        })
    };
    let (door, forgetful) = (open(Duration::MAX).await, open(Duration::from_secs(1)).await);
    let election = Election::new(&client, "/lead");
    let leadership = election.campaign("10.0.0.1").await.unwrap();
    client.put("/plain", "10.0.0.2").await.unwrap();
    client.put("/Svc/Upper", "10.0.0.5").await.unwrap();
    let three = async |door: &Door| {
        let ask = |name| door.dig(name, A);
        <[_; 3]>::from(tokio::join!(ask("lead.rimlock"), ask("plain.rimlock"), ask("new.rimlock")))
    };
    for door in [&door, &forgetful] {
        until(async || three(door).await == ["10.0.0.1", "10.0.0.2", "NXDomain"]).await;
    }
    assert_eq!(door.dig("svc.rimlock", A).await, "10.0.0.5");
    let known = door.get("/v1/file/plain").await;

    let outage = async {
        relay.cut(Direction::Both);
        client.put("/new", "10.0.0.3").await.unwrap();
        leadership.resign().await.unwrap();
        assert_eq!(three(&door).await, ["ServFail", "10.0.0.2", "ServFail"]);
        assert_eq!(door.dig("upper.svc.rimlock", A).await, "10.0.0.5");
        until(async || three(&forgetful).await == ["ServFail"; 3]).await;
        assert_eq!(door.get_newer("/v1/file/plain", &known).await.code, 503);
        assert_eq!((door.metric("in_touch"), door.get("/readyz").await.code), (0.0, 200));
        client.put("/plain", "10.0.0.4").await.unwrap();
        relay.heal();
    };
    let (polled, ()) = door.poll_across("/v1/file/plain", outage).await;
    assert_eq!(polled.text(), (200, "10.0.0.4"));
    until(async || three(&door).await == ["", "10.0.0.4", "10.0.0.3"]).await;
    until(async || door.metric("in_touch") == 1.0).await;
}

#[tokio::test]
async fn a_gateway_may_start_before_its_cell() {
    let (cell, client, _) = start().await;
    client.put("/a", "10.0.0.1").await.unwrap();
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    relay.cut(Direction::Both);
    let door = Door::unready(relay.address().to_string(), |_| {}).await;
    assert_eq!(door.dig("a.rimlock", A).await, "ServFail");
    for (target, code) in [("/healthz", 200), ("/readyz", 503), ("/v1/file/a", 503), ("/", 200)] {
        assert_eq!(door.get(target).await.code, code, "{target}");
    }
    relay.heal();
    until(async || door.dig("a.rimlock", A).await == "10.0.0.1").await;
    assert_eq!(door.get("/readyz").await.code, 200);
}

#[tokio::test]
async fn a_gateway_that_has_stopped_holds_up_no_writer_and_no_long_poll() {
    let cell = LocalCell::builder().servers(1).lease(PATIENCE * 2).start().await.unwrap();
    let (client, door) = (writer(&cell).await, Door::open(cell.endpoints(), |_| {}).await);
    client.put("/a", "10.0.0.1").await.unwrap();
    assert_eq!(door.dig("a.rimlock", A).await, "10.0.0.1");
    let mut poll = door.begin("GET /v1/file/a?wait=5m", "If-None-Match: *\r\n").await;
    until(async || door.metric("long_polls") == 1.0).await;
    door.0.stop().await;
    let mut reply = String::new();
    soon(poll.read_to_string(&mut reply)).await.unwrap();
    assert!(reply.starts_with("HTTP/1.1 503"), "{reply}");
    soon(client.put("/a", "10.0.0.2")).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_gateway_follows_a_cell_that_has_replaced_its_own() {
    let (old, old_client, _) = start().await;
    let (new, new_client, _) = start().await;
    old_client.put("/a", "10.0.0.1").await.unwrap();
    new_client.put("/a", "10.0.0.2").await.unwrap();
    let relay = Relay::start(old.proxy_addresses()[0]).await.unwrap();
    let door = Door::open(relay.address().to_string(), |_| {}).await;
    until(async || door.dig("a.rimlock", A).await == "10.0.0.1").await;
    relay.set_target(new.proxy_addresses()[0]);
    old.stop().await;
    until(async || door.dig("a.rimlock", A).await == "10.0.0.2").await;
    assert_eq!(door.get("/v1/file/a").await.text(), (200, "10.0.0.2"));
}
