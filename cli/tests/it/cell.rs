//! Cells of real processes.

use std::{
    net::TcpListener,
    path::PathBuf,
    process::Command,
    sync::{
        Condvar, LazyLock, Mutex,
        atomic::{AtomicU32, Ordering},
    },
};

use rimlock_local_cell::Relay;
use serde_json::Value;
use tempfile::TempDir;
use tokio::runtime::Runtime;

use crate::process::{Finished, Process, RIMLOCK, command, text, until};

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// A free address whose port the kernel never hands out, so that a server can come back to it.
pub fn free_address() -> String {
    static NEXT: LazyLock<AtomicU32> =
        LazyLock::new(|| AtomicU32::new(rand::random::<u16>().into()));
    loop {
        let address =
            format!("127.0.0.1:{}", 12_000 + NEXT.fetch_add(1, Ordering::Relaxed) % 18_000);
        if TcpListener::bind(&address).is_ok() {
            return address;
        }
    }
}

/// One of a few places for a cell. Short leases lapse if too many cells share the machine.
struct Place;

static PLACES: (Mutex<usize>, Condvar) = (Mutex::new(4), Condvar::new());

impl Place {
    fn take() -> Self {
        *PLACES.1.wait_while(PLACES.0.lock().unwrap(), |free| *free == 0).unwrap() -= 1;
        Self
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        *PLACES.0.lock().unwrap() += 1;
        PLACES.1.notify_one();
    }
}

/// Somebody with a working folder and a list of endpoints.
pub struct User {
    pub endpoints: String,
    folder: TempDir,
}

