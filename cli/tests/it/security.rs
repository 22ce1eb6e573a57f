//! TLS, roles and ACLs.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use rimlock_client::{Client, Connections, Error, EventKind};
use rimlock_proto::{Code, Failure, v1};
use rimlock_transport::{net::Dialer, tls::Tls};
use tonic_prost::ProstCodec;

use crate::{
    cell::{Cell, RUNTIME, User, free_address},
    process::{Finished, Process, until},
};

const PRINCIPALS: [&str; 5] = ["rimlock-server", "rimlock-proxy", "rimlock-admin", "alice", "bob"];

/// Three servers and a proxy, with a folder of certificates for each principal.
struct Secure {
    cell: Cell,
    keys: User,
    proxy: Process,
    proxy_address: String,
}

impl Secure {
    fn start() -> Self {
        let keys = User::of("");
        keys.run("certs init ca").ok();
        for name in PRINCIPALS {
            keys.run(&format!("certs issue ca {name} --out {name} --host 127.0.0.1")).ok();
        }
        let tls = |name| format!("--tls {}", keys.file(name).display());
        let cell = Cell::blank(3, &tls("rimlock-server"));
        let proxy_address = free_address();
        cell.user.run(&format!("init {}", tls("rimlock-admin"))).ok();
        let proxy =
            cell.user.start(&format!("proxy --listen {proxy_address} {}", tls("rimlock-proxy")));
        let secure = Self { cell, keys, proxy, proxy_address };
        until("the proxy", || secure.run("alice", &secure.proxy_address, "stat /").code() == 0);
        secure
    }

    fn line(&self, who: &str, endpoints: &str, line: &str) -> String {
        format!("{line} --endpoints {endpoints} --tls {}", self.keys.file(who).display())
    }

    fn run(&self, who: &str, endpoints: &str, line: &str) -> Finished {
        self.cell.user.run(&self.line(who, endpoints, line))
    }

    fn admin(&self, line: &str) -> String {
        self.run("rimlock-admin", &self.proxy_address, line).ok()
    }

    /// The endpoints for reaching the cell directly, and through the proxy.
    fn both_ways(&self) -> [&str; 2] {
        [&self.cell.user.endpoints, &self.proxy_address]
    }

    async fn client(&self, who: &str, endpoints: &str) -> Client {
        let connections = Connections::with_tls(self.keys.file(who), None).unwrap();
        Client::builder(endpoints).connections(connections).connect().await.unwrap()
    }
}

#[test]
fn a_proxy_refuses_just_what_a_master_does() {
    let secure = Secure::start();
    // The ACL file is itself private, and no master has read it yet.
    for line in [
        "put /acl/alice alice",
        "put /acl/nobody #",
        "acl set /acl/alice --read nobody",
        "mkdir /private",
        "put /open/plain p",
        "put /open/secret s",
    ] {
        secure.admin(line);
    }
    secure.admin("acl set /private --read alice --write alice --change alice");
    secure.admin("acl set /open/secret --read alice");

    for endpoints in secure.both_ways() {
        secure.run("alice", endpoints, "put /private/f hush").ok();
        // These reads also put the file and the listing in the proxy's cache.
        assert_eq!(secure.run("alice", endpoints, "get /private/f").ok(), "hush");
        secure.run("alice", endpoints, "ls /private").ok();
        for line in [
            "get /private/f",
            "stat /private/f",
            "ls /private",
            "watch /private/f",
            "watch /private",
            "put /private/f x",
            "put /private/new x",
            "mkdir /private/d",
            "rm /private/f",
            "acl set /private/f --read=",
        ] {
            secure.run("bob", endpoints, line).fails(77, "bob may not");
        }
        secure
            .cell
            .user
            .wrap(&secure.line("bob", endpoints, "lock /private/f"), "true")
            .finish()
            .fails(77, "bob may not");
        for line in
            ["put /acl/alice bob", "put /acl/new bob", "rm /acl/alice", "acl set /acl --write=x"]
        {
            secure.run("alice", endpoints, line).fails(77, "only admins");
        }
        RUNTIME.block_on(async {
            let bob = secure.client("bob", endpoints).await;
            let listed = bob.list_with_contents("/open").await.unwrap();
            assert_eq!(
                Vec::from_iter(listed.iter().map(|entry| entry.contents.is_some())),
                [true, false]
            );
            assert!(matches!(bob.get("/open/secret").await, Err(Error::Denied(_))));
        });
    }
    assert_eq!(secure.admin("get /private/f"), "hush");
}

