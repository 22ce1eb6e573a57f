//! Servers and proxies beside somebody who holds more connections than they have files for.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use crate::{
    cell::{User, free_address},
    process::{Process, until},
};

const FILE_LIMIT: usize = 256;
/// The first bytes of HTTP/2, and settings that change nothing.
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
/// The first byte of a TLS handshake.
const TLS_START: &[u8] = &[0x16];

fn start_with_few_files(user: &User, line: &str) -> Process {
    let mut process = user.script(&format!("ulimit -n {FILE_LIMIT}; exec rimlock {line}"));
    process.expect("listening on");
    process
}

/// Opens `count` connections. Half of them send `greeting`, and none sends anything more.
fn hold_idle(address: &str, count: usize, greeting: &[u8]) -> Vec<TcpStream> {
    let open = |number| {
        let mut stream = TcpStream::connect(address).unwrap();
        stream.write_all(if number % 2 == 0 { greeting } else { &[] }).unwrap();
        stream
    };
    (0..count).map(open).collect()
}

fn page(address: &str, path: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn idle_connections_make_room_for_the_disk_for_a_proxy_and_for_clients() {
    let [server, http, proxy] = [(); 3].map(|()| free_address());
    let user = User::of(&server);
    let line = format!("master --data data --listen {server} --http {http}");
    let mut master = start_with_few_files(&user, &line);
    user.run("init").ok();
    let mut holder = user.wrap("lock /l", "echo > held; sleep 600");
    user.await_file("held");

    let _idle = hold_idle(&server, FILE_LIMIT, PREFACE);
    let _idle = hold_idle(&http, FILE_LIMIT / 4, b"GET /");
    let _proxy = start_with_few_files(&user, &format!("proxy --listen {proxy}"));
    let _idle = hold_idle(&proxy, FILE_LIMIT, PREFACE);
    until("the proxy", || user.run(&format!("stat / --endpoints {proxy}")).code() == 0);
    // This is enough to make the disk start new files.
    std::fs::write(user.file("large"), vec![b'x'; 256 * 1024]).unwrap();
    user.sh(&format!("for n in $(seq 20); do rimlock put /f --endpoints {proxy} < large; done"))
        .ok();

    let metrics = page(&http, "/metrics");
    assert!(metrics.contains("rimlock_connections_closed_total{cause=\"limit\"}"), "{metrics}");
    assert!(!metrics.contains("rimlock_connections_closed_total{cause=\"limit\"} 0\n"));
    assert!(master.is_running() && !master.stderr().contains("Too many open files"));
    assert!(holder.is_running() && !holder.stderr().contains("jeopardy"));
}

#[test]
fn tls_handshakes_that_never_finish_hold_up_no_other() {
    let server = free_address();
    let user = User::of(&server);
    user.run("certs init ca").ok();
    for name in ["rimlock-server", "rimlock-admin"] {
        user.run(&format!("certs issue ca {name} --out {name} --host 127.0.0.1")).ok();
    }
    let line = format!("master --data data --listen {server} --tls rimlock-server");
    let master = start_with_few_files(&user, &line);
    let _unfinished = hold_idle(&server, FILE_LIMIT, TLS_START);
    user.run("init --tls rimlock-admin").ok();
    user.run("put /f x --tls rimlock-admin").ok();
    assert!(!master.stderr().contains("Too many open files"));
}
