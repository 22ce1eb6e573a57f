//! The threads of a server, proxy or gateway.

use std::{io, thread::available_parallelism};

use tokio::runtime::{Builder, Runtime};

/// Whether a process has a disk writer, which needs a core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disk {
    /// The process is a server. A worker that had to share the disk writer's core would mostly
    /// wake, steal a task, and be preempted while it held a lock.
    Written,
    /// The process is a proxy or a gateway.
    Unused,
}

/// Builds a runtime with a worker for each free core, unless `TOKIO_WORKER_THREADS` is set.
pub fn runtime(disk: Disk) -> io::Result<Runtime> {
    let mut runtime = Builder::new_multi_thread();
    if disk == Disk::Written && std::env::var_os("TOKIO_WORKER_THREADS").is_none() {
        let cores = available_parallelism().map_or(1, usize::from);
        runtime.worker_threads((cores - 1).max(1));
    }
    runtime.enable_all().build()
}
