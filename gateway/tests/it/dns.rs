//! Tests of DNS while the cell is healthy.

use std::collections::BTreeSet;

use futures_util::future::try_join_all;
use hickory_server::proto::{
    op::{Edns, Message, OpCode, ResponseCode},
    rr::{
        DNSClass, RData,
        RecordType::{A, AAAA, ANY, AXFR, CNAME, MX, NS, SOA, SRV, TXT},
        rdata::opt::{EdnsCode, EdnsOption},
    },
};
use rimlock_client::recipes::Election;
use tokio::net::UdpSocket;

use crate::support::*;

/// The EDNS option in which the gateway reports the files that it has left out.
const EXTENDED_ERROR: u16 = 15;

fn with_edns(mut message: Message, payload: u16, version: u8) -> Message {
    let mut edns = Edns::new();
    edns.set_max_payload(payload).set_version(version);
    message.set_edns(edns);
    message
}

#[tokio::test]
async fn a_change_shows_in_the_next_query() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    assert_eq!(gateway.dig("web.svc.rimlock", A).await, "NXDomain");
    for last in 1..=20 {
        client.put("/svc/web/a", format!("10.0.0.{last}:80\n")).await.unwrap();
        assert_eq!(gateway.dig("web.svc.rimlock", A).await, format!("10.0.0.{last}"));
        assert_eq!(gateway.dig("a.web.svc.rimlock", A).await, format!("10.0.0.{last}"));
    }
    client.delete("/svc/web/a").await.unwrap();
    assert_eq!(gateway.dig("a.web.svc.rimlock", A).await, "NXDomain");
    assert_eq!(gateway.dig("web.svc.rimlock", A).await, "");
}

#[tokio::test]
async fn only_a_missing_name_is_nxdomain() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    client.put("/svc/v4", "10.0.0.7").await.unwrap();
    client.put("/svc/words", "not an address").await.unwrap();
    client.mkdir("/svc/empty").await.unwrap();
    for (name, kind, expected) in [
        ("v4.svc.rimlock", AAAA, ""),
        ("v4.svc.rimlock", SRV, ""),
        ("v4.svc.rimlock", MX, ""),
        ("words.svc.rimlock", A, ""),
        ("empty.svc.rimlock", A, ""),
        ("_tcp.svc.rimlock", A, ""),
        ("rimlock", A, ""),
        ("_tcp.none.rimlock", A, "NXDomain"),
        ("under.v4.svc.rimlock", A, "NXDomain"),
        ("svc/v4.rimlock", A, "NXDomain"),
        ("ip-10-0-0-8.svc.rimlock", A, "NXDomain"),
    ] {
        let reply = over_udp(gateway.dns(), &query(name, kind)).await;
        assert_eq!(answer_text(&reply), expected, "{name} {kind}");
        assert!(reply.metadata.authoritative && !reply.metadata.recursion_available);
        assert!(matches!(&reply.authorities[0].data, RData::SOA(soa) if soa.minimum == 1));
    }
}

#[tokio::test]
async fn every_target_of_a_service_resolves_and_malformed_members_are_skipped() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    for (name, value) in [
        ("a", "10.0.0.1:81\r\n"),
        ("Upper.Case", "10.0.0.2:82"),
        ("10.0.0.2:83", "10.0.0.2:83"),
        ("two words", " [fd00::4]:84 "),
        ("named", "db.example.com:85"),
        ("portless", "10.0.0.6"),
        ("broken", "10.0.0:87"),
        ("deeper/x", "10.0.0.8:88"),
    ] {
        client.put(&format!("/svc/web/{name}"), value).await.unwrap();
    }
    assert_eq!(gateway.dig("WEB.Svc.RimLock", A).await, "10.0.0.1, 10.0.0.2, 10.0.0.6");
    assert_eq!(gateway.dig("web.svc.rimlock", ANY).await, "10.0.0.1, 10.0.0.2, 10.0.0.6");
    assert_eq!(gateway.dig("web.svc.rimlock", AAAA).await, "fd00::4");
    for name in ["web.svc.rimlock.", "_Web._TCP.svc.rimlock."] {
        let reply = gateway.over_tcp(&query(name, SRV)).await;
        let mut found = BTreeSet::new();
        assert_eq!(reply.additionals.len(), 3);
        for record in &reply.answers {
            assert_eq!(record.name.to_ascii(), name, "the case of the question is kept");
            let RData::SRV(service) = &record.data else { panic!("{record}") };
            let target = service.target.to_ascii();
            let kind = if service.port == 84 { AAAA } else { A };
            let address = match reply.additionals.iter().find(|r| r.name == service.target) {
                Some(additional) => {
                    assert_eq!(gateway.dig(&target, kind).await, additional.data.to_string());
                    additional.data.to_string()
                }
                None => target,
            };
            found.insert(format!("{} {address}", service.port));
        }
        let expected =
            ["81 10.0.0.1", "82 10.0.0.2", "83 10.0.0.2", "84 fd00::4", "85 db.example.com."];
        assert_eq!(Vec::from_iter(found), expected);
    }
}

