//! The sessions that the proxy carries in one partition. This code is handed the time and does no
//! I/O.
//!
//! A session that changes anything in a partition has a record there, which the master **binds** to
//! one carrier. The master keeps the session alive for as long as that carrier's lease, and never
//! sees the client's KeepAlives. That leaves two tasks to the proxy. A session that only reads has
//! no binding, and needs neither.
//!
//! # Attaching
//!
//! The proxy's own lease does not prove that a session still exists. So the proxy grants a lease
//! that covers a join only once an `Attach` has bound the session to the proxy's present roster
//! entry. If the proxy drops out of the roster and comes back, each session is attached again.
//!
//! ```text
//!               Attach succeeds         time is up, and a later        the master takes
//!                                       renewal has come               the report
//! Attaching -------------------> Bound ------------------> Reporting -----------------> forgotten
//!   |  |                                                     |    ^
//!   |  +--> Lost:  the session has ended    the report fails v    | the next renewal
//!   +-----> Moved: another carrier has it                    Lapsed
//! ```
//!
//! A check-in with a higher move count takes a binding from any stage back to `Attaching`, and an
//! eviction takes it from any stage to `Lost`. A binding that is `Lost` or `Moved` is forgotten,
//! with no report, once its time is up.
//!
//! # Reporting a session's end
//!
//! Only the proxy can tell that a client has gone silent, but an outage must cost nobody a lock. So
//! the sessions' timers run on a clock that stops unless the proxy's own lease keeps being renewed.
//! And an end is reported only after a renewal that was *asked for* after the session's time was
//! up. That renewal proves that the partition worked through the client's last lease, so a live
//! client could have moved to another proxy. If it did, the master ignores the report, whose move
//! count is then too low.
//!
//! Load must cost nobody a lock either. So the same clock also waits while the proxy is behind with
//! its reading, since a client's KeepAlive may be among what has not been read.

mod binding;
mod calls;
mod invariants;
mod lapses;
mod readings;
mod table;

pub(crate) use binding::{RosterEntry, Verdict};
pub(crate) use calls::{Attach, BindingCall, ReportEnd};
pub(crate) use lapses::ReportOutcome;
pub(crate) use table::Bindings;
