//! The `rimlock` program, which is the server, the proxy, the gateway and the client.
//!
//! [`arguments`] parses the command line into one of the [`commands`]. A command prints through
//! [`output`] and [`log`], and ends through [`exit`]. `lock` and `elect` run another program under
//! a lock: [`wrapper`] follows the lock, and [`os`] controls that program's processes.

mod arguments;
mod commands;
mod common;
mod escape;
mod exit;
mod hook;
mod local_copy;
mod log;
mod os;
mod output;
mod progress;
mod scratch;
mod tls;
mod values;
mod wrapper;

use std::panic;

use commands::Command;
use exit::{Exit, Failure, Result};
use rimlock_server::Disk;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let result = if std::env::args_os().nth(1).is_some_and(|first| first == os::GUARD_COMMAND) {
        os::run_guard().map_err(Failure::from)
    } else {
        run(arguments::parse())
    };
    exit::end(result.err().unwrap_or(Exit::Code(0).into()))
}

fn run(command: Command) -> Result {
    exit::end_on_panic();
    log::start(command.default_log_filter());
    // The command runs on this thread, and its KeepAlives on the runtime's workers. So a command
    // that blocks holds up no KeepAlive.
    let runtime = if command.is_server() {
        log::never_wait_for_standard_output();
        os::raise_file_limit();
        let has_disk = matches!(command, Command::Master(_) | Command::Dev(_));
        rimlock_server::runtime(if has_disk { Disk::Written } else { Disk::Unused })?
    } else {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?
    };
    let result = runtime.block_on(async {
        os::reap_children()?;
        command.run().await
    });
    // The command has its result. A task that panics during the shutdown must not replace that
    // result with a failure.
    panic::set_hook(Box::new(|_| {}));
    // The shutdown waits for nothing, because a DNS look-up or a write to a full pipe may never
    // end.
    runtime.shutdown_background();
    result
}