#[tokio::test]
async fn a_host_name_is_an_alias_even_if_the_gateway_cannot_follow_it() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    for (path, value) in [
        ("/far", "db.example.com:5432\n"),
        ("/near", "host.rimlock"),
        ("/host", "10.0.0.7:80"),
        ("/ping", "pong.rimlock"),
        ("/pong", "ping.rimlock"),
    ] {
        client.put(path, value).await.unwrap();
    }
    assert_eq!(gateway.dig("far.rimlock", A).await, "db.example.com.");
    assert_eq!(gateway.dig("_far._tcp.rimlock", SRV).await, "0 1 5432 db.example.com.");
    assert_eq!(gateway.dig("_host._tcp.rimlock", SRV).await, "0 1 80 host.rimlock.");
    assert_eq!(gateway.dig("near.rimlock", A).await, "10.0.0.7, host.rimlock.");
    assert_eq!(gateway.dig("ping.rimlock", A).await, "ping.rimlock., pong.rimlock.");
}

#[tokio::test]
async fn a_name_resolves_however_its_path_is_spelled() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    for (path, value) in [
        ("/svc/Billing/a", "10.0.0.1:80"),
        ("/svc/Billing/Web-B", "10.0.0.2:80"),
        ("/SVC/Other", "10.0.0.3"),
        ("/svc/api.v2/node1.example.com", "10.0.0.4:80"),
        ("/svc/Büro", "10.0.0.5"),
        ("/svc/Twin", "10.0.0.6"),
        ("/svc/twin", "10.0.0.7"),
    ] {
        client.put(path, value).await.unwrap();
    }
    for (name, expected) in [
        ("billing.svc.rimlock", "10.0.0.1, 10.0.0.2"),
        ("web-b.billing.svc.rimlock", "10.0.0.2"),
        ("other.svc.rimlock", "10.0.0.3"),
        ("api.v2.svc.rimlock", "10.0.0.4"),
        ("node1.example.com.api.v2.svc.rimlock", "10.0.0.4"),
        ("v2.svc.rimlock", ""),
        ("_tcp.billing.svc.rimlock", ""),
        ("xn--bro-hoa.svc.rimlock", "10.0.0.5"),
        ("Twin.svc.rimlock", "10.0.0.7"),
        ("c.billing.svc.rimlock", "NXDomain"),
        ("api.svc.rimlock", "NXDomain"),
    ] {
        assert_eq!(gateway.dig(name, A).await, expected, "{name}");
        assert_eq!(gateway.dig(&name.to_uppercase(), A).await, expected, "{name}");
    }
    let services = gateway.dig("_Billing._tcp.svc.rimlock", SRV).await;
    assert_eq!(services, "0 1 80 a.billing.svc.rimlock., 0 1 80 ip-10-0-0-2.billing.svc.rimlock.");
    assert_eq!(gateway.dig("ip-10-0-0-2.billing.svc.rimlock", A).await, "10.0.0.2");
    client.put("/svc/Billing/C", "10.0.0.8").await.unwrap();
    assert_eq!(gateway.dig("c.billing.svc.rimlock", A).await, "10.0.0.8");
}

