//! Runs the load tester on a campaign, and reads what it has written.

use std::{
    fs,
    path::Path,
    process::{Command, Output},
};

use serde_json::Value;
use tempfile::TempDir;

pub fn tool(folder: &Path) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_rimlock-loadtest"));
    command.current_dir(folder);
    command
}

/// Writes `campaign` into a new folder, and returns the command that runs it with `--out out`.
pub fn prepare(campaign: &str) -> (TempDir, Command) {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("c.toml"), campaign).unwrap();
    let mut command = tool(folder.path());
    command.args(["run", "c.toml", "--out", "out"]);
    (folder, command)
}

/// Runs `command`, asserts its exit code, and returns all that it printed.
pub fn expect_exit(command: &mut Command, code: i32) -> String {
    let Output { status, stdout, stderr } = command.output().unwrap();
    let text = String::from_utf8([stdout, stderr].concat()).unwrap();
    assert_eq!(status.code(), Some(code), "{text}");
    text
}

/// Returns the entries of `runs` in the campaign's `results.json`.
pub fn runs(folder: &TempDir) -> Vec<Value> {
    let results = fs::read(folder.path().join("out/results.json")).unwrap();
    serde_json::from_slice::<Value>(&results).unwrap()["runs"].as_array().unwrap().clone()
}
