//! The `rimlock` command: servers, proxies and clients in one program.

mod commands;
mod common;
mod exit;
mod hook;
mod os;
mod output;
mod tls;
mod wrapper;

use std::io::{self, IsTerminal};

use clap::Parser;
use commands::Command;
use exit::{Exit, Failure, Result};
use tracing_subscriber::EnvFilter;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let result = if std::env::args_os().nth(1).is_some_and(|first| first == os::GUARD_COMMAND) {
        os::stand_guard().map_err(Failure::from)
    } else {
        run(Command::parse())
    };
    let Err(Failure { exit, message }) = result else { return };
    message.into_iter().for_each(output::say);
    match exit {
        Exit::Code(code) => std::process::exit(code.into()),
        Exit::Signal(signal) => os::die_by(signal),
    }
}

fn run(command: Command) -> Result {
    let filter = EnvFilter::try_from_env("RIMLOCK_LOG");
    tracing_subscriber::fmt()
        .with_env_filter(filter.unwrap_or_else(|_| command.default_log().into()))
        .with_writer(io::stderr)
        .with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none())
        .log_internal_errors(false)
        .init();
    // The command itself stays on this thread, so nothing that it does holds up a KeepAlive.
    let runtime = if command.is_server() {
        os::raise_file_limit();
        rimlock_grantor::runtime()?
    } else {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?
    };
    let result = runtime.block_on(command.run());
    // A name look-up or a write to a full pipe may never end.
    runtime.shutdown_background();
    result
}