#[tokio::test]
async fn a_directory_that_its_members_have_left_hides_no_other_spelling() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    client.put("/svc/billing/a", "10.0.0.1:80").await.unwrap();
    client.delete("/svc/billing/a").await.unwrap();
    client.mkdir("/svc/Billing").await.unwrap();
    assert_eq!(gateway.dig("billing.svc.rimlock", A).await, "");
    client.put("/svc/BILLING/a", "10.0.0.2:80").await.unwrap();
    assert_eq!(gateway.dig("billing.svc.rimlock", A).await, "10.0.0.2");
    assert_eq!(gateway.dig("a.billing.svc.rimlock", A).await, "10.0.0.2");
}

#[tokio::test]
async fn a_value_is_served_where_it_is_unambiguous_and_otherwise_reported() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    for (name, value) in [
        ("a", "http://10.0.0.1:8080/api"),
        ("b", "10.0.0.2:80 zone=b"),
        ("c", r#"{"host": "10.0.0.3", "port": 81}"#),
    ] {
        client.put(&format!("/Web/{name}"), value).await.unwrap();
    }
    let report = async |name, kind| {
        let reply = over_udp(gateway.dns(), &with_edns(query(name, kind), 1232, 0)).await;
        match reply.edns.unwrap().option(EdnsCode::from(EXTENDED_ERROR)) {
            Some(EdnsOption::Unknown(_, error)) => String::from_utf8(error[2..].into()).unwrap(),
            _ => String::new(),
        }
    };
    let services = "0 1 80 b.web.rimlock., 0 1 8080 a.web.rimlock., 0 1 81 c.web.rimlock.";
    assert_eq!(gateway.dig("_web._tcp.rimlock", SRV).await, services);
    assert_eq!(report("web.rimlock", A).await, "");
    assert_eq!(gateway.metric("dns_incomplete_total"), 0.0);

    client.put("/Web/d", "10.0.0.4:80 10.0.0.5:80").await.unwrap();
    client.put("/Web/e", "unknown.example").await.unwrap();
    assert_eq!(gateway.dig("web.rimlock", A).await, "10.0.0.1, 10.0.0.2, 10.0.0.3");
    assert_eq!(gateway.metric("dns_incomplete_total"), 1.0);
    let several = "/Web/d holds more than one address";
    let unresolved = "/Web/e holds a host name that the gateway cannot resolve";
    assert_eq!(report("web.rimlock", A).await, format!("{several}; {unresolved}"));
    assert_eq!(report("d.web.rimlock", A).await, several);
    assert!(
        report("_web._tcp.rimlock", SRV).await.ends_with("/Web/e has no port, which SRV needs")
    );
}

#[tokio::test]
async fn a_name_is_an_alias_for_every_type_or_for_none() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    for (path, value) in [
        ("/db", "one.example:5432"),
        ("/hosts/a", "one.example:80"),
        ("/url", "https://one.example/api"),
        ("/word", "production"),
    ] {
        client.put(path, value).await.unwrap();
    }
    for node in ["db", "hosts"] {
        let name = format!("{node}.rimlock");
        assert_eq!(gateway.dig(&name, A).await, "192.0.2.1, one.example.");
        assert_eq!(gateway.dig(&name, AAAA).await, "2001:db8::1, one.example.");
        for kind in [SRV, TXT, MX, CNAME, ANY] {
            assert_eq!(gateway.dig(&name, kind).await, "one.example.", "{name} {kind}");
        }
    }
    for name in ["_db._tcp.rimlock", "_hosts._udp.rimlock", "url.rimlock", "rimlock"] {
        assert_eq!(gateway.dig(name, CNAME).await, "", "{name}");
        assert_eq!(gateway.dig(name, A).await, "192.0.2.1", "{name}");
    }
    let service = over_udp(gateway.dns(), &query("_db._tcp.rimlock", SRV)).await;
    assert_eq!(answer_text(&service), "0 1 5432 one.example.");
    assert_eq!(service.additionals[0].data.to_string(), "192.0.2.1");
    assert_eq!(gateway.dig("_db._tcp.rimlock", TXT).await, "one.example:5432");
    assert_eq!(gateway.dig("url.rimlock", TXT).await, "https://one.example/api");
    assert_eq!(gateway.dig("word.rimlock", TXT).await, "production");
    assert_eq!(gateway.dig("word.rimlock", A).await, "");
}

