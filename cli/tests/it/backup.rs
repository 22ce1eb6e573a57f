//! Saving a cell, restoring it, and reading what earlier releases wrote.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    path::Path,
    time::{Duration, Instant},
};

use rimlock_client::{Client, Error, EventKind};
use rimlock_master::Backup;
use serde_json::Value;

use crate::{
    cell::{Cell, RUNTIME, User, free_address},
    process::{SIGINT, SIGKILL, until},
};

const SHORT_LEASE: Duration = Duration::from_secs(4);
const GENERATIONS: [&str; 4] =
    ["instance", "content_generation", "lock_generation", "acl_generation"];

fn generations(user: &User, path: &str) -> [u64; 4] {
    let stat = user.run(&format!("stat {path} --json")).json();
    GENERATIONS.map(|name| stat[name].as_u64().unwrap())
}

/// Asserts that every generation at `path` is above `floor`, and returns the highest.
#[track_caller]
fn assert_above(user: &User, path: &str, floor: u64) -> u64 {
    let found = generations(user, path);
    assert!(found.iter().all(|&n| floor < n && n < 1 << 53), "{path}: {found:?} after {floor}");
    found.into_iter().max().unwrap()
}

fn tree(user: &User) -> String {
    user.run("ls -R --values /").ok()
}

/// Kills every server, and starts blank ones at the same addresses.
pub fn start_over(cell: &mut Cell) {
    for server in 0..cell.servers.len() {
        cell.kill(server);
    }
    for server in 0..cell.servers.len() {
        fs::remove_dir_all(cell.user.file(&format!("data{server}"))).ok();
        cell.restart(server);
    }
}

#[test]
fn after_two_of_three_servers_are_destroyed_the_survivor_brings_the_data_back() {
    let mut cell = Cell::start(3, "--checkpoint-entries 10");
    cell.user.sh("for n in $(seq 25); do rimlock put /d$((n % 5))/f$n value-$n; done").ok();
    cell.user.sh("rimlock rm /d1/f1; rimlock mkdir /empty; rimlock lock /l -- true").ok();
    cell.user.run("elect /lead gone -- true").ok();
    let before = tree(&cell.user);
    let given = ["/l", "/d0/f25", "/empty"].map(|path| assert_above(&cell.user, path, 0));
    let given = given.into_iter().max().unwrap();
    let client =
        Client::builder(&cell.user.endpoints).lease(SHORT_LEASE).grace(SHORT_LEASE).connect();
    let client = RUNTIME.block_on(client).unwrap();
    cell.await_health();
    let lock = RUNTIME.block_on(client.lock("/l")).unwrap();
    let (_proxy, proxy) = cell.proxy();
    let watcher = Client::builder(proxy).lease(SHORT_LEASE).grace(SHORT_LEASE).connect();
    let mut watch = RUNTIME.block_on(async { watcher.await?.watch("/l").await }).unwrap();

    cell.kill(0);
    cell.kill(1);
    cell.user.run("backup saved").fails(69, "partition 0");
    cell.user.run("backup saved --data data2").fails(1, "in use");
    cell.user.run("backup saved --data typo").fails(1, "typo");
    assert!(!cell.user.file("saved").exists() && !cell.user.file("typo").exists());
    cell.kill(2);
    cell.user.run("backup saved --data data2").fails(0, "only servers that are missing");
    assert_eq!(cell.user.run("backup both --data data1 data2").fails(0, "").stderr, "");
    start_over(&mut cell);
    cell.user.run("init --from-backup saved").ok();

    assert_eq!(tree(&cell.user), before);
    for path in ["/", "/l", "/d0", "/d0/f25"] {
        assert_above(&cell.user, path, given.max(lock.sequencer().generation()));
    }
    let restored = RUNTIME.block_on(Client::connect(&cell.user.endpoints)).unwrap().uncached();
    let is_elected = |path| RUNTIME.block_on(restored.stat(path)).unwrap().elected;
    assert!(is_elected("/lead") && !is_elected("/d0/f25"));
    cell.user.run("put /d1/f1 again").ok();
    assert_above(&cell.user, "/d1/f1", given);
    cell.user.run(&format!("check {}", lock.sequencer())).fails(4, "");
    RUNTIME.block_on(async {
        assert!(!lock.regained().await || client.put("/l", "late").await.is_err());
        assert!(matches!(client.get("/l").await, Err(Error::Expired(_))));
        while watch.next().await.unwrap().kind != EventKind::Expired {}
    });
}

