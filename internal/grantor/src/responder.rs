//! Answering a call.

use rimlock_proto::Outcome;

/// Where a call's answer goes. The channel is closed once the caller has hung up.
pub type Responder = tokio::sync::oneshot::Sender<Outcome>;

/// Gives an answer to a caller, who may have hung up.
pub fn respond(responder: Responder, outcome: Outcome) {
    let _ = responder.send(outcome);
}