impl User {
    pub fn of(endpoints: &str) -> Self {
        Self { endpoints: endpoints.to_owned(), folder: tempfile::tempdir().unwrap() }
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn read(&self, name: &str) -> String {
        text(self.file(name))
    }

    pub fn touch(&self, name: &str) {
        std::fs::write(self.file(name), "").unwrap();
    }

    /// Waits until the file has a whole line, and returns its text.
    #[track_caller]
    pub fn await_file(&self, name: &str) -> String {
        until(name, || self.read(name).ends_with('\n'));
        self.read(name)
    }

    pub fn command(&self, program: &str) -> Command {
        command(program, &self.endpoints, self.folder.path())
    }

    /// Starts `rimlock` with the words of `line`.
    pub fn start(&self, line: &str) -> Process {
        Process::start(self.command(RIMLOCK).args(line.split_whitespace()))
    }

    /// The same, with `script` as the command after `--`.
    pub fn wrap(&self, line: &str, script: &str) -> Process {
        let words = line.split_whitespace().chain(["--", "sh", "-c", script]);
        Process::start(self.command(RIMLOCK).args(words))
    }

    pub fn script(&self, script: &str) -> Process {
        Process::start(self.command("sh").args(["-euc", script]))
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> Finished {
        self.start(line).finish()
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> Finished {
        self.script(script).finish()
    }

    /// Starts `line`, and returns once `/l` has `waiters` waiters.
    pub fn start_waiter(&self, line: &str, waiters: u64) -> Process {
        let waiter = self.start(line);
        self.await_waiters("/l", waiters);
        waiter
    }

    /// Waits until `count` sessions wait for the lock on `path`.
    #[track_caller]
    pub fn await_waiters(&self, path: &str, count: u64) {
        let line = format!("locks {path} --json");
        until("waiters", || self.run(&line).json()["locks"][0]["waiting"] == count);
    }
}

/// `rimlock dev`, and a user of it.
pub struct Dev {
    pub process: Process,
    pub user: User,
    pub servers: Vec<String>,
    _place: Place,
}

impl Dev {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(options: &str) -> Self {
        let (place, mut user) = (Place::take(), User::of(""));
        let line = format!("dev --listen 127.0.0.1:0 --json {options}");
        // A killed cell cannot remove its temporary data.
        let mut dev = user.command(RIMLOCK);
        let mut process =
            Process::start(dev.env("TMPDIR", user.file("")).args(line.split_whitespace()));
        process.expect("}\n");
        let ready: Value = serde_json::from_str(&process.stdout()).unwrap();
        user.endpoints = ready["proxy"].as_str().unwrap().to_owned();
        let servers = serde_json::from_value(ready["servers"].clone()).unwrap();
        Self { process, user, servers, _place: place }
    }

    /// A way to the proxy that can be cut.
    pub fn relay(&self) -> Relay {
        RUNTIME.block_on(Relay::start(self.user.endpoints.parse().unwrap())).unwrap()
    }
}

impl std::ops::Deref for Dev {
    type Target = User;

    fn deref(&self) -> &User {
        &self.user
    }
}

/// Servers and proxies, each a process.
pub struct Cell {
    pub addresses: Vec<String>,
    pub servers: Vec<Option<Process>>,
    /// Of the servers.
    pub user: User,
    options: String,
    _place: Place,
}

impl Cell {
    pub fn blank(servers: usize, options: &str) -> Self {
        let (place, addresses) =
            (Place::take(), Vec::from_iter((0..servers).map(|_| free_address())));
        let (user, options) = (User::of(&addresses.join(",")), options.to_owned());
        let down = addresses.iter().map(|_| None).collect();
        let mut cell = Self { addresses, servers: down, user, options, _place: place };
        (0..servers).for_each(|server| cell.restart(server));
        cell
    }

    pub fn start(servers: usize, options: &str) -> Self {
        let cell = Self::blank(servers, options);
        cell.user.run("init").ok();
        cell
    }

    pub fn restart(&mut self, server: usize) {
        let (address, options) = (&self.addresses[server], &self.options);
        let line = format!("master --data data{server} --listen {address} {options}");
        self.servers[server].insert(self.user.start(&line)).expect("listening on");
    }

    pub fn kill(&mut self, server: usize) {
        self.servers[server] = None;
    }

    pub fn server(&self, server: usize) -> &Process {
        self.servers[server].as_ref().unwrap()
    }

    #[track_caller]
    pub fn await_health(&self) {
        self.user.run("status --wait-healthy").ok();
    }

    /// The server that is master of the partition that holds `path`.
    pub fn master_of(&self, path: &str) -> usize {
        let partition = self.user.run(&format!("stat {path} --json")).json()["partition"].as_u64();
        let status = self.user.run("status --wait-healthy --json").json();
        let master = &status["partitions"][partition.unwrap() as usize]["master"];
        self.addresses.iter().position(|address| master == address).unwrap()
    }

    /// Starts a proxy, and returns it with its address once it serves.
    pub fn proxy(&self) -> (Process, String) {
        let mut proxy = self.user.start("proxy --listen 127.0.0.1:0 --json");
        proxy.expect("}\n");
        let report: Value = serde_json::from_str(&proxy.stdout()).unwrap();
        let address = report["listen"].as_str().unwrap().to_owned();
        until("the proxy", || self.user.run(&format!("stat / --endpoints {address}")).code() == 0);
        (proxy, address)
    }
}

/// One server and a proxy with TLS. The user is at the proxy, and has a folder for each principal.
pub struct Private {
    pub user: User,
    _processes: [Process; 2],
    _place: Place,
}

impl Private {
    /// `principal` gets a certificate, besides the three roles.
    pub fn start(principal: &str) -> Self {
        let (place, server, user) = (Place::take(), free_address(), User::of(&free_address()));
        user.run("certs init ca").ok();
        for name in ["rimlock-server", "rimlock-proxy", "rimlock-admin", principal] {
            user.run(&format!("certs issue ca {name} --out {name} --host 127.0.0.1")).ok();
        }
        let mut master =
            user.start(&format!("master --data data --listen {server} --tls rimlock-server"));
        master.expect("listening on");
        user.run(&format!("init --endpoints {server} --tls rimlock-admin")).ok();
        let listen = &user.endpoints;
        let proxy = user
            .start(&format!("proxy --endpoints {server} --listen {listen} --tls rimlock-proxy"));
        let cell = Self { user, _processes: [master, proxy], _place: place };
        until("the proxy", || cell.admin("stat /").code() == 0);
        cell
    }

    #[track_caller]
    pub fn admin(&self, line: &str) -> Finished {
        self.user.run(&format!("{line} --tls rimlock-admin"))
    }
}
