//! Long-running commands boot before their cell, outlast a restore, and go on when nobody reads
//! their logs.

use std::{
    fs::{self, File},
    io::{Read, Write},
    net::TcpStream,
    os::unix::fs::OpenOptionsExt,
};

use nix::libc::O_NONBLOCK;
use rimlock_client::{Client, Error};

use crate::{
    cell::{Cell, RUNTIME, User, free_address},
    process::{Process, SIGTERM, until},
};

/// Returns the gateway's reply for the file at `path`, which is empty while the gateway is not up.
fn fetch(address: &str, path: &str) -> String {
    get(address, &format!("/v1/file{path}"))
}

fn get(address: &str, target: &str) -> String {
    let mut reply = String::new();
    if let Ok(mut stream) = TcpStream::connect(address) {
        write!(stream, "GET {target} HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
    }
    reply
}

/// One instance of each long-running command. Together they must notice what [`publish`] writes.
struct LongRunning<'a> {
    user: &'a User,
    name: &'a str,
    http: String,
    watch: Process,
    mirror: Process,
    leader: Process,
    announce: Process,
    gateway: Process,
}

impl<'a> LongRunning<'a> {
    fn start(user: &'a User, name: &'a str, endpoints: &str) -> Self {
        let start = |line: &str| user.start(&format!("{line} --endpoints {endpoints}"));
        let http = free_address();
        let announce = format!("announce /svc/{name} here --endpoints {endpoints}");
        Self {
            watch: start("watch /config"),
            mirror: start(&format!("watch /config --output {name}.copy")),
            leader: start("leader /lead --watch"),
            announce: user.wrap(&announce, &format!("echo >> {name}.starts; exec sleep 600")),
            gateway: start(&format!("gateway --http {http}")),
            user,
            name,
            http,
        }
    }

    fn expect(&mut self, value: &str) {
        let Self { user, name, .. } = *self;
        self.watch.expect(&format!("/config\t{value}\n"));
        self.leader.expect(&format!("{value}\n"));
        until("the copy", || user.read(&format!("{name}.copy")) == value);
        until("the announcement", || user.run(&format!("get /svc/{name}")).stdout == "here");
        until("the gateway", || fetch(&self.http, "/config").ends_with(value));
        assert_eq!(user.read(&format!("{name}.starts")), "\n", "the service starts once");
    }
}

/// Writes `value` to `/config`, and leads with it until the result is dropped.
fn publish(user: &User, value: &str) -> Process {
    user.run(&format!("put /config {value}")).ok();
    user.start(&format!("elect /lead {value} -- sleep 600"))
}

#[test]
fn commands_that_boot_before_the_cell_wait_for_it_and_say_so() {
    let mut cell = Cell::blank(1, "");
    cell.kill(0);
    let user = User::of(&cell.user.endpoints);
    let mut commands = LongRunning::start(&user, "early", &user.endpoints);
    let LongRunning { watch, mirror, leader, announce, gateway, .. } = &mut commands;
    for process in [watch, mirror, leader, announce, gateway] {
        process.expect("cannot reach the cell");
    }
    user.await_file("early.starts");
    for line in ["watch /a", "leader /a --watch", "announce /a v"] {
        user.run(&format!("{line} --timeout 1s")).fails(69, &user.endpoints);
    }

    cell.restart(0);
    commands.mirror.expect("rimlock init");
    user.run("init").ok();
    let _leader = publish(&user, "first");
    commands.expect("first");
}

