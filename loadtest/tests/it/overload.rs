//! Groups, expectations, greedy clients, throttles and overloads, each at a tiny scale.

use std::fs;

use crate::tool::{expect_exit, prepare, runs};

#[test]
fn an_unmet_expectation_fails_the_run_and_an_earlier_runs_logs_are_gone() {
    let (folder, mut run) = prepare(
        r#"
        warm_up = "2s"
        duration = "2s"
        cell = { servers = 1, partitions = 1, proxies = 1 }
        clients = { count = 6, per_connection = 3, share_discovery = true, recorded = false }
        workload = { kind = "idle" }
        expect = { losses = 0, sessions = 6, memory_mib = 1 }
        "#,
    );
    let logs = folder.path().join("out/logs");
    for name in ["run-2", "mine"] {
        fs::create_dir_all(logs.join(name)).unwrap();
    }
    let printed = expect_exit(&mut run, 1);
    assert!(printed.contains(" met: fewest sessions at the proxies: 6,"), "{printed}");
    assert!(printed.contains("NOT MET: memory of the servers and proxies"), "{printed}");
    assert_eq!(printed.matches("NOT MET").count(), 1, "{printed}");
    assert!(logs.join("mine").exists() && !logs.join("run-2").exists());
}

#[test]
fn the_losses_of_a_paused_group_do_not_count_but_those_of_a_cut_off_one_do() {
    let (folder, mut run) = prepare(
        r#"
        duration = "7s"
        cell = { servers = 1, partitions = 1, lease = "2s" }
        clients = { count = 1, grace = "1s" }
        workload = { kind = "idle", held_ephemerals = 1 }
        group = [{ name = "a", clients = { count = 2, grace = "1s" }, workload = { kind = "idle", held_ephemerals = 1 } }]
        fault = [
            { at = "0s", kind = "cut", target = "client", for = "6s" },
            { at = "0s", kind = "pause", target = "client", group = "a", for = "6s" },
        ]
        expect = { losses = 0 }
        "#,
    );
    let printed = expect_exit(&mut run, 1);
    assert!(printed.contains("lost: 3 sessions, 0 locks, 3 ephemeral files"), "{printed}");
    assert_eq!(runs(&folder)[0]["expectations"][0]["measured"], 2.0);
}

#[test]
fn greedy_clients_reach_their_targets() {
    let (folder, mut run) = prepare(
        r#"
        duration = "4s"
        cell = { servers = 1, partitions = 2, proxies = 1, file_limit = 512 }
        workload = { mix = { register = 1, session = 1 }, rate = 10 }
        fault = [
            { at = "0s", kind = "large-reads", target = "proxy", count = 5, for = "4s" },
            { at = "0s", kind = "unread-reads", target = "master", count = 5, for = "4s" },
            { at = "0s", kind = "idle-connections", target = "server", count = 6, for = "4s" },
        ]
        expect = { done = { register = 1, session = 1 } }
        "#,
    );
    let printed = expect_exit(&mut run, 0);
    for line in [
        "large-reads at proxy-0: 1 connections, 5 reads sent, 5 answers taken",
        "unread-reads at server-0: 1 connections, 5 reads sent, 0 answers taken",
    ] {
        assert!(printed.contains(line), "{printed}");
    }
    assert!(runs(&folder)[0]["injected"][2]["greed"]["connections"].as_u64().unwrap() >= 6);
}

#[cfg(target_os = "linux")]
#[test]
fn a_throttled_process_works_but_gets_only_its_share() {
    let (folder, mut run) = prepare(
        r#"
        warm_up = "1s"
        duration = "3s"
        cell = { servers = 1, partitions = 1 }
        clients = { count = 1, recorded = false }
        workload = { kind = "reads" }
        fault = [{ at = "0s", kind = "throttle", target = "client", share = 0.05, for = "3s" }]
        expect = { done = { read = 1 } }
        "#,
    );
    expect_exit(&mut run, 0);
    // A closed loop of cache hits would otherwise use a whole core.
    let generator = &runs(&folder)[0]["processes"][1];
    assert_eq!(generator["name"], "generator-0");
    assert!(generator["median_cores"].as_f64().unwrap() < 0.3, "{generator}");
}

#[test]
fn observers_see_a_late_join_and_their_bytes_are_counted() {
    let (folder, mut run) = prepare(
        r#"
        duration = "4s"
        cell = { servers = 1, partitions = 1, proxies = 1 }
        clients = { count = 3, per_connection = 1 }
        workload = { kind = "idle", observe = true }
        group = [
            { name = "old", clients.count = 2, workload = { kind = "idle", held_ephemerals = 1 } },
            { name = "new", clients = { count = 1, start_at = "1s" }, workload = { kind = "idle", held_ephemerals = 1 } },
        ]
        expect = { losses = 0, bytes_per_client = 1024 }
        "#,
    );
    expect_exit(&mut run, 0);
    let run = &runs(&folder)[0];
    assert_eq!(run["by_operation"]["observed"]["done"], 3);
    assert!(run["received"]["mean_per_client"].as_f64().unwrap() > 30.0);
}

#[test]
fn an_overload_offers_a_multiple_of_the_capacity_that_its_ramp_found() {
    let (folder, mut run) = prepare(
        r#"
        duration = "60s"
        check = true
        cell = { servers = 1, partitions = 1, proxies = 1 }
        clients = { count = 2 }
        workload = { kind = "events", rate = 100 }
        overload = { call = "event", share = 0.05, factor = 3, for = "2s", baseline = "2s" }
        "#,
    );
    expect_exit(&mut run, 0);
    let overload = &runs(&folder)[0]["overload"];
    let figure = |name| overload[name].as_f64().unwrap();
    assert!(overload["ramp"].as_array().unwrap().len() >= 3, "{overload}");
    assert!(figure("useful_per_second") > 0.0, "{overload}");
    assert!(figure("offered_per_second") > figure("capacity_per_second"), "{overload}");
}

#[test]
fn operations_that_fall_due_while_their_client_starts_are_counted() {
    let (folder, mut run) = prepare(
        r#"
        duration = "3s"
        cell = { servers = 1, partitions = 1 }
        clients = { count = 1, start_at = "1s" }
        workload = { kind = "reads", warm_files = 1, rate = 100 }
        fault = [{ at = "0s", kind = "pause", target = "server", for = "2900ms" }]
        "#,
    );
    expect_exit(&mut run, 0);
    let reads = &runs(&folder)[0]["by_operation"]["read"];
    assert!(reads["done"].as_u64().unwrap() + reads["refused"].as_u64().unwrap() > 80, "{reads}");
}
