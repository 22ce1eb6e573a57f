//! Tests of power cuts under a whole server, from its first start on. The server is alone, so no
//! other replica can make up for what it loses.

use std::{
    env,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{self, Command},
    thread,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use rimlock_consensus::Config;
use rimlock_power_cut::{Disk, Trap};
use tempfile::TempDir;

use crate::cell::Cell;

const PARTITIONS: u32 = 2;
const ACKNOWLEDGED: &str = "acknowledged write ";
const SIGKILL: i32 = 9;

fn value_of(write: u32) -> String {
    format!("{write:08}").repeat(1 + write as usize % 300)
}

/// Checks that the server in `root` has the first `acknowledged` writes, and makes `more`.
async fn check_and_write(root: &Path, acknowledged: u32, more: u32) {
    let tune = |config: &mut Config| {
        config.data = root.join("data");
        config.checkpoint_entries = 3;
    };
    let cell = Cell::tuned(1, PARTITIONS, tune).await;
    for partition in 0..PARTITIONS {
        let values = cell.agreed(partition).await;
        for write in (partition..acknowledged).step_by(PARTITIONS as usize) {
            let found = values.get(write.to_string().as_bytes());
            assert!(found.is_some_and(|found| *found == value_of(write)), "write {write} was lost");
        }
    }
    for write in acknowledged..acknowledged + more {
        cell.put(write % PARTITIONS, &write.to_string(), &value_of(write)).await;
        println!("{ACKNOWLEDGED}{write}");
    }
}

/// Runs the calling test again as a child, which writes until `trap` kills it. Without a trap, the
/// child only checks the directory. Returns how many writes have been acknowledged in all.
fn run_child(disk: &Disk, acknowledged: u32, trap: Option<Trap>) -> u32 {
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env("ACKNOWLEDGED", acknowledged.to_string())
        .env("WRITES", if trap.is_some() { "10000" } else { "0" })
        .envs(disk.environment_with_instant_syncs())
        .envs(trap.map(Trap::environment).unwrap_or_default())
        .output()
        .unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let ended_as_planned = if trap.is_some() {
        output.status.signal() == Some(SIGKILL)
    } else {
        output.status.success()
    };
    assert!(ended_as_planned, "{} under {trap:?}:\n{printed}", output.status);
    acknowledged + printed.matches(ACKNOWLEDGED).count() as u32
}

#[tokio::test]
async fn a_server_that_checkpoints_often_loses_nothing_acknowledged_in_many_power_cuts() {
    if let Some(root) = env::var_os("POWER_CUT_ROOT") {
        let number = |name| env::var(name).unwrap().parse().unwrap();
        check_and_write(Path::new(&root), number("ACKNOWLEDGED"), number("WRITES")).await;
        process::exit(0);
    }
    let mut rng = StdRng::seed_from_u64(0);
    let folder = TempDir::new().unwrap();
    let disk = Disk::new(&folder.path().join("root"), &folder.path().join("record")).unwrap();
    let mut acknowledged = 0;
    for cut in 0..40 {
        // The first cuts come early, while the directory is made and the cell is formed.
        let nth = rng.random_range(1..=3 + cut);
        let pattern = ["*.jnl", "*/ledger/*"][cut as usize % 2];
        acknowledged = run_child(&disk, acknowledged, Some(Trap::Kill { pattern, nth }));
        disk.cut_power(rng.random()).unwrap();
    }
    run_child(&disk, acknowledged, None);
    assert!(acknowledged > 40, "only {acknowledged} writes were made");
}