#[test]
fn after_a_restore_commands_follow_the_new_cell_or_exit_with_the_cause() {
    let mut cell = Cell::start(1, "--lease 4s --max-lease 8s");
    let user = User::of(&cell.user.endpoints);
    let proxy_address = free_address();
    let mut proxy = user.start(&format!("proxy --listen {proxy_address} --lease 4s"));
    let leader = publish(&user, "before");
    let mut direct = LongRunning::start(&user, "direct", &user.endpoints);
    let mut proxied = LongRunning::start(&user, "proxied", &proxy_address);
    direct.expect("before");
    proxied.expect("before");
    let waiter = user.start("lock /lead -- touch ran");
    user.await_waiters("/lead", 1);
    let leaseless = RUNTIME.block_on(Client::connect(&user.endpoints)).unwrap().uncached();

    user.run("backup saved").ok();
    cell.kill(0);
    fs::remove_dir_all(cell.user.file("data0")).unwrap();
    cell.restart(0);
    user.run("init --from-backup saved --partitions 3").ok();

    leader.finish().fails(76, "has been replaced by cell");
    waiter.finish().fails(76, "has been replaced by cell");
    assert!(!user.file("ran").exists());
    let _leader = publish(&user, "after");
    direct.expect("after");
    proxied.expect("after");
    proxy.expect("has been replaced by cell");
    let refused = RUNTIME.block_on(leaseless.get("/config"));
    assert!(
        matches!(&refused, Err(Error::Expired(why)) if why.contains("replaced")),
        "{refused:?}"
    );
    assert_eq!(RUNTIME.block_on(leaseless.reconnect().get("/config")).unwrap().contents, "after");
}

#[test]
fn a_proxy_that_lists_itself_follows_a_restore_into_fewer_partitions_and_lacks_no_lease() {
    let mut cell = Cell::blank(1, "");
    let server = cell.user.endpoints.clone();
    cell.user.sh("rimlock init --partitions 3 && rimlock put /a kept && rimlock backup saved").ok();
    let [address, http] = [(); 2].map(|()| free_address());
    let options = format!("--listen {address} --http {http} --endpoints {server},{address}");
    let mut proxy = cell.user.start(&format!("proxy --lease 2s {options}"));
    let through_proxy = User::of(&address);
    until("the proxy", || through_proxy.run("get /a").stdout == "kept");

    cell.kill(0);
    fs::remove_dir_all(cell.user.file("data0")).unwrap();
    let leases = || {
        let metrics = get(&http, "/metrics");
        let gauges = metrics.lines().filter(|line| line.starts_with("rimlock_proxy_has_lease{"));
        gauges.filter_map(|line| line.rsplit(' ').next()).collect::<String>()
    };
    until("the leases to lapse", || leases() == "000");
    cell.restart(0);
    cell.user.sh("rimlock init --from-backup saved --partitions 1 && rimlock put /a new").ok();
    proxy.expect("has been replaced by cell");
    until("the new cell", || through_proxy.run("get /a").stdout == "new");
    until("every gauge", || leases() == "111");
}

#[test]
fn a_lease_that_is_cut_short_is_reported() {
    let cell = Cell::start(1, "");
    let (_proxy, address) = cell.proxy();
    let lock = |endpoints: &str| {
        cell.user.run(&format!("lock /l --lease 60s --endpoints {endpoints} -- true"))
    };
    lock(&address).fails(0, "asked for a lease of 60s and got 12s");
    assert!(!lock(&cell.user.endpoints).fails(0, "").stderr.contains("asked for"));
}

/// Makes a named pipe `full` and fills it. The pipe stays full for as long as the result is kept.
fn full_pipe(user: &User) -> File {
    user.sh("mkfifo full").ok();
    let mut options = File::options();
    options.read(true).write(true).custom_flags(O_NONBLOCK);
    let mut pipe = options.open(user.file("full")).unwrap();
    while pipe.write(b"\n").is_ok() {}
    pipe
}

#[test]
fn nothing_waits_for_a_log_that_is_a_full_pipe() {
    let [server, proxy, http] = [(); 3].map(|()| free_address());
    let user = User::of(&proxy);
    let _pipe = full_pipe(&user);
    let start = |line: &str| {
        user.script(&format!("RIMLOCK_LOG=rimlock=debug exec rimlock {line} >full 2>full"))
    };
    let announce = start("announce /svc/a here --check true");
    let servers = [
        start(&format!("gateway --http {http}")),
        start(&format!("proxy --listen {proxy} --endpoints {server}")),
        start(&format!("master --data data --listen {server}")),
    ];
    until("the cell", || user.run(&format!("init --endpoints {server}")).code() == 0);
    until("the announcement", || fetch(&http, "/svc/a").ends_with("here"));
    start("get /missing").finish().fails(3, "");
    for process in [announce].into_iter().chain(servers) {
        process.signal(SIGTERM);
        process.finish().ok();
    }
}
