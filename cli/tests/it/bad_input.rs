//! A user's mistake gets a message that names the cause, and changes nothing.

use std::net::TcpListener;

use crate::{
    cell::{Cell, Dev, User, free_address},
    process::{Process, RIMLOCK},
};

#[test]
fn malformed_paths_and_oversized_files_change_nothing() {
    let dev = Dev::start();
    dev.run("put /kept old").ok();
    let long = format!("/{}", "n".repeat(256));
    let deep = "/d".repeat(65);
    for (path, cause) in [
        ("relative", "must start with /"),
        ("/a/../b", ". and .."),
        ("/a/\x1b", "control character"),
        (&long, "255 bytes"),
        (&deep, "64 levels"),
    ] {
        for line in ["put {} x", "get {}", "mkdir -p {}", "lock {} -- touch ran", "watch {}"] {
            dev.run(&line.replace("{}", path)).fails(2, cause);
        }
    }
    for path in ["/kept", "/new/file"] {
        dev.sh(&format!("head -c 262145 /dev/zero | rimlock put {path}")).fails(2, "256 KiB");
    }
    dev.sh("yes | rimlock put /kept").fails(2, "256 KiB");
    dev.run("put /kept").fails(2, "standard input is empty");
    dev.run("put /kept/child x").fails(2, "/kept");
    dev.run("lock /new --lock-delay 61s -- touch ran").fails(2, "60 s");
    dev.run("get /kept --timeout 5").fails(2, "500ms");
    dev.run("get /kept --lease 1s").fails(2, "2 s");
    dev.run("check 7").fails(2, "not a sequencer");
    dev.run("rm -r /").fails(2, "cannot be deleted");
    assert_eq!(dev.run("ls -R --values").ok().replace("/acl\n", ""), "/kept\told\n");
    assert!(!dev.file("ran").exists());
}

#[test]
fn endpoints_work_as_people_type_them() {
    let dev = Dev::start();
    let port = dev.endpoints.rsplit(':').next().unwrap();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let silent = silent.local_addr().unwrap();
    for endpoints in [
        format!(":{port}"),
        format!("http://127.0.0.1:{port}/"),
        format!("{silent}, 127.0.0.1:{port},"),
        dev.servers[1].clone(),
    ] {
        dev.sh(&format!("RIMLOCK_ENDPOINTS=, rimlock stat / --endpoints '{endpoints}'")).ok();
    }
    dev.run(&format!("stat / --endpoints {port}")).fails(2, "host:port");
}

#[test]
fn a_cell_that_cannot_be_reached_is_named_with_each_cause() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let closed = free_address();
    let address = silent.local_addr().unwrap();
    let user = User::of(&format!("{address},{closed}"));
    for process in ["get /a", "status", "lock /a -- true", "init"].map(|line| user.start(line)) {
        let refused = format!("{closed}: Connection refused");
        process.finish().fails(69, &refused).fails(69, &format!("{address}: no answer"));
    }
}

#[test]
fn a_port_or_a_data_directory_in_use_is_refused() {
    let cell = Cell::start(1, "");
    let user = &cell.user;
    let taken = &cell.addresses[0];
    user.run("put /a kept").ok();
    user.run("master --data data0 --listen :0").fails(1, "data0").fails(1, "in use");
    for line in [
        format!("master --data new --listen {taken}"),
        format!("master --data new --listen :0 --http {taken}"),
        format!("proxy --listen {taken}"),
        format!("dev --dir new --listen {taken}"),
    ] {
        user.run(&line).fails(1, taken).fails(1, "in use");
        assert!(!user.file("new").exists(), "{line}");
    }
    assert_eq!(user.run("get /a").ok(), "kept");
}

#[test]
fn a_server_listens_beyond_loopback_only_when_told_that_it_is_insecure() {
    let user = User::of(&free_address());
    for server in ["master --data new", "proxy", "dev"] {
        user.run(&format!("{server} --listen 0.0.0.0:0")).fails(2, "--insecure");
    }
    user.run("master --data new --listen :0 --lease 9s --max-lease 3s").fails(2, "--max-lease");
    assert!(!user.file("new").exists());
}

