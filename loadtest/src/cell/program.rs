//! Servers and proxies that run on a `rimlock` binary, in place of the load tester's own code.

use std::path::Path;

use anyhow::{Result, bail};
use tokio::process::Command;

use crate::child::{self, Job};

/// The command that has `program` do `job`. It prints one line, once it listens.
pub fn command(program: &Path, job: &Job) -> Result<Command> {
    let mut command = child::command()?;
    command.args(["exec", "--"]).arg(program);
    let serving = match job {
        Job::Server { serving, data, .. } => {
            command.args(["master", "--data"]).arg(data);
            serving
        }
        Job::Proxy { serving, servers } => {
            command.args(["proxy", "--endpoints", &servers.join(",")]);
            serving
        }
        Job::Generator(_) => bail!("clients cannot run on another program"),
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
    // The campaign alone sets up its cell, whatever the user's shell says about another.
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"RIMLOCK_") && name != "RIMLOCK_LOG" {
            command.env_remove(name);
        }
    }
    Ok(command)
}
