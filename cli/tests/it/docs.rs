//! The manual's shell commands work as they are written.

use std::path::Path;

use crate::{cell::Dev, process::Process};

/// The `sh` blocks of a page, as one script. What builds or starts a cell is in `console` blocks.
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

fn run(page: &str) -> String {
    let (dev, script) = (Dev::start(), script_of(page));
    assert!(script.contains("rimlock "), "{page} has no commands to run");
    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}");
    Process::start(dev.command("bash").args(["-euo", "pipefail", "-xc", &script])).finish().ok()
}

#[test]
fn the_recipes_run() {
    let printed = run("docs/recipes.md");
    for result in ["report for", "10.0.0.7:5432", "web-1\t10.0.0.7:8080", "workers = 8"] {
        assert!(printed.contains(result), "{result:?} is not in:\n{printed}");
    }
    assert_eq!(printed.matches("report for").count(), 1);
}

#[test]
fn the_readme_runs() {
    let printed = run("README.md");
    assert!(printed.starts_with("hello") && printed.contains("I hold exclusive:"), "{printed}");
}
