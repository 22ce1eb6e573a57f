//! The harness for cells of real processes, and for users who run commands against them.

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

/// Returns a free address on loopback. Its port is below the range that the kernel hands out, so no
/// other socket takes the port while a server is restarted.
pub fn free_address() -> String {
    const FIRST_PORT: u32 = 12_000;
    const PORTS: u32 = 18_000;
    static NEXT: LazyLock<AtomicU32> =
        LazyLock::new(|| AtomicU32::new(rand::random::<u16>().into()));
    loop {
        let address =
            format!("127.0.0.1:{}", FIRST_PORT + NEXT.fetch_add(1, Ordering::Relaxed) % PORTS);
        if TcpListener::bind(&address).is_ok() {
            return address;
        }
    }
}

/// Short leases lapse if more cells than this share the machine.
const MAX_CELLS: usize = 4;

static FREE_PERMITS: Mutex<usize> = Mutex::new(MAX_CELLS);
static PERMIT_FREED: Condvar = Condvar::new();

/// The right to run one cell, of which there are [`MAX_CELLS`].
struct Permit;

impl Permit {
    fn take() -> Self {
        *PERMIT_FREED.wait_while(FREE_PERMITS.lock().unwrap(), |free| *free == 0).unwrap() -= 1;
        Self
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        *FREE_PERMITS.lock().unwrap() += 1;
        PERMIT_FREED.notify_one();
    }
}

/// A user of the command line, who has a working folder and a list of endpoints.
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

    /// Starts `rimlock` with the words of `line`, and with the shell script `script` after `--`.
    pub fn wrap(&self, line: &str, script: &str) -> Process {
        let words = line.split_whitespace().chain(["--", "sh", "-c", script]);
        Process::start(self.command(RIMLOCK).args(words))
    }

    /// Starts a shell script, which stops at its first failure.
    pub fn script(&self, script: &str) -> Process {
        Process::start(self.command("sh").args(["-euc", script]))
    }

    /// Runs `rimlock` with the words of `line`, to its end.
    #[track_caller]
    pub fn run(&self, line: &str) -> Finished {
        self.start(line).finish()
    }

    /// Runs a shell script to its end.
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

/// A running `rimlock dev`, and a user whose endpoint is its proxy.
pub struct Dev {
    pub process: Process,
    pub user: User,
    pub servers: Vec<String>,
    _permit: Permit,
}

impl Dev {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(options: &str) -> Self {
        let permit = Permit::take();
        let mut user = User::of("");
        let line = format!("dev --listen 127.0.0.1:0 --json {options}");
        // A killed cell cannot remove its temporary data, so the data goes in the user's folder.
        let mut dev = user.command(RIMLOCK);
        let mut process =
            Process::start(dev.env("TMPDIR", user.file("")).args(line.split_whitespace()));
        process.expect("}\n");
        let ready: Value = serde_json::from_str(&process.stdout()).unwrap();
        user.endpoints = ready["proxy"].as_str().unwrap().to_owned();
        let servers = serde_json::from_value(ready["servers"].clone()).unwrap();
        Self { process, user, servers, _permit: permit }
    }

    /// Starts a relay to the proxy, which a test can cut.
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

/// A cell in which each server and each proxy is a process of its own.
pub struct Cell {
    pub addresses: Vec<String>,
    /// The servers in the order of `addresses`. A server that has been killed is `None`.
    pub servers: Vec<Option<Process>>,
    /// A user whose endpoints are the servers.
    pub user: User,
    /// Further options for every `rimlock master`.
    options: String,
    _permit: Permit,
}

impl Cell {
    /// Starts servers, and does not form a cell from them.
    pub fn blank(servers: usize, options: &str) -> Self {
        let permit = Permit::take();
        let addresses = Vec::from_iter((0..servers).map(|_| free_address()));
        let user = User::of(&addresses.join(","));
        let options = options.to_owned();
        let down = addresses.iter().map(|_| None).collect();
        let mut cell = Self { addresses, servers: down, user, options, _permit: permit };
        for server in 0..servers {
            cell.restart(server);
        }
        cell
    }

    pub fn start(servers: usize, options: &str) -> Self {
        let cell = Self::blank(servers, options);
        cell.user.run("init").ok();
        cell
    }

    pub fn restart(&mut self, server: usize) {
        let address = &self.addresses[server];
        let options = &self.options;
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

/// A cell of one server and one proxy, with TLS. The user's endpoint is the proxy, and the user has
/// a folder of certificates for each principal.
pub struct TlsCell {
    pub user: User,
    _processes: [Process; 2],
    _permit: Permit,
}

impl TlsCell {
    /// Starts the cell, with certificates for the three roles and for `principal`.
    pub fn start(principal: &str) -> Self {
        let permit = Permit::take();
        let server = free_address();
        let user = User::of(&free_address());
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
        let cell = Self { user, _processes: [master, proxy], _permit: permit };
        until("the proxy", || cell.admin("stat /").code() == 0);
        cell
    }

    #[track_caller]
    pub fn admin(&self, line: &str) -> Finished {
        self.user.run(&format!("{line} --tls rimlock-admin"))
    }
}
