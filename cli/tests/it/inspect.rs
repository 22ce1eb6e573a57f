//! `sessions`, `locks` and `status`.

use rimlock_client::Client;
use rimlock_local_cell::Direction;
use serde_json::json;

use crate::{
    cell::{Dev, RUNTIME, User},
    gateway::Gateway,
    lock::UNTIL_DONE,
    process::{SIGCONT, SIGSTOP, is_alive, state, until, wait_for},
};

#[test]
fn a_write_that_hangs_on_a_silent_client_behind_a_proxy_names_it() {
    let dev = Dev::with("--lease 20s");
    let relay = dev.relay();
    let direct = User::of(&dev.servers.join(","));
    dev.run("put /d/f old").ok();
    let cacher = RUNTIME.block_on(Client::connect(relay.address().to_string())).unwrap();
    // The first read may come before the lease that lets it be cached.
    for _ in 0..2 {
        RUNTIME.block_on(cacher.put("/d/other", "")).unwrap();
        RUNTIME.block_on(cacher.get("/d/f")).unwrap();
    }
    relay.cut(Direction::Both);
    let mut writer = direct.start("put /d/f new");
    writer.expect("is waiting for the proxy");
    let host = dev.sh("uname -n").ok();
    for user in [&dev.user, &direct] {
        let delays = user.run("locks /d/f --json").json()["delays"].clone();
        let [delay] = &delays.as_array().unwrap()[..] else { panic!("{delays}") };
        assert_eq!(delay["id"], cacher.session_id().unwrap(), "{delay}");
        assert_eq!([&delay["host"], &delay["proxy"]], [host.trim(), &dev.endpoints]);
        assert_eq!(delay["pid"], std::process::id());
        assert!((1..=20_000).contains(&delay["left_ms"].as_u64().unwrap()));
    }
    let table = dev.run("locks /d").ok();
    let row = table.lines().find(|row| row.starts_with("/d/f")).expect(&table);
    let words = Vec::from_iter(row.split_whitespace());
    let pid = std::process::id().to_string();
    assert_eq!(words[..6], ["/d/f", "delays", "a", "write", host.trim(), &pid]);
    let left: f64 = words[6].trim_end_matches('s').parse().unwrap();
    assert!(left > 0.0 && left <= 12.0 && row.contains(&dev.endpoints), "{row}");
    relay.heal();
    assert_eq!(writer.finish().fails(0, "").stderr.lines().count(), 1);
}

#[test]
fn a_paused_gateway_holds_no_write_up_for_a_whole_cache_term() {
    let dev = Dev::with("--lease 30s");
    dev.run("put /f old").ok();
    // A gateway is a client with a cache. Its first read may come before the lease that allows one.
    let cacher = Gateway::start(&dev, "");
    for _ in 0..3 {
        // The write lets the entries that the last read started reach the disk.
        dev.run("put /other x").ok();
        assert_eq!(cacher.get("/v1/file/f"), (200, "old".into()));
    }
    let pid = cacher.process.pid().to_string();
    cacher.process.signal(SIGSTOP);
    until("it to stop", || state(&pid) == Some('T'));

    dev.run("put /f new --timeout 8s").ok();
    cacher.process.signal(SIGCONT);
    assert_eq!(cacher.get("/v1/file/f"), (200, "new".into()));
}

#[test]
fn sessions_are_listed_through_proxies_and_can_be_evicted() {
    let dev = Dev::start();
    let direct = User::of(&dev.servers.join(","));
    let holder = dev.wrap("lock /l --lock-delay 0s", UNTIL_DONE);
    let command = dev.await_file("held");
    let waiter = direct.start_waiter("lock /l -- true", 1);
    let mut watcher = dev.start("watch /l");
    watcher.expect("current");
    let id_of = |user: &User, pid: u32, proxy| {
        let session = wait_for("the session", || {
            let found = user.run("sessions --json").json();
            found["sessions"].as_array()?.iter().find(|session| session["pid"] == pid).cloned()
        });
        assert!(session["proxy"] == proxy && session["lease_left_ms"].is_u64(), "{session}");
        session["id"].as_str().unwrap().to_owned()
    };
    for user in [&dev.user, &direct] {
        let lock = user.run("locks --json").json()["locks"][0].clone();
        assert_eq!(lock["holders"][0]["id"], id_of(user, holder.pid(), json!(dev.endpoints)));
        assert_eq!(lock["waiters"][0]["id"], id_of(user, waiter.pid(), json!(null)));
        assert!(lock["holders"][0]["lease_left_ms"].is_u64(), "{lock}");
    }

    direct
        .run(&format!("sessions evict {}", id_of(&direct, watcher.pid(), json!(dev.endpoints))))
        .ok();
    watcher.expect("expired");
    let id = id_of(&dev, holder.pid(), json!(dev.endpoints));
    direct.run(&format!("sessions evict {id} --endpoints {}", dev.endpoints)).ok();
    holder.finish().fails(76, "lost the lock");
    assert!(!is_alive(&command));
    waiter.finish().ok();
    until("it to be forgotten", || dev.run(&format!("sessions evict {id}")).code() == 3);
    dev.run("sessions evict 12").fails(2, "32 hex digits");
}

#[test]
fn status_names_every_server_partition_and_proxy() {
    let dev = Dev::with("--partitions 2");
    // `status` leaves the proxies out if their list is slow to come, so it may need several tries.
    let status = wait_for("a proxy", || {
        Some(dev.run("status --wait-healthy --json").json()).filter(|s| s["proxies"] != json!([]))
    });
    assert_eq!(status["proxies"], json!([dev.endpoints]));
    let [_, partition] = &status["partitions"].as_array().unwrap()[..] else { panic!("{status}") };
    assert!(dev.servers.iter().any(|server| partition["master"] == *server));
    assert_eq!([&partition["id"], &partition["failures_tolerated"]], [1, 1]);
    assert_eq!(partition["replicas"][2]["up"], true);
    assert!(dev.run("status --wait-healthy").ok().contains("healthy"));
    dev.run(&format!("status --can-stop {}", dev.endpoints)).fails(2, "not a server");
}