#[test]
fn a_change_to_an_acl_counts_from_the_next_call_and_an_admin_undoes_a_lock_out() {
    let secure = Secure::start();
    secure.admin("put /f one");
    secure.admin("put /acl/team bob");
    secure.admin("acl set /f --read team --write team --change team");
    for endpoints in secure.both_ways() {
        secure.run("alice", endpoints, "get /f").fails(77, "/acl/team");
        secure.admin("put /acl/team alice");
        secure.run("alice", endpoints, "put /f two").ok();
        RUNTIME.block_on(async {
            let alice = secure.client("alice", endpoints).await;
            let mut watch = alice.watch("/f").await.unwrap().only(&[EventKind::ContentsChanged]);
            let lock = alice.lock("/f").await.unwrap();
            secure.admin("put /f three");
            watch.next().await.unwrap();

            secure.admin("put /acl/team bob");
            secure.admin("put /f four");
            assert!(matches!(watch.next().await, Err(Error::Denied(_))));
            assert!(matches!(alice.put("/f", "five").await, Err(Error::Denied(_))));
            lock.release().await.unwrap();
            alice.close().await;
        });
        secure.run("bob", endpoints, "get /f").ok();
    }
    secure.admin("rm /acl/team");
    secure.run("bob", &secure.proxy_address, "acl set /f --read=").fails(77, "/acl/team");
    secure.admin("acl set /f --read=");
    assert_eq!(secure.run("bob", &secure.proxy_address, "get /f").ok(), "four");
}

#[test]
fn each_privileged_call_is_for_its_role_alone() {
    let secure = Secure::start();
    let server = &secure.cell.addresses[0];
    let [servers, proxies, admins, anyone, _] = PRINCIPALS;
    for (who, at) in
        PRINCIPALS[..4].iter().flat_map(|who| [(who, server), (who, &secure.proxy_address)])
    {
        let tls = Tls::load(&secure.keys.file(who), None).unwrap();
        let channel = RUNTIME.block_on(async { Dialer(Some(tls)).channel(&at.parse().unwrap()) });
        // Each call is also malformed, so that a call which is let through changes nothing.
        macro_rules! only {
            ($roles:expr, $method:expr, $message:expr) => {
                let reply: Result<tonic::Response<v1::Done>, _> = RUNTIME.block_on(async {
                    let mut grpc = tonic::client::Grpc::new(channel.clone());
                    grpc.ready().await.unwrap();
                    let method = format!("/rimlock.{}", $method).parse().unwrap();
                    grpc.unary(tonic::Request::new($message), method, ProstCodec::default()).await
                });
                let denied = reply.is_err_and(|it| Failure::from(it).code() == Code::Denied);
                assert_eq!(denied, !$roles.contains(who), "{who} at {at}: {}", $method);
            };
        }
        let empty = v1::Done {};
        let passed_on = [servers, proxies, admins];
        for method in ["consensus.Raft/Exchange", "consensus.Raft/InstallSnapshot"] {
            only!([servers], method, empty);
        }
        for method in ["Plan", "Seed", "ChangeMembers", "Export"] {
            only!([admins], &format!("v1.Admin/{method}"), empty);
        }
        only!([servers, admins], "v1.Admin/Enlist", empty);
        only!([servers, proxies, admins, anyone], "v1.Admin/Describe", empty);
        only!([servers], "v1.Rimlock/ChangeBody", empty);
        only!(passed_on, "v1.Rimlock/Inspect", empty);
        only!(passed_on, "v1.Rimlock/Evict", empty);
        only!([proxies], "v1.Rimlock/Attach", empty);
        let identity = Some(v1::Identity { proxy_address: at.clone(), ..Default::default() });
        for call in [
            v1::KeepAliveRequest { identity, ..Default::default() },
            v1::KeepAliveRequest {
                tenure: 1,
                holding: vec![v1::Key::default()],
                ..Default::default()
            },
            v1::KeepAliveRequest { tenure: 1, withheld: vec![1], ..Default::default() },
        ] {
            only!([proxies], "v1.Rimlock/KeepAlive", call);
        }
        let lapsed =
            v1::EndSessionRequest { lapsed: Some(Default::default()), ..Default::default() };
        only!([proxies], "v1.Rimlock/EndSession", lapsed);
        // Every change has its context in the same field.
        let context = Some(v1::Context { principal: "carol".into(), ..Default::default() });
        let for_carol = v1::CloseRequest { path: String::new(), context };
        let changes =
            "Open Close SetContents MakeDirectory Delete SetACL Acquire TryAcquire Release";
        for method in changes.split(' ') {
            only!([proxies], &format!("v1.Rimlock/{method}"), for_carol.clone());
        }
    }
    for endpoints in secure.both_ways() {
        secure.run("alice", endpoints, "status").ok();
        secure.run("alice", endpoints, "sessions").fails(77, "only an admin");
        secure.run("alice", endpoints, "locks").fails(77, "only an admin");
        secure.run("alice", endpoints, "backup saved").fails(77, "only an admin");
        secure
            .run("alice", endpoints, &format!("member remove {server}"))
            .fails(77, "only an admin");
    }
    secure.admin("backup saved");
}

