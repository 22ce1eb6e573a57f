//! The `rimlock` command: servers, proxies and clients in one program.

mod arguments;
mod commands;
mod common;
mod exit;
mod hook;
mod local_copy;
mod log;
mod os;
mod output;
mod scratch;
mod tls;
mod wrapper;

use std::panic;

use commands::Command;
use exit::{Exit, Failure, Result};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    let result = if std::env::args_os().nth(1).is_some_and(|first| first == os::GUARD_COMMAND) {
        os::stand_guard().map_err(Failure::from)
    } else {
        run(arguments::parse())
    };
    exit::end(result.err().unwrap_or(Exit::Code(0).into()))
}

fn run(command: Command) -> Result {
    exit::end_on_panic();
    log::start(command.default_log());
    // The command itself stays on this thread, so nothing that it does holds up a KeepAlive.
    let runtime = if command.is_server() {
        log::never_wait_for_standard_output();
        os::raise_file_limit();
        rimlock_server::runtime()?
    } else {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?
    };
    let result = runtime.block_on(async {
        os::reap_children()?;
        command.run().await
    });
    // The command has its result, and a task that panics as it is cut short must not replace that.
    panic::set_hook(Box::new(|_| {}));
    // A name look-up or a write to a full pipe may never end.
    runtime.shutdown_background();
    result
}
