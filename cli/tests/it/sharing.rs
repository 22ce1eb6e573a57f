//! `lock --slots` and `shards`. The campaign `sharing.toml` checks their recipes under many faults.

use crate::{
    cell::{Cell, Dev, User},
    process::{Process, SIGKILL, SIGTERM, is_alive, until},
};

#[test]
fn a_semaphore_lets_in_as_many_as_it_has_slots_and_then_its_waiters_in_order() {
    let dev = Dev::start();
    let start = |name: &str| {
        let work = format!("echo {name} >> began; until [ -e {name}.go ]; do sleep 0.02; done");
        dev.wrap("lock /reboots --slots 2", &work)
    };
    let mut holders = Vec::new();
    for name in ["a", "b"] {
        holders.push(start(name));
        until("a holder", || dev.read("began").contains(name));
    }
    dev.run("lock /reboots --slots 2 --try -- true").fails(75, "all 2 slots");
    dev.run("lock /reboots --slots 3 -- true").fails(2, "in use with 2 slots");
    holders.push(start("c"));
    dev.await_waiters("/reboots/slot-0", 1);
    holders.push(start("d"));
    dev.await_waiters("/reboots/slots", 1);
    for (ending, began) in [("b", "a\nb\nc\n"), ("c", "a\nb\nc\nd\n")] {
        dev.touch(&format!("{ending}.go"));
        until("the next holder", || dev.read("began") == began);
    }
    dev.sh("touch a.go d.go").ok();
    for holder in holders {
        holder.finish().ok();
    }
}

/// Starts a worker, whose command for a shard notes a second owner that is still running.
fn worker(user: &User, name: &str, endpoints: &str) -> Process {
    let work = format!(
        r#"last=$(cut -d ' ' -f 2 "owner$RIMLOCK_SHARD" 2>/dev/null) || true
        if grep -qs '^State:.[RS]' "/proc/${{last:-none}}/status"; then touch doubled; fi
        echo {name} $$ > "owner$RIMLOCK_SHARD"; exec sleep 600"#
    );
    user.wrap(&format!("shards /work --count 12 --lock-delay 0s --endpoints {endpoints}"), &work)
}

#[track_caller]
fn await_shares<const N: usize>(user: &User, names: [&str; N]) {
    until("even shares", || {
        let owners = Vec::from_iter((0..12).map(|shard| user.read(&format!("owner{shard}"))));
        let owners = owners.iter().filter_map(|line| line.split_once(' '));
        let live = Vec::from_iter(owners.filter(|(_, pid)| is_alive(pid)).map(|(name, _)| name));
        names.iter().all(|name| live.iter().filter(|it| *it == name).count() == 12 / N)
    });
}

#[test]
fn twelve_shards_settle_evenly_after_the_deaths_of_a_master_a_proxy_and_a_worker() {
    let mut cell = Cell::start(3, "--lease 3s");
    let (first_proxy, first) = cell.proxy();
    let (_second_proxy, second) = cell.proxy();
    let servers = cell.user.endpoints.clone();
    let a = worker(&cell.user, "a", &servers);
    let b = worker(&cell.user, "b", &format!("{first},{second}"));
    let _c = worker(&cell.user, "c", &second);
    await_shares(&cell.user, ["a", "b", "c"]);
    cell.user.run("shards /work --count 6 -- true").fails(2, "have 12 shards, not 6");

    cell.kill(cell.master_of("/work/shard-0"));
    drop(first_proxy);
    a.signal(SIGKILL);
    await_shares(&cell.user, ["b", "c"]);
    let _d = worker(&cell.user, "d", &servers);
    await_shares(&cell.user, ["b", "c", "d"]);
    b.signal(SIGTERM);
    b.finish().ok();
    await_shares(&cell.user, ["c", "d"]);
    assert!(!cell.user.file("doubled").exists());
}
