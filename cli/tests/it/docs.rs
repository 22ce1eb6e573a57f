//! Checks that the shell commands in the manual work as they are written.

use std::path::Path;

use crate::{cell::Dev, process::Process};

/// Joins the `sh` blocks of a page into one script. Commands that build the program or start a cell
/// belong in `console` blocks, which are not run.
fn script_of(page: &str) -> String {
    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(page);
    let text = std::fs::read_to_string(page).unwrap();
    let blocks = text.split("\n```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let script: String = blocks.collect();
    for setup in ["cargo ", "rimlock dev", "rimlock master", "rimlock proxy", "--endpoints"] {
        assert!(!script.contains(setup), "`{setup}` belongs in a console block");
    }
    script
}

/// Runs a page's script against a new `rimlock dev`, and returns what the script printed.
fn run(page: &str) -> String {
    let dev = Dev::start();
    let script = script_of(page);
    assert!(script.contains("rimlock "), "{page} has no commands to run");
    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}");
    Process::start(dev.command("bash").args(["-euo", "pipefail", "-xc", &script])).finish().ok()
}

#[test]
fn the_recipes_run() {
    let printed = run("docs/recipes.md");
    for result in [
        "report for",
        "10.0.0.7:5432",
        "web-1\t10.0.0.7:8080",
        "workers = 8",
        "cert\tnew certificate\nkey\tnew key",
        "builds: 2",
        "resizing cat.png\nresizing dog.png",
        "rebooting c",
        "delivering shard 11",
    ] {
        assert!(printed.contains(result), "{result:?} is not in:\n{printed}");
    }
    assert_eq!(printed.matches("report for").count(), 1);
}

#[test]
fn the_readme_runs() {
    let printed = run("README.md");
    assert!(printed.starts_with("hello") && printed.contains("I hold exclusive:"), "{printed}");
}

#[test]
fn the_tutorial_runs() {
    let printed = run("docs/tutorial.md");
    let results_in_order = [
        "hello",
        "exit status 4",
        "child_changed\t/config/motd\tgoodbye",
        "exit status 75",
        "holds exclusive",
        "waits",
        "Bob holds exclusive:",
        "Dave holds exclusive:",
        "exit status 4",
        "from Dave",
        "db1:5432",
        "db2:5432",
    ];
    let mut rest = printed.as_str();
    for result in results_in_order {
        let Some((_, after)) = rest.split_once(result) else {
            panic!("{result:?} is missing or out of order in:\n{printed}");
        };
        rest = after;
    }
}
