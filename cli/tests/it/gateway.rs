//! The `gateway` command, and the gateway of `dev`.

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream, UdpSocket},
    time::Duration,
};

use serde_json::Value;

use crate::{
    cell::{Dev, TlsCell, User, free_address},
    process::{Process, until},
};

// The response codes of DNS.
const NO_ERROR: u8 = 0;
const REFUSED: u8 = 5;

/// The address for `protocol` among those that `process` has printed.
fn address(process: &Process, protocol: &str) -> String {
    let addresses: Value = serde_json::from_str(&process.stdout()).unwrap();
    addresses[protocol].as_str().unwrap().to_owned()
}

/// Returns the gateway's whole response for `target`.
fn response(gateway: &Process, target: &str) -> String {
    let mut stream = TcpStream::connect(address(gateway, "http")).unwrap();
    let mut reply = String::new();
    stream.write_all(format!("GET {target} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut reply).unwrap();
    reply
}

/// Returns the HTTP status and the body that the gateway serves for `target`.
fn fetch(gateway: &Process, target: &str) -> (u16, String) {
    let reply = response(gateway, target);
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// `rimlock gateway`, once it has reached its cell.
pub struct Gateway {
    pub process: Process,
}

impl Gateway {
    pub fn start(user: &User, options: &str) -> Self {
        let mut process = user.start(&format!("gateway --http 127.0.0.1:0 --json {options}"));
        process.expect("}\n");
        until("the gateway", || fetch(&process, "/metrics").1.contains("gateway_in_touch 1"));
        Self { process }
    }

    pub fn get(&self, target: &str) -> (u16, String) {
        fetch(&self.process, target)
    }

    /// The response code for the TXT records of `name`, and the whole message as text.
    fn txt(&self, name: &str) -> (u8, String) {
        let mut query = vec![0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
        for label in name.split('.') {
            query.push(label.len() as u8);
            query.extend(label.bytes());
        }
        query.extend([0, 0, 16, 0, 1]);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut reply = [0; 512];
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        socket.send_to(&query, address(&self.process, "dns")).unwrap();
        let length = socket.recv(&mut reply).unwrap();
        (reply[3] & 0xf, String::from_utf8_lossy(&reply[..length]).into())
    }
}

#[test]
fn dev_has_a_gateway_and_another_can_serve_one_directory() {
    let dev = Dev::start();
    dev.run("put /svc/a hello").ok();
    assert_eq!(fetch(&dev.process, "/v1/file/svc/a").1, "hello");

    let gateway = Gateway::start(&dev, "--root /svc");
    assert!(gateway.process.stdout().contains("\"dns\":null"));
    assert_eq!(gateway.get("/v1/file/a").1, "hello");
}

#[test]
fn a_gateway_says_who_has_changed_a_file() {
    let cell = TlsCell::start("zoë");
    cell.user.run("put /svc/a 1 --tls zoë").ok();
    let gateway = Gateway::start(&cell.user, "--tls zoë");
    let file = response(&gateway.process, "/v1/file/svc/a");
    assert!(file.contains("\r\nrimlock-changed-by: zo%C3%AB\r\n"), "{file}");
    for target in ["/v1/dir/svc", "/ui/node?path=/svc/a"] {
        assert!(gateway.get(target).1.contains(r#""changed_by":"zoë""#), "{target}");
    }
}

#[test]
fn a_gateway_shows_only_what_its_principal_may_read() {
    let cell = TlsCell::start("reader");
    for line in
        ["put /acl/few reader", "put /svc/a plain", "put /svc/b hush", "acl set /svc/b --read few"]
    {
        cell.admin(line).ok();
    }
    let gateway = Gateway::start(&cell.user, "--dns 127.0.0.1:0 --tls reader");
    // This puts the file in the gateway's cache, and among the answers that it keeps for outages.
    assert!(gateway.txt("b.svc.rimlock").1.contains("hush"));
    assert_eq!(gateway.get("/v1/file/svc/b"), (200, "hush".into()));

    cell.admin("put /acl/nobody #").ok();
    cell.admin("acl set /svc/b --read nobody").ok();
    for target in ["/v1/file/svc/b", "/v1/leader/svc/b"] {
        let (code, body) = gateway.get(target);
        assert!(
            code == 403 && body.contains("reader may not read /svc/b"),
            "{target}: {code} {body}"
        );
    }
    assert!(gateway.get("/ui/node?path=/svc/b").1.contains("reader may not read /svc/b"));
    assert_eq!(gateway.txt("b.svc.rimlock").0, REFUSED);
    let (code, records) = gateway.txt("svc.rimlock");
    assert_eq!(code, NO_ERROR);
    for listing in [records, gateway.get("/v1/dir/svc").1, gateway.get("/ui/node?path=/svc").1] {
        assert!(listing.contains("plain") && !listing.contains("hush"), "{listing}");
    }

    cell.admin("acl set /svc --read nobody").ok();
    assert_eq!((gateway.get("/v1/dir/svc").0, gateway.txt("svc.rimlock").0), (403, REFUSED));
    assert!(gateway.get("/metrics").1.contains("rimlock_tls_reload_failed 0"));
}

#[test]
fn the_status_page_has_sessions_and_locks_only_from_an_admins_gateway() {
    let cell = TlsCell::start("reader");
    for (principal, private) in [("reader", 403), ("rimlock-admin", 200)] {
        let gateway = Gateway::start(&cell.user, &format!("--tls {principal}"));
        let codes = ["cell", "node", "sessions", "locks", "traffic"]
            .map(|part| gateway.get(&format!("/ui/{part}")).0);
        assert_eq!(codes, [200, 200, private, private, private], "{principal}");
    }
}

#[test]
fn a_gateway_raises_its_limit_on_files_and_takes_no_more_connections_than_fit() {
    let script = "ulimit -Sn 100; ulimit -Hn 300; exec rimlock gateway --http 127.0.0.1:0";
    let user = User::of(&free_address());
    user.script(script).expect("only 172 connections: this process may open 300 files");
}

#[test]
fn a_gateway_with_a_bad_setting_does_not_start() {
    let user = User::of(&free_address());
    for (options, cause) in [
        ("--domain a..b", "not a domain"),
        ("--root svc", "not a path"),
        ("--ttl 1500ms", "whole number"),
        ("--max-connections 9", "from 10"),
        ("--lease 1s", "a lease lasts"),
        ("--dns 0.0.0.0:0", "--insecure"),
    ] {
        user.run(&format!("gateway --http 127.0.0.1:0 {options}")).fails(2, cause);
    }
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    for command in ["gateway", "dev --listen 127.0.0.1:0"] {
        user.run(&format!("{command} --dns {address}")).fails(1, &address);
    }
}