#[test]
fn a_backup_restores_into_any_shape_and_each_restore_raises_the_generations() {
    let mut cell = Cell::start(3, "");
    let fill = "for n in 1 2 3 4 5 6; do head -c 262144 /dev/urandom > big; rimlock put /a/b/big$n < big; done
        rimlock put /top 1; rimlock mkdir /guarded
        rimlock put /acl/few alice; rimlock acl set /guarded --write few; rimlock rm -r /acl";
    cell.user.sh(fill).ok();
    let announcer = cell.user.start("announce /a/here me");
    until("the announcement", || cell.user.run("stat /a/here").code() == 0);
    let saved = cell.user.run("backup saved --json").json();
    assert_eq!((&saved["nodes"], &saved["bytes"]), (&11.into(), &(6 * 262_144 + 1).into()));
    assert_eq!(cell.user.run("backup saved --verify --json").json(), saved);
    assert_eq!(fs::metadata(cell.user.file("saved")).unwrap().permissions().mode() & 0o77, 0);
    drop(announcer);
    cell.user.run("init --from-backup saved").fails(4, "only onto blank servers");

    let mut given = 0;
    for partitions in [1, 7] {
        // These writes come after the backup, and their generations must not be used again either.
        cell.user.sh("rimlock put /top 2; rimlock put /top 3").ok();
        given = given.max(assert_above(&cell.user, "/top", 0));
        start_over(&mut cell);
        let init = format!("init --from-backup saved --partitions {partitions} --json");
        let formed = cell.user.run(&init).json();
        assert_eq!(formed["partitions"].as_array().unwrap().len(), partitions);
        assert_eq!(cell.user.run(&init).json()["cell"], formed["cell"]);
        assert_above(&cell.user, "/top", given);
        assert_eq!(cell.user.run("get /top").ok(), "1");
        cell.user.sh("rimlock get /a/b/big6 | cmp - big").ok();
        cell.user.run("stat /a/here").fails(3, "");
        cell.user.run("put /guarded/new v").ok();
        assert!(cell.user.run("acl get /guarded/new").ok().contains("few"));
    }

    // A server that joins later must get the restored nodes, although they are in no log.
    cell.kill(0);
    fs::remove_dir_all(cell.user.file("data0")).unwrap();
    cell.restart(0);
    cell.user.run(&format!("member replace {0} {0}", cell.addresses[0])).ok();
    for server in 0..3 {
        cell.kill(server);
    }
    assert_eq!(cell.user.run("backup again --data data0 --json").json()["nodes"], 12);
}

/// Restores `file` into a new cell with the shortest lease, and returns how long the first lock
/// took.
fn wait_after_restoring(file: &Path, meanwhile: impl FnOnce(&User)) -> Duration {
    let cell = Cell::blank(1, "--lease 2s --max-lease 2s");
    let began = Instant::now();
    cell.user.run(&format!("init --from-backup {}", file.display())).fails(0, "grants no lock");
    meanwhile(&cell.user);
    cell.user.run("lock /l --shared -- true").ok();
    began.elapsed()
}

#[test]
fn a_backup_records_the_lease_that_a_proxy_may_stretch_to() {
    let cell = Cell::start(1, "--lease 2s --max-lease 2s");
    let _proxy = cell.user.start("proxy --listen 127.0.0.1:0 --lease 2s");
    let path = cell.user.file("backup");
    until("the backup to cover the proxy", || {
        cell.user.run(&format!("backup {}", path.display())).ok();
        let longest = Backup::read(&path).unwrap().longest_lease();
        std::fs::remove_file(&path).unwrap();
        longest == Some(Duration::from_secs(62))
    });
}