#[test]
fn a_server_of_another_cell_is_refused_and_neither_cell_changes() {
    let mut cell = Cell::blank(3, "");
    let [a, b, c] = &cell.addresses.clone()[..] else { unreachable!() };
    cell.user.run("get /a").fails(69, "init");
    let form = |at| cell.user.run(&format!("init --json --endpoints {at}")).json()["cell"].clone();
    let first = form(a);
    let second = form(b);
    assert_eq!(form(a), first, "init is safe to repeat");
    let first = first.as_str().unwrap();
    let second = second.as_str().unwrap();
    cell.user.run(&format!("init --endpoints {a},{b}")).fails(4, first).fails(4, second);
    cell.user
        .run(&format!("init --endpoints {a},{c}"))
        .fails(4, first)
        .fails(4, "`rimlock member`");
    cell.user.run(&format!("status --endpoints {c}")).fails(69, "init");

    // A client of the first cell then finds the second cell at the first one's address.
    let script = "echo > held; until [ -e done ]; do sleep 0.05; done";
    let line = format!("lock /a --lease 2s --grace 3s --endpoints {a}");
    let holder = cell.user.wrap(&line, script);
    cell.user.await_file("held");
    for server in 0..2 {
        cell.kill(server);
    }
    let mut other_cell = cell.user.start(&format!("master --data data1 --listen {a}"));
    other_cell.expect("listening on");
    holder.finish().fails(76, "lost the lock");
    drop(other_cell);
    cell.restart(1);
    cell.user.run(&format!("stat /a --endpoints {b}")).fails(3, "does not exist");
}

#[test]
fn a_full_partition_refuses_growth_by_name_and_still_locks_overwrites_and_deletes() {
    let cell = Cell::start(1, "--max-partition-mib 1");
    let user = &cell.user;
    user.sh("for n in 1 2 3 4; do head -c 262144 /dev/zero | rimlock put /d/$n; done").ok();
    user.run("put /d/5 x").fails(1, "is full");
    user.run("lock /d/sub/new -- true").ok();
    user.run("elect /d/leader me -- true").ok();
    user.run("announce /d/member me -- true").ok();
    crate::process::until("the warning", || cell.server(0).stderr().contains("refuses new data"));
    user.run("stat /d/5").fails(3, "does not exist");
    user.wrap("lock /d/1", "head -c 262144 /dev/zero | rimlock put /d/2").finish().ok();
    user.run("rm /d/1").ok();
    user.run("put /d/5 x").ok();
}

#[test]
fn variables_work_as_env_files_leave_them() {
    let dev = Dev::start();
    dev.run("put /a -Xmx2g").ok();
    let get = |variables: &[(&str, &str)]| {
        let mut command = dev.command(RIMLOCK);
        Process::start(command.args(["get", "/a"]).envs(variables.iter().copied())).finish()
    };
    let names = ["TIMEOUT", "LEASE", "GRACE", "TLS", "TLS_SERVER_NAME", "JSON", "LOG"];
    let names = names.map(|name| format!("RIMLOCK_{name}"));
    for empty in ["", " ", "\r", "\"\"", "''"] {
        assert_eq!(get(&names.each_ref().map(|name| (name.as_str(), empty))).ok(), "-Xmx2g");
    }
    let endpoints = format!("\"{},\"\r", dev.endpoints);
    let untidy = [
        ("RIMLOCK_ENDPOINTS", endpoints.as_str()),
        ("RIMLOCK_TIMEOUT", "'1m' "),
        ("RIMLOCK_JSON", "false\r"),
        ("TOKIO_WORKER_THREADS", ""),
    ];
    assert_eq!(get(&untidy).ok(), "-Xmx2g");
    get(&[("RIMLOCK_TLS", "~/tls"), ("HOME", "/nowhere")]).fails(2, "/nowhere/tls");
    get(&[("RIMLOCK_ENDPOINTS", ",")]).fails(2, "the list is empty");
    get(&[("TOKIO_WORKER_THREADS", "0")]).fails(2, "TOKIO_WORKER_THREADS");
}
