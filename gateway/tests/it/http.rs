//! Tests of the HTTP API, and of the reports behind the status page.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rimlock_client::{Client, recipes::Election};
use rimlock_gateway::Config;
use rimlock_local_cell::{Direction, Relay};
use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn a_file_is_its_exact_bytes_and_never_a_page() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    let contents = b"<script>alert(1)</script>\xff\0";
    client.put("/a b/100%+.html", contents).await.unwrap();
    let reply = gateway.get("/v1/file/a%20b/100%25+.html").await;
    assert_eq!((reply.code, &*reply.body), (200, &contents[..]));
    assert_eq!(reply.header("content-type"), "application/octet-stream");
    assert_eq!(reply.header("x-content-type-options"), "nosniff");
    assert!(reply.header("content-security-policy").contains("sandbox"));

    let listing = gateway.get("/v1/dir/a%20b/").await.json();
    assert_eq!(listing[0]["name"], "100%+.html");
    assert_eq!(listing[0]["value_base64"], "PHNjcmlwdD5hbGVydCgxKTwvc2NyaXB0Pv8A");
    for root in ["/v1/dir", "/v1/dir/"] {
        assert_eq!(gateway.get(root).await.json()[0]["kind"], "directory");
    }
}

#[tokio::test]
async fn a_file_and_a_listing_say_when_it_was_changed() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    let written = client.put("/d/f", "one").await.unwrap();
    let time = humantime::format_rfc3339_seconds(written.changed_at.unwrap()).to_string();
    assert_eq!(gateway.get("/v1/file/d/f").await.header("rimlock-changed-at"), time);
    let listing = gateway.get("/v1/dir/d").await.json();
    assert_eq!(
        (&listing[0]["changed_at"], &listing[0]["changed_by"]),
        (&json!(time), &json!(null))
    );
}

#[tokio::test]
async fn bad_requests_are_refused_with_their_cause() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    client.put("/d/f", "kept").await.unwrap();
    for (target, code, cause) in [
        ("/v1/file/none", 404, "/none does not exist"),
        ("/v1/dir/none", 404, "/none does not exist"),
        ("/v1/file/d", 400, "is a directory"),
        ("/v1/dir/d/f", 400, "is a file"),
        ("/v1/file/%ff", 400, "UTF-8"),
        ("/v1/file/a%00", 400, "control character"),
        ("/v1/file/d/f?wait=soon", 400, "not a duration"),
        ("/v1/file/d/f?wait=18446744073709551615s1000ms", 400, "not a duration"),
        ("/v1/check", 400, "name the sequencer"),
        ("/v1/check?sequencer=7", 400, "not a sequencer"),
        ("/v2/file/d/f", 404, "no such page"),
    ] {
        let reply = gateway.get(target).await;
        assert!(
            reply.code == code && reply.text().1.contains(cause),
            "{target}: {:?}",
            reply.text()
        );
    }
    for method in ["PUT", "POST", "DELETE"] {
        assert_eq!(gateway.send(&format!("{method} /v1/file/d/f"), "").await.code, 405);
    }
    assert_eq!(gateway.send("HEAD /v1/file/d/f", "").await.text(), (200, ""));
    assert_eq!(gateway.get("/v1/file/d/f").await.text(), (200, "kept"));
}

#[tokio::test]
async fn a_long_poll_ends_with_a_change_or_with_304() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    let (created, _) = gateway.poll_across("/v1/file/d/f", client.put("/d/f", "one")).await;
    assert_eq!(created.text(), (200, "one"));
    for target in ["/v1/file/d/f", "/v1/file/d/f?wait=100ms"] {
        let same = gateway.get_newer(target, &created).await;
        assert_eq!((same.text(), same.header("etag")), ((304, ""), created.header("etag")));
    }
    let list = format!("If-None-Match: \"other\", W/{}\r\n", created.header("etag"));
    assert_eq!(gateway.send("GET /v1/file/d/f", &list).await.code, 304);

    let (changed, _) = gateway.poll_across("/v1/dir/d", client.put("/d/f", "two")).await;
    assert_eq!(changed.json()[0]["value"], "two");
    assert_eq!(gateway.get_newer("/v1/file/d/f?wait=5m", &created).await.text(), (200, "two"));
    let (deleted, _) = gateway.poll_across("/v1/file/d/f", client.delete("/d/f")).await;
    assert_eq!(deleted.code, 404);

    let abandoned = gateway.begin("GET /v1/file/d/f?wait=5m", "If-None-Match: absent\r\n").await;
    until(async || gateway.metric("long_polls") == 1.0).await;
    drop(abandoned);
    until(async || gateway.metric("long_polls") == 0.0).await;
}