#[test]
fn a_restored_cell_grants_no_lock_for_the_old_cells_longest_lease() {
    let files = User::of("");
    let salvaged = files.file("salvaged");
    let waiting = files.file("waiting");
    let mut old = Cell::start(1, "--lease 2s --max-lease 13s");
    old.user.run("put /l value").ok();
    old.kill(0);
    old.user.run(&format!("backup {} --data data0", salvaged.display())).ok();
    drop(old);
    let longest = Duration::from_secs(15);
    let began = Instant::now();

    let waited = wait_after_restoring(&salvaged, |user| {
        user.run("lock /l --try -- true").fails(75, "restored from a backup");
        user.run(&format!("backup {}", waiting.display())).ok();
        // A backup of a cell that is still waiting carries the rest of the wait.
        let rest = Backup::read(&waiting).unwrap().longest_lease().unwrap();
        assert!(began.elapsed() + rest >= longest, "{rest:?}");
        assert_eq!(user.run("get /l").ok(), "value");
    });
    assert!(waited >= longest, "{waited:?}");
}

#[test]
fn a_backup_records_the_lease_of_a_proxy_that_has_gone() {
    let cell = Cell::start(1, "--lease 2s --max-lease 2s");
    let longest_lease = || {
        cell.user.run("backup saved").ok();
        Backup::read(&cell.user.file("saved")).unwrap().longest_lease().unwrap()
    };
    let proxy = cell.user.start("proxy --listen 127.0.0.1:0 --lease 2s --max-lease 4s");
    until("the proxy's lease", || longest_lease() == Duration::from_secs(6));
    drop(proxy);
    until("the proxy's expiry", || {
        cell.user.run("status --json").json()["proxies"].as_array().unwrap().is_empty()
    });
    assert_eq!(longest_lease(), Duration::from_secs(6));
}

#[test]
fn a_backup_that_records_no_lease_waits_for_the_new_cells_longest() {
    let waited = wait_after_restoring(Path::new(&fixture("cell.backup")), |_| {});
    assert!(waited >= Duration::from_secs(4), "{waited:?}");
}

#[test]
fn a_bad_file_is_refused_and_a_good_one_is_never_half_replaced() {
    let cell = Cell::blank(1, "");
    let user = &cell.user;
    let good = fs::read(fixture("cell.backup")).unwrap();
    let newer = [&good[..18], &[3], &good[19..]].concat();
    for (bytes, cause) in [
        (&good[..good.len() - 1], "damaged"),
        (&newer, "format 3"),
        (b"hello", "not a Rimlock backup"),
    ] {
        fs::write(user.file("bad"), bytes).unwrap();
        user.run("backup bad --verify").fails(1, cause);
        user.run("init --from-backup bad").fails(1, cause);
    }
    user.run("backup missing --verify").fails(3, "missing");
    fs::write(user.file("old"), &good).unwrap();
    user.run("backup old").fails(69, "rimlock init");
    assert_eq!(fs::read(user.file("old")).unwrap(), good);
    user.run("init").ok();
    user.run("backup data0").fails(1, "not a regular file");
}

#[test]
fn a_backup_goes_through_pipes_and_links() {
    let mut cell = Cell::start(1, "");
    cell.user.sh("rimlock put /a kept; head -c 262144 /dev/zero | rimlock put /big").ok();
    cell.user.sh("rimlock backup - | cat > piped").fails(0, "3 nodes");
    assert!(cell.user.sh("cat piped | rimlock backup - --verify").ok().contains("3 nodes"));
    cell.user.sh("rimlock backup /dev/fd/1 | rimlock backup - --verify").fails(0, "3 nodes");
    cell.user.sh("head -c 999 piped | rimlock backup - --verify").fails(1, "damaged");
    cell.user.sh("{ rimlock backup - || echo $? > status; } | true").fails(0, "cannot write");
    assert_eq!(cell.user.read("status"), "1\n");
    cell.user.sh("mkfifo pipe; rimlock backup pipe & rimlock backup pipe --verify; wait $!").ok();
    cell.user.sh("ln -s target link; rimlock backup link; rimlock backup target --verify").ok();
    assert!(cell.user.file("link").is_symlink() && !cell.user.file("-").exists());
    start_over(&mut cell);
    cell.user.sh("cat piped | rimlock init --from-backup -").ok();
    assert_eq!(cell.user.run("get /a").ok(), "kept");
}

