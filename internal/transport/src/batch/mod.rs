//! Both ends of the `Batch` method, which carries many calls on one gRPC stream.
//!
//! The streams are ordinary gRPC, but both ends speak it directly on HTTP/2, with one task for each
//! connection. `docs/performance.md` gives what that gains over tonic.
//!
//! `client` queues calls and matches answers to them, and `server` starts calls and sends their
//! answers. `frames` has gRPC's framing for both, and `headers` has the headers for load balancers.
//! `call_reader` has the server's parser, and `running` has the calls that the server has started.

mod call_reader;
pub(crate) mod client;
mod frames;
mod headers;
mod running;
mod server;

pub use frames::{BATCH_PATH, frame, poll_room, send_status};
pub use running::{Handler, reply_memory};
pub use server::Batch;