#[tokio::test]
async fn a_leader_is_followed_and_its_sequencer_checked() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    let election = Election::new(&client, "/the lead");
    let target = "/v1/leader/the%20lead";
    let (won, leadership) = gateway.poll_across(target, election.campaign("a")).await;
    let leadership = leadership.unwrap();
    let sequencer = leadership.sequencer();
    let generation = sequencer.generation();
    let pasted = sequencer.to_string();
    assert_eq!(won.json(), json!({"value": "a", "generation": generation, "sequencer": pasted}));
    let check = async |text: &str| gateway.get(&format!("/v1/check?sequencer={text}")).await.code;
    let encoded = utf8_percent_encode(&pasted, NON_ALPHANUMERIC).to_string();
    assert_eq!([check(&pasted).await, check(&encoded).await], [200, 200]);

    let (resigned, _) = gateway.poll_across(target, leadership.resign()).await;
    assert_eq!(resigned.text(), (404, "null\n"));
    assert_eq!(check(&pasted).await, 409);
}

#[tokio::test]
async fn a_listing_says_when_a_leader_has_gone_and_its_long_polls_end() {
    let Fixture { cell: _cell, client, gateway } = start().await;
    client.put("/db/plain", "x").await.unwrap();
    let _other = Election::new(&client, "/db/other").campaign("b").await.unwrap();
    let election = Election::new(&client, "/db/lead");
    let leadership = election.campaign("a").await.unwrap();
    let flags = |listing: &serde_json::Value| [0, 1, 2].map(|n| listing[n]["leader_gone"].clone());
    let led = gateway.get("/v1/dir/db").await;
    assert_eq!(flags(&led.json()), [false; 3]);

    let poll = || gateway.get_newer("/v1/dir/db?wait=5m", &led);
    let (first, second, ()) = tokio::join!(poll(), poll(), async {
        until(async || gateway.metric("long_polls") == 2.0).await;
        // Once this poll has run out, the two before it are very likely waiting for an event.
        assert_eq!(gateway.get_newer("/v1/dir/db?wait=500ms", &led).await.code, 304);
        leadership.resign().await.unwrap();
    });
    for gone in [first, second] {
        assert_eq!(flags(&gone.json()), [true, false, false]);
        assert_ne!(gone.header("etag"), led.header("etag"));
    }
    assert_eq!(
        flags(&gateway.get("/ui/node?path=/db").await.json()["children"]),
        [true, false, false]
    );

    // The next holder has yet to write, so the value is still that of the leader that has gone.
    let next = election.win().await.unwrap();
    assert_eq!(gateway.get("/ui/node?path=/db/lead").await.json()["leader_gone"], true);
    let (published, _) = gateway.poll_across("/v1/dir/db", next.publish("c")).await;
    assert_eq!(flags(&published.json()), [false; 3]);
}

