//! Passing a client's call on to a master.

use std::time::Duration;

use rimlock_proto::{Failure, Outcome, PartitionId, Request, lease::LONGEST_LEASE};

use super::state::Front;

/// How late a master's answer may be. A client allows its proxy longer, so that it hears of a slow
/// master from the proxy and does not blame the proxy itself.
pub(super) const MASTER_SLACK: Duration = Duration::from_secs(1);

impl Front {
    /// Passes a call on once, since only the client knows whether the call may be sent again.
    pub(super) async fn forward(&self, partition: PartitionId, mut request: Request) -> Outcome {
        // A change with no request id cannot be sent again, so the master holds it until it is done.
        let is_repeatable = request.as_change().is_none_or(|(_, context)| context.id.is_some());
        let slack = if is_repeatable { MASTER_SLACK } else { LONGEST_LEASE };
        // An attempt waits on for a master that is busy, but the client must hear from the proxy.
        let limit = request.longest_hold() + slack + MASTER_SLACK;
        let attempt = self.carrier.router().attempt(partition, request, slack);
        self.carrier.clock().within(limit, attempt).await.unwrap_or_else(|| {
            Err(Failure::interrupted(format!("the master of partition {partition} is busy")))
        })
    }
}
