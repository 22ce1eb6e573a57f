//! Renewing over UDP while TCP is silent.
//!
//! It is an ordinary check-in by another road, so it raises the move count and is ordered against
//! every move. The tenure that it starts is never used to cache or to watch.

use std::time::Duration;

use rimlock_proto::{
    Expected,
    datagram::{open_answer, seal_request},
    time::{Time, to_ms},
    v1::KeepAliveReply,
};

use crate::{Carrier, Core, Rider, Scope, Target, uplink::Medium};

const MIN_PATIENCE: Duration = Duration::from_millis(150);
/// A proxy answers a check-in before it has bound the session, so it takes more than one call.
const MAX_CALLS: usize = 8;

impl<R: Rider> Carrier<R> {
    /// Renews the locks with `grantor` if their lease runs low. Returns when it must be done again,
    /// unless it does not work.
    pub(super) async fn fall_back(
        &self,
        scope: &Scope,
        grantor: &Target,
        lease: Duration,
        heard: Time,
    ) -> Option<Time> {
        let (clock, network) = (self.clock(), &self.router.env().network);
        let mut patience = (lease / 24).max(MIN_PATIENCE);
        for call in 0..MAX_CALLS {
            let sent = clock.now();
            let mut request = {
                let Core { uplink, rider, .. } = &mut *self.lock();
                let until = rider.holds_until(scope, sent - heard)?;
                if until - sent > lease / 2 {
                    return Some(until - lease / 4);
                } else if call == 0 {
                    uplink.forget_tenure(scope);
                }
                uplink.next_call(sent, (scope, grantor, Medium::Datagram), rider)
            };
            request.hold_ms = request.hold_ms.min(Some(to_ms(patience / 2)));
            let answer = clock
                .within(patience, network.ask(&grantor.endpoint, seal_request(&request)?))
                .await??;
            let reply =
                open_answer(&request, &answer)?.and_then(KeepAliveReply::from_reply).ok()?;
            let Core { uplink, rider, stopped: false, .. } = &mut *self.lock() else { return None };
            uplink.take_reply(
                (sent, clock.now()),
                (scope, grantor, Medium::Datagram),
                &request,
                reply,
                rider,
            );
            // The road is open, so it is worth waiting for the log.
            patience = patience.max(lease / 8);
        }
        None
    }
}
