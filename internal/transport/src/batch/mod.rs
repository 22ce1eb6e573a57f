//! Both ends of the `Batch` method, which carries many calls on one gRPC stream.
//!
//! The streams are ordinary gRPC, but both ends speak it directly on HTTP/2, with one task for each
//! connection. `docs/performance.md` gives what that gains over tonic.

mod call_reader;
pub(crate) mod client;
mod frames;
mod server;

pub use frames::{BATCH, frame, poll_room, send_status};
pub use server::{Batch, Handler};
