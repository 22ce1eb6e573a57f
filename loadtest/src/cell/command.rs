//! The command lines that start child processes.

use std::path::Path;

use anyhow::Result;
use tokio::process::Command;

use crate::protocol::{Job, ProxyJob, ServerJob};

/// Returns a command that runs this program again. Its process is killed if its handle is dropped.
fn own_program() -> Result<Command> {
    // The program's file may be rebuilt during a long campaign, but this link keeps leading to the
    // code that is running.
    let is_linux = cfg!(target_os = "linux");
    let program = if is_linux { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(program);
    // A process group of its own keeps Ctrl-C from the child, so that the coordinator can clean up.
    command.arg0("rimlock-loadtest").process_group(0).kill_on_drop(true);
    Ok(command)
}

/// Returns the command for a child that runs on the load tester's own code.
pub fn child_command(name: &str) -> Result<Command> {
    let mut command = own_program()?;
    command.args(["child", name]);
    Ok(command)
}

/// Returns a command that runs the program given by its further arguments, in such a way that the
/// program cannot outlive the coordinator.
pub fn exec_command() -> Result<Command> {
    let mut command = own_program()?;
    command.args(["exec", "--"]);
    Ok(command)
}

/// Returns the command that has a `rimlock` binary do `job`. The binary prints one line, once it
/// listens.
pub fn rimlock_command(program: &Path, job: &Job) -> Result<Command> {
    let mut command = exec_command()?;
    command.arg(program);
    let serving = match job {
        Job::Server(ServerJob { serving, data, .. }) => {
            command.args(["master", "--data"]).arg(data);
            serving
        }
        Job::Proxy(ProxyJob { serving, servers }) => {
            command.args(["proxy", "--endpoints", &servers.join(",")]);
            serving
        }
        Job::Generator(_) => unreachable!("only servers and proxies are given a `rimlock` binary"),
    };
    command.args(["--listen", &serving.listen.to_string(), "--http", &serving.http.to_string()]);
    for (option, lease) in [("--lease", serving.lease), ("--max-lease", serving.max_lease)] {
        if let Some(lease) = lease {
            command.arg(option).arg(format!("{}ms", lease.as_millis()));
        }
    }
    if let Some(dir) = &serving.identity.dir {
        command.arg("--tls").arg(dir);
    }
    // The user's shell may have settings for another cell, which must not reach this one.
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"RIMLOCK_") && name != "RIMLOCK_LOG" {
            command.env_remove(name);
        }
    }
    Ok(command)
}