#[test]
fn a_tls_mistake_is_reported_as_one() {
    let secure = Secure::start();
    let keys = &secure.keys;
    let user = &secure.cell.user;
    let mut lingering = TcpStream::connect(&secure.proxy_address).unwrap();
    lingering.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").unwrap();
    keys.sh("rimlock certs init other; rimlock certs issue other eve --out stranger
             cp -r stranger unknown; cp ca/ca.crt unknown/; cp -r alice mixed; cp bob/tls.key mixed/")
        .ok();
    for endpoints in secure.both_ways() {
        assert!(
            user.run(&format!("get /f --endpoints {endpoints}"))
                .stderr
                .contains("this cell needs TLS")
        );
        secure
            .run("stranger", endpoints, "get /f")
            .fails(69, "not signed by an authority in our ca.crt");
        secure
            .run("unknown", endpoints, "get /f")
            .fails(69, "not signed by an authority in the peer's ca.crt");
        secure
            .run("alice", endpoints, "get /f --tls-server-name elsewhere")
            .fails(69, "--tls-server-name");
    }
    secure.run("mixed", &secure.proxy_address, "get /f").fails(2, "does not go with tls.crt");
    secure.run("missing", &secure.proxy_address, "get /f").fails(2, "ca.crt");
    keys.run("master --data d --listen 127.0.0.1:0 --tls alice").fails(2, "not in --server-names");
    keys.run("certs init ca").fails(4, "already holds");

    let plain = free_address();
    let mut server = keys.start(&format!("master --data d --listen {plain}"));
    server.expect("listening on");
    secure.run("alice", &plain, "get /f").fails(69, "may not be using TLS");

    lingering.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    lingering.read_to_end(&mut Vec::new()).expect("a caller without TLS is hung up on");
}

#[test]
fn the_authority_is_rotated_with_no_restart_and_no_lost_lock() {
    let mut secure = Secure::start();
    let address = secure.proxy_address.clone();
    let mut holder = secure.cell.user.wrap(
        &secure.line("alice", &address, "lock /l"),
        "echo $RIMLOCK_SEQUENCER >held; exec sleep 600",
    );
    let sequencer = secure.cell.user.await_file("held");
    assert!(secure.admin("locks --json").contains("\"principal\":\"alice\""));
    let each = |script: &str| {
        drop(
            secure.keys.sh(&format!("for who in {}; do {script}; done", PRINCIPALS.join(" "))).ok(),
        )
    };

    let key = fs::read(secure.keys.file("rimlock-proxy/tls.key")).unwrap();
    fs::copy(secure.keys.file("bob/tls.key"), secure.keys.file("rimlock-proxy/tls.key")).unwrap();
    until("the report", || secure.proxy.stderr().contains("keeping the old TLS files"));
    secure.admin("stat /");
    fs::write(secure.keys.file("rimlock-proxy/tls.key"), key).unwrap();

    secure
        .keys
        .sh("rimlock certs init next; cp -r bob old-bob; cat next/ca.crt >>old-bob/ca.crt")
        .ok();
    each("cat next/ca.crt >>$who/ca.crt");
    each("rimlock certs issue next $who --out $who --host 127.0.0.1");
    let logged = [0, 1, 2].map(|server| secure.cell.server(server).stderr().len());
    each("cp next/ca.crt $who/ca.crt");
    until("the old authority to go", || secure.run("old-bob", &address, "stat /").code() != 0);
    secure.run("old-bob", &address, "stat /").fails(69, "the peer's ca.crt");

    // Every connection that was made under the old authority is closed, and made again.
    let has_dropped = |server: usize| {
        secure.cell.server(server).stderr()[logged[server]..].contains("cannot reach the server")
    };
    until("a link between servers to close", || (0..3).any(has_dropped));
    secure.admin("status --wait-healthy");
    secure.cell.kill(0);
    secure.cell.restart(0);
    secure.admin("status --wait-healthy");
    secure.admin(&format!("check {sequencer}"));
    assert!(holder.is_running());
}

#[test]
fn files_that_cannot_be_read_in_time_hold_up_no_connection() {
    let keys = User::of("");
    keys.sh("rimlock certs init ca
             rimlock certs issue ca rimlock-server --out server --host 127.0.0.1
             rimlock certs issue ca rimlock-admin --out admin")
        .ok();
    let address = free_address();
    let mut server = keys.start(&format!("master --data d --listen {address} --tls server"));
    server.expect("listening on");
    keys.sh("mkfifo hung; mv hung server/ca.crt").ok();
    // The `open` returns once the server has opened the pipe. The server's read then hangs for as
    // long as the pipe stays open.
    let _pipe = fs::File::options().write(true).open(keys.file("server/ca.crt")).unwrap();
    keys.run(&format!("init --endpoints {address} --tls admin")).ok();
    keys.run(&format!("put /f v --endpoints {address} --tls admin")).ok();
}
