//! The threads of a server, proxy or gateway.

use std::{io, thread::available_parallelism};

use tokio::runtime::{Builder, Runtime};

/// Builds a runtime with a worker for each core but one, unless `TOKIO_WORKER_THREADS` is set.
///
/// The last core is for the disk writer and the kernel. A worker that had to share that core would
/// mostly wake, steal a task, and be preempted while it held a lock.
pub fn runtime() -> io::Result<Runtime> {
    let mut runtime = Builder::new_multi_thread();
    if std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        let cores = available_parallelism().map_or(1, usize::from);
        runtime.worker_threads((cores - 1).max(1));
    }
    runtime.enable_all().build()
}