#[tokio::test]
async fn a_directory_is_an_alias_only_if_it_mostly_holds_host_names() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    client.put("/app/mode", "production").await.unwrap();
    client.put("/app/site", "two.example").await.unwrap();
    assert_eq!(gateway.dig("app.rimlock", TXT).await, "production, two.example");
    assert_eq!(gateway.dig("app.rimlock", A).await, "192.0.2.2");
    client.put("/app/spare", "two.example").await.unwrap();
    assert_eq!(gateway.dig("app.rimlock", A).await, "192.0.2.2, two.example.");
}

#[tokio::test]
async fn a_directory_leads_to_each_of_its_host_names() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    client.put("/web/a", "two.example:80").await.unwrap();
    client.put("/web/b", "inner.rimlock:80").await.unwrap();
    client.put("/inner", "10.0.0.1").await.unwrap();
    let mut answers = BTreeSet::new();
    until(async || {
        answers.insert(gateway.dig("web.rimlock", A).await);
        answers.len() == 2
    })
    .await;
    assert_eq!(Vec::from_iter(answers), ["10.0.0.1, inner.rimlock.", "192.0.2.2, two.example."]);

    client.put("/web/c", "10.0.0.3:80").await.unwrap();
    client.put("/web/circle", "web.rimlock:80").await.unwrap();
    assert_eq!(gateway.dig("web.rimlock", A).await, "10.0.0.1, 10.0.0.3, 192.0.2.2");
}

#[tokio::test]
async fn txt_gives_the_exact_contents() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    for size in [0, 5, 255, 256, 64_000] {
        let contents: Vec<_> = (0..size).map(|place| place as u8).collect();
        client.put("/text", &contents).await.unwrap();
        let reply = gateway.over_tcp(&query("text.rimlock", TXT)).await;
        assert!(matches!(&reply.answers[0].data, RData::TXT(t) if t.txt_data.concat() == contents));
        let truncated =
            over_udp(gateway.dns(), &query("text.rimlock", TXT)).await.metadata.truncation;
        assert_eq!(truncated, size > 512);
    }
    client.put("/text", vec![0; 100_000]).await.unwrap();
    assert_eq!(gateway.dig("text.rimlock", TXT).await, "ServFail");
}

#[tokio::test]
async fn an_answer_is_truncated_only_when_members_are_left_out() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    let put = async |service: &str, n| {
        client.put(&format!("/{service}/m{n}"), format!("10.0.{}.{}:80", n / 256, n % 256)).await
    };
    for (service, members) in [("small", 12), ("big", 200)] {
        client.mkdir(&format!("/{service}")).await.unwrap();
        try_join_all((0..members).map(|n| put(service, n))).await.unwrap();
    }
    let small = over_udp(gateway.dns(), &query("small.rimlock", SRV)).await;
    assert_eq!((small.metadata.truncation, small.answers.len()), (false, 12));
    assert!(small.additionals.len() < 12);
    for kind in [A, SRV] {
        let plain = query("big.rimlock", kind);
        let cut = over_udp(gateway.dns(), &plain).await;
        let less_cut = over_udp(gateway.dns(), &with_edns(plain.clone(), 1232, 0)).await;
        assert!(cut.metadata.truncation && less_cut.metadata.truncation && less_cut.edns.is_some());
        assert!(less_cut.answers.len() > cut.answers.len());
        let whole = gateway.over_tcp(&plain).await;
        let distinct = BTreeSet::from_iter(whole.answers.iter().map(|r| r.data.to_string()));
        assert_eq!((whole.metadata.truncation, distinct.len()), (false, 200));
    }
}

#[tokio::test]
async fn an_elected_file_answers_only_for_its_present_leader() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    let both =
        async || [gateway.dig("lead.db.rimlock", A).await, gateway.dig("db.rimlock", TXT).await];
    let election = Election::new(&client, "/db/lead");
    let first = election.campaign("10.0.0.1").await.unwrap();
    assert_eq!(both().await, ["10.0.0.1"; 2]);
    first.resign().await.unwrap();
    assert_eq!(both().await, [""; 2]);
    let second = election.win().await.unwrap();
    assert_eq!(both().await, [""; 2]);
    second.publish("10.0.0.2").await.unwrap();
    assert_eq!(both().await, ["10.0.0.2"; 2]);
    second.resign().await.unwrap();

    // A value that was written without the lock is served whether or not the file is locked.
    client.put("/db/lead", "10.0.0.3").await.unwrap();
    let lock = client.lock("/db/lead").await.unwrap();
    assert_eq!(both().await, ["10.0.0.3"; 2]);
    lock.release().await.unwrap();
    assert_eq!(both().await, ["10.0.0.3"; 2]);
}