#[test]
fn a_data_directory_is_saved_without_a_change_to_it() {
    let user = User::of("");
    let original = fixture("data-with-ledger");
    assert!(user.command("cp").args(["-R", &original, "data"]).status().unwrap().success());
    user.sh("mkdir scratch; chmod -R a-w data").ok();
    let saved = user.sh("TMPDIR=$PWD/scratch rimlock backup saved --data data");
    user.sh("chmod -R u+w data; rmdir scratch").ok();
    saved.ok();
    assert!(user.command("diff").args(["-r", &original, "data"]).status().unwrap().success());
    user.sh("TMPDIR=/nowhere rimlock backup saved --data data").fails(1, "TMPDIR");
    user.sh("echo > data/mark; rimlock backup saved --data data")
        .fails(1, "directory data is damaged");
}

#[test]
fn an_interrupted_backup_of_data_directories_leaves_no_copy_behind() {
    let user = User::of("");
    assert!(user.command("cp").args(["-R", &fixture("data"), "data"]).status().unwrap().success());
    // The command copies the first directory, and then waits for ever to open the second's lock.
    user.sh("mkdir scratch stuck; touch stuck/identity; mkfifo stuck/lock").ok();
    for signal in [SIGINT, SIGKILL] {
        let backup = user.script("TMPDIR=$PWD/scratch exec rimlock backup saved --data data stuck");
        until("the copy", || user.sh("ls scratch/*/*/db").code() == 0);
        backup.signal(signal);
        until("the copy to go", || fs::read_dir(user.file("scratch")).unwrap().count() == 0);
    }
}

fn fixture(name: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1");
    folder.join(name).to_str().unwrap().to_owned()
}

fn assert_has_the_fixtures_nodes(user: &User) {
    assert_eq!(user.run("get /config/motd").ok(), "hello");
    assert_eq!(user.run("get /config/bytes").bytes, b"\0\xff\n");
    assert_eq!(user.run("get /late").ok(), "only in the log");
    assert_eq!(user.run("ls /").ok(), "config\nempty\njobs\nlate\n");
    assert!(user.run("acl get /config/motd").ok().contains("deployers"));
}

#[test]
fn a_backup_of_format_1_is_restored() {
    let cell = Cell::blank(1, "");
    fs::copy(fixture("cell.backup"), cell.user.file("saved")).unwrap();
    assert_eq!(
        cell.user.run("init --from-backup saved --json").json()["name"],
        Value::from("fixture")
    );
    assert_has_the_fixtures_nodes(&cell.user);
}

#[test]
fn a_data_directory_of_format_1_is_served() {
    let address = free_address();
    let mut user = User::of("");
    assert!(user.command("cp").args(["-R", &fixture("data"), "data"]).status().unwrap().success());
    user.run("backup saved --data data").ok();
    assert!(user.run("backup saved --verify").ok().contains("8 nodes"));
    let mut server = user.start(&format!("master --data data --listen {address}"));
    server.expect("listening on");
    user.endpoints = address.clone();
    user.run(&format!("member replace fixture.invalid:7400 {address}")).ok();
    assert_has_the_fixtures_nodes(&user);
}

#[test]
fn a_ledger_of_format_1_is_read() {
    let cell = Cell::blank(1, "");
    let copy = ["-R", &fixture("data-with-ledger"), "old"];
    assert!(cell.user.command("cp").args(copy).status().unwrap().success());
    cell.user.run("backup saved --data old").ok();
    cell.user.run("init --from-backup saved").ok();
    assert_has_the_fixtures_nodes(&cell.user);
    assert_eq!(cell.user.run("get /config/recent").ok(), "only in the ledger");
}
