//! The thread that keeps the proxy's own leases.

use std::io;

use tokio::runtime::{Builder, Handle, Runtime};

/// A runtime with one thread, for the proxy's links to the masters. The system gives that thread
/// its share of the CPU however much work waits for the others.
pub(crate) struct LeaseThread {
    /// This is an `Option` so that `drop` can take the runtime.
    runtime: Option<Runtime>,
}

impl LeaseThread {
    pub fn start() -> io::Result<Self> {
        let mut runtime = Builder::new_multi_thread();
        runtime.worker_threads(1).thread_name("leases").enable_all();
        Ok(Self { runtime: Some(runtime.build()?) })
    }

    pub fn handle(&self) -> Handle {
        self.runtime.as_ref().expect("the runtime is there until it is dropped").handle().clone()
    }
}

impl Drop for LeaseThread {
    fn drop(&mut self) {
        // A task must not wait for a runtime to end.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
