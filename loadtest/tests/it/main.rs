//! Runs `rimlock-loadtest` as its users do, on small campaigns, and looks at its output and files.
#![allow(clippy::unwrap_used)]

mod overload;
mod tool;

use std::{
    fs,
    process::Stdio,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tool::{expect_exit, prepare, runs, tool};

#[test]
fn a_master_that_skips_the_gate_is_caught_and_its_history_fails_again() {
    let (folder, mut run) = prepare(
        r#"
        duration = "4s"
        cell = { servers = 1, partitions = 1, skip_gate_wait = true }
        clients = { count = 2, processes = 2 }
        workload = { mix = { read = 10, write = 1 }, rate = 500, files = 16 }
        fault = [{ at = "1s", kind = "cut", target = "client", for = "500ms", times = 3, every = "1s" }]
        "#,
    );
    assert!(expect_exit(&mut run, 1).contains("not linearizable"));
    assert!(runs(&folder)[0]["violations"].as_u64().unwrap() > 0);
    let again = expect_exit(tool(folder.path()).args(["check", "out/history.jsonl"]), 1);
    assert!(again.contains("not linearizable"));
}

#[test]
fn a_master_that_applies_half_of_each_transaction_is_caught_and_a_sound_one_passes() {
    let (folder, mut run) = prepare(
        r#"
        duration = "2s"
        check = true
        cell = { servers = 1, partitions = 1 }
        clients = { count = 3 }
        workload = { mix = { transfer = 4, sequential = 1, semaphore = 1 }, think = "5ms", shards = 12 }
        sweep.cell.halve_transactions = [false, true]
        "#,
    );
    assert!(expect_exit(&mut run, 1).contains("half a transaction"));
    let sound = &runs(&folder)[0];
    assert_eq!(sound["violations"], 0);
    for name in ["transfer", "sequential", "semaphore"] {
        assert!(sound["by_operation"][name]["done"].as_u64().unwrap() > 0, "{name}");
    }
}

#[test]
fn every_workload_runs_clean_and_the_report_keeps_text_as_text() {
    let (folder, mut run) = prepare(
        r#"
        name = "<script>alert(1)</script>"
        duration = "3s"
        check = true
        cell = { servers = 1, partitions = 2, proxies = 1 }
        clients = { count = 4, direct = 0.5 }
        workload = { think = "10ms" }
        sweep.workload.kind = ["startup", "locks", "elections", "watch", "ephemerals", "google"]
        "#,
    );
    expect_exit(&mut run, 0);
    let operations = ["start", "lock", "leader", "write", "ephemeral", "uncached_stat"];
    assert_eq!(runs(&folder).len(), operations.len());
    for (run, operation) in runs(&folder).iter().zip(operations) {
        assert!(run["by_operation"][operation]["done"].as_u64().unwrap() > 0, "{operation}");
    }
    let report = fs::read_to_string(folder.path().join("out/report.html")).unwrap();
    assert!(report.contains("<svg") && report.contains("&lt;script&gt;"));
    assert!(!report.contains("<script"));
}

#[test]
fn a_pause_shows_in_the_latency_of_every_call_that_fell_due_during_it() {
    let (folder, mut run) = prepare(
        r#"
        duration = "3s"
        cell = { servers = 1, partitions = 1 }
        workload = { kind = "reads", rate = 200 }
        fault = [{ at = "0s", kind = "pause", target = "client", for = "2500ms" }]
        warm_up = "500ms"
        "#,
    );
    expect_exit(&mut run, 0);
    assert!(runs(&folder)[0]["latency"]["p50_ms"].as_f64().unwrap() > 500.0);
}

#[test]
fn a_history_with_only_the_documented_fields_is_checked() {
    let folder = TempDir::new().unwrap();
    let line = |call: &str, value: &str, at: u64| {
        format!(
            r#"{{"client":1,"call":"{call}","path":"/f","value":"{value}","start_ns":{at},"end_ns":{at},"outcome":"done"}}"#
        )
    };
    let check = |last: String, code| {
        let lines = [line("write", "a", 1), line("write", "b", 2), last];
        fs::write(folder.path().join("h"), lines.join("\r\n")).unwrap();
        expect_exit(tool(folder.path()).args(["check", "h"]), code)
    };
    assert!(check(line("read", "b", 3), 0).contains("3 calls checked"));
    assert!(check(line("read", "a", 3), 1).contains(r#"read done "a""#));
    assert!(check(line("raed", "b", 3), 2).contains("line 3"));
}

#[test]
fn a_bad_campaign_is_refused_before_anything_is_written() {
    let (folder, mut run) = prepare("duration = \"1s\"\nwarmup = \"1s\"");
    assert!(expect_exit(&mut run, 2).contains("line 2: unknown field `warmup`"));
    assert!(!folder.path().join("out").exists());
}

#[cfg(target_os = "linux")]
#[test]
fn nothing_is_left_running_however_the_tool_is_stopped() {
    fn wait_for(what: &str, condition: impl Fn() -> bool) {
        let started = Instant::now();
        while !condition() {
            assert!(started.elapsed() < Duration::from_secs(60), "no {what}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }
    for signal in [Signal::INT, Signal::KILL] {
        let (folder, mut run) = prepare(
            r#"
            duration = "90s"
            cell = { servers = 1, partitions = 1 }
            workload = { kind = "idle" }
            fault = [{ at = "0s", kind = "pause", target = "server", for = "90s" }]
            "#,
        );
        // The tool and its children, and nothing else, have this working directory.
        let here = folder.path().canonicalize().unwrap();
        let ours = || {
            let all = fs::read_dir("/proc").unwrap().flatten().map(|entry| entry.path());
            all.filter(|process| fs::read_link(process.join("cwd")).is_ok_and(|cwd| cwd == here))
                .filter_map(|process| fs::read_to_string(process.join("stat")).ok())
        };
        let mut tool = run.stderr(Stdio::null()).spawn().unwrap();
        wait_for("paused server", || ours().any(|stat| stat.contains(") T ")));
        kill_process(Pid::from_child(&tool), signal).unwrap();
        assert!(!tool.wait().unwrap().success());
        wait_for("end of the children", || ours().next().is_none());
    }
}

#[test]
fn cached_locks_are_reused_and_handed_over_and_failures_are_counted_by_error() {
    let (folder, mut run) = prepare(
        r#"
        duration = "3s"
        cell = { servers = 1, partitions = 1 }
        clients = { count = 3, timeout = "500ms" }
        workload = { mix = { cached_lock = 2, lock = 1, write = 1 }, locks = 1, rate = 40 }
        fault = [{ at = "1s", kind = "pause", target = "server", for = "1500ms" }]
        "#,
    );
    assert!(expect_exit(&mut run, 0).contains(" OutcomeUnknown"));
    let operations = &runs(&folder)[0]["by_operation"];
    for name in ["cached_lock", "cached_lock_at_hand", "lock"] {
        assert!(operations[name]["done"].as_u64().unwrap() > 0, "{name}");
    }
    assert_eq!(operations["write"]["errors"]["OutcomeUnknown"], operations["write"]["unknown"]);
}

#[test]
fn a_server_is_replaced_and_the_authority_rotated_with_nothing_lost() {
    let (folder, mut run) = prepare(
        r#"
        duration = "20s"
        forbid_losses = true
        cell = { servers = 1, partitions = 1, proxies = 1, tls = true }
        clients = { count = 2, direct = 0.5 }
        workload = { rate = 20, held_locks = 1, held_ephemerals = 1 }
        step = [
            { do = "add-server", after = "0s" },
            { do = "rotate-ca", after = "0s" },
            { do = "remove-server", which = 0, after = "0s" },
            { do = "restart-proxy", which = 0, after = "0s" },
        ]
        "#,
    );
    expect_exit(&mut run, 0);
    assert_eq!(runs(&folder)[0]["steps"].as_array().unwrap().len(), 4);
}

#[test]
fn a_step_that_cannot_be_completed_fails_the_run() {
    let (_folder, mut run) = prepare(
        r#"
        duration = "2s"
        cell = { servers = 1, partitions = 1 }
        workload = { kind = "idle" }
        step = [{ do = "restart-server", which = 0, after = "0s" }]
        "#,
    );
    assert!(expect_exit(&mut run, 1).contains("not completed: step 1, restart-server 0"));
}

#[test]
fn a_loss_fails_a_run_that_forbids_it() {
    let (_folder, mut run) = prepare(
        r#"
        duration = "7s"
        forbid_losses = true
        cell = { servers = 1, partitions = 1, lease = "2s" }
        clients = { count = 1, grace = "1s" }
        workload = { kind = "idle", held_locks = 1, held_ephemerals = 1, lock_delay = "0s" }
        fault = [{ at = "0s", kind = "pause", target = "client", for = "6s" }]
        "#,
    );
    let printed = expect_exit(&mut run, 1);
    for lost in ["sessions", "locks", "ephemeral files"] {
        assert!(printed.contains(&format!("lost while held: {lost}")), "{printed}");
    }
}

#[test]
fn a_run_ends_once_its_operations_are_done_and_has_the_disk_use_by_the_second() {
    let (folder, mut run) = prepare(
        r#"
        duration = "1h"
        operations = 100
        cell = { servers = 1, partitions = 1 }
        workload = { kind = "writes" }
        "#,
    );
    expect_exit(&mut run, 0);
    let run = &runs(&folder)[0];
    assert!(run["by_operation"]["write"]["done"].as_u64().unwrap() >= 100);
    assert!(run["processes"][0]["disk_bytes"][0].as_f64().unwrap() > 0.0);
}

#[test]
fn a_comparison_gives_a_figure_for_every_row() {
    let (folder, mut run) = prepare(
        r#"
        [comparison]
        runs = 1
        duration = "2s"
        warm_up = "0s"
        quiet = "100ms"
        writers = 4
        callers = 2
        contenders = 2
        watchers = 3
        sessions = 5
        "#,
    );
    assert!(expect_exit(&mut run, 0).contains("Changes of holder, 2 contenders"));
    assert_eq!(runs(&folder).len(), 15);
    for run in runs(&folder) {
        assert!(run["operations"].as_u64().unwrap() > 0 && run["failed"] == 0, "{run}");
    }
    assert!(fs::read_to_string(folder.path().join("out/report.html")).unwrap().contains("<svg"));
}

#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
#[test]
fn power_cuts_take_unsynced_writes_and_break_no_promise() {
    let (folder, mut run) = prepare(
        r#"
        duration = "10s"
        cell = { partitions = 2, lease = "2s" }
        clients = { count = 4, timeout = "3s" }
        workload = { kind = "writes", think = "5ms", file_bytes = 8000 }
        fault = [
            { at = "0s", kind = "power-cut", target = "master", for = "200ms" },
            { at = "1s", kind = "power-cut", target = "all-servers", for = "100ms", times = 4, every = "2500ms" },
        ]
        "#,
    );
    expect_exit(&mut run, 0);
    let run = &runs(&folder)[0];
    let cuts = run["injected"].as_array().unwrap().iter();
    let losses = cuts.flat_map(|cut| cut["losses"].as_array().unwrap());
    assert!(losses.map(|losses| losses["sectors"].as_u64().unwrap()).sum::<u64>() > 0);
}