#[tokio::test]
async fn no_route_answers_to_a_host_name_that_was_not_allowed() {
    let Fixture { cell, client, .. } = start().await;
    let allow = |config: &mut Config| config.allowed_hosts = vec!["gateway.example".into()];
    let gateway = TestGateway::start(cell.endpoints(), allow).await;
    client.put("/a", "secret").await.unwrap();
    let routes = "/v1/file/a /v1/dir/ /v1/leader/a /v1/check / /ui/page.js /ui/node /ui/cell \
        /ui/sessions /ui/locks /ui/traffic /metrics /healthz /readyz /none";
    for target in routes.split(' ') {
        let reply = gateway.get_from_host(target, "other.example:7480").await;
        assert!(reply.code == 403 && reply.text().1.contains("--allow-host"), "{target}");
    }
    assert_eq!(gateway.get("http://other.example/v1/file/a").await.code, 403);
    for host in ["127.0.0.1:7480", "[::1]:7480", "localhost:8000", "GATEWAY.example"] {
        assert_eq!(
            gateway.get_from_host("/v1/file/a", host).await.text(),
            (200, "secret"),
            "{host}"
        );
    }
}

#[tokio::test]
async fn nothing_outside_the_root_is_shown() {
    let Fixture { cell, client, .. } = start().await;
    let gateway = TestGateway::start(cell.endpoints(), |config| config.root = "/open".into()).await;
    client.put("/open/a", "shown").await.unwrap();
    client.put("/opener", "secret").await.unwrap();
    let locks = [client.lock("/open/a").await.unwrap(), client.lock("/opener").await.unwrap()];
    assert_eq!(gateway.get("/v1/file/a").await.text(), (200, "shown"));
    for (target, code) in [
        ("/v1/file/opener", 404),
        ("/v1/file//opener", 404),
        ("/v1/file/../opener", 400),
        ("/v1/file/%2e%2e%2fopener", 400),
        ("/ui/node?path=/open/../opener", 400),
        (&format!("/v1/check?sequencer={}", locks[1].sequencer()), 403),
        (&format!("/v1/check?sequencer={}", locks[0].sequencer()), 200),
    ] {
        assert_eq!(gateway.get(target).await.code, code, "{target}");
    }
    for target in ["/v1/dir/", "/ui/locks", "/ui/node", "/ui/node?path=/opener"] {
        let reply = gateway.get(target).await;
        let (code, text) = reply.text();
        assert!(code == 200 && text.contains("a\"") && !text.contains("opener"), "{text}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_is_told_who_holds_who_waits_and_who_holds_up_a_write() {
    let Fixture { cell, client, gateway } = start().await;
    let proxy = cell.endpoints();
    assert_eq!(gateway.get("/ui/cell").await.json()["servers"][0]["up"], true);

    let _lock = client.lock("/job").await.unwrap();
    let other = writer(&cell).await;
    let relay = Relay::start(cell.proxy_addresses()[0]).await.unwrap();
    let silent = Client::connect(relay.address().to_string()).await.unwrap();
    client.put("/config", "old").await.unwrap();
    // The read is cached only if the client has a lease. A write waits until the client has one.
    silent.put("/other", "").await.unwrap();
    silent.get("/config").await.unwrap();
    let ids = [&client, &other, &silent].map(|client| client.session_id().unwrap());
    relay.cut(Direction::Both);
    let reported = until(async || {
        let report = gateway.get("/ui/locks").await.json();
        let lock = &report["locks"][0];
        let delay = &report["delays"][0];
        let named = [&lock["holders"][0], &lock["waiters"][0], delay];
        named.iter().zip(&ids).all(|(who, id)| who["id"] == *id) && delay["path"] == "/config"
    });
    tokio::select! {
        () = reported => {}
        _ = other.lock("/job") => panic!("the lock has two holders"),
        _ = client.put("/config", "new") => panic!("the write went ahead before it was reported"),
    }
    assert!(gateway.get("/ui/sessions").await.json()["by_proxy"][&proxy].as_u64().unwrap() >= 3);

    let traffic = async || {
        let counts = gateway.get("/ui/traffic").await.json()["proxies"][&proxy].take();
        let [calls, keep_alives] = ["calls", "keep_alives"].map(|n| counts[n].as_u64().unwrap());
        (calls - keep_alives, keep_alives)
    };
    let (others, keep_alives) = traffic().await;
    assert!(keep_alives >= 3);
    for _ in 0..100 {
        client.exists("/elsewhere").await.unwrap();
    }
    until(async || traffic().await.0 >= others + 100).await;
}