#[tokio::test]
async fn a_gateway_answers_only_for_its_own_domain_and_root() {
    let Fixture { cell, client, .. } = start().await;
    let gateway = TestGateway::start(cell.endpoints(), |config| {
        config.domain = "Svc.Example.".into();
        config.root = "/svc".into();
    });
    let gateway = gateway.await;
    assert_eq!(gateway.dig("svc.example", A).await, "");
    client.put("/svc/web", "10.0.0.1").await.unwrap();
    client.put("/secret", "10.0.0.2").await.unwrap();
    assert_eq!(gateway.dig("web.svc.example", A).await, "10.0.0.1");
    assert_eq!(gateway.dig("secret.svc.example", A).await, "NXDomain");
    assert_eq!(gateway.dig("svc.example", NS).await, "svc.example.");
    assert!(gateway.dig("svc.example", SOA).await.starts_with("svc.example. "));
    for name in ["secret.rimlock", "example", "websvc.example", ""] {
        assert_eq!(gateway.dig(name, A).await, "Refused", "{name}");
    }
}

#[tokio::test]
async fn odd_messages_get_the_right_refusal() {
    let Fixture { cell: _cell, gateway, .. } = start().await;
    let changed = |change: fn(&mut Message)| {
        let mut message = query("rimlock", A);
        change(&mut message);
        message
    };
    let socket = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let whole = query("a.rimlock", A).to_vec().unwrap();
    for length in 0..whole.len() {
        socket.send_to(&whole[..length], gateway.dns()).await.unwrap();
    }
    for (message, expected) in [
        (changed(|m| m.metadata.op_code = OpCode::Update), ResponseCode::NotImp),
        (changed(|m| m.queries.clear()), ResponseCode::FormErr),
        (changed(|m| m.queries.push(m.queries[0].clone())), ResponseCode::FormErr),
        (changed(|m| m.queries[0].query_class = DNSClass::CH), ResponseCode::Refused),
        (query("rimlock", AXFR), ResponseCode::Refused),
        (with_edns(query("rimlock", A), 1232, 1), ResponseCode::BADVERS),
    ] {
        for reply in [over_udp(gateway.dns(), &message).await, gateway.over_tcp(&message).await] {
            // BADVERS shares its number with BADSIG, so the codes are compared as numbers.
            assert_eq!(u16::from(reply.metadata.response_code), u16::from(expected), "{message}");
        }
    }
}

#[tokio::test]
async fn no_read_reaches_a_master_while_nothing_changes() {
    let Fixture { mut cell, client, .. } = start().await;
    client.put("/svc/web/a", "10.0.0.1:80").await.unwrap();
    // A new directory counts as busy for a minute, but not to a new master.
    cell.stop_server(0).await;
    cell.restart_server(0).await.unwrap();
    let gateway = TestGateway::start(cell.server_endpoints(), |_| {}).await;
    until(async || gateway.dig("web.svc.rimlock", A).await == "10.0.0.1").await;
    let ask = async || {
        assert_eq!(gateway.dig("web.svc.rimlock", A).await, "10.0.0.1");
        assert_eq!(gateway.dig("a.web.svc.rimlock", A).await, "10.0.0.1");
        assert_eq!(gateway.dig("none.rimlock", A).await, "NXDomain");
    };
    let reads = || {
        let count = |method| total(&cell.server_metrics(0), "rimlock_requests_total", method);
        ["GetContentsAndStat", "GetStat", "ReadDir"].map(count).iter().sum::<f64>()
    };
    until(async || gateway.metric("in_touch") == 1.0).await;
    // The first reads in a directory may be uncacheable, so ask until a whole round hits the cache.
    until(async || {
        let before = reads();
        ask().await;
        reads() == before
    })
    .await;
    let before = reads();
    // The questions outlast several of the cache's terms, each of which takes only a renewal.
    let began = std::time::Instant::now();
    until(async || {
        ask().await;
        began.elapsed().as_secs() >= 3
    })
    .await;
    assert!(before > 0.0);
    assert_eq!(reads(), before);
}
