//! The task that keeps one KeepAlive waiting at one grantor.

use std::{future::pending, sync::Arc, time::Duration};

use rimlock_proto::{
    Code, Expected, Request,
    lease::DEFAULT_LEASE,
    limits::LONGEST_REST,
    time::{Time, from_ms},
    v1::{KeepAliveReply, KeepAliveRequest},
};
use rimlock_transport::Backoff;

use crate::{Carrier, Core, Rider, Scope, Target, uplink::Medium};

const MIN_SLACK: Duration = Duration::from_millis(400);
/// A check-in waits for the log.
const MIN_CHECK_IN_SLACK: Duration = Duration::from_secs(1);

impl<R: Rider> Carrier<R> {
    pub(super) async fn keep_alive(self: Arc<Self>, scope: Scope) {
        let (partition, clock) = (scope.first(), self.clock());
        let hurry = self.lock().uplink.hurry_signal(partition);
        let (mut backoff, mut lease, mut timeouts) = (Backoff::default(), DEFAULT_LEASE, 0);
        // The last grantor that answered and when, and whether TCP has been silent since.
        let (mut heard, mut silent) = (None::<(Target, Time)>, false);
        let (mut search_at, mut rest, mut spread) = (Time::NEVER, Duration::ZERO, Duration::ZERO);
        let mut due = Time::ZERO;
        let hurried = || async {
            while !self.lock().uplink.is_hurried(partition) {
                hurry.notified().await;
            }
        };
        loop {
            let mut give_up = Time::NEVER;
            if let Some((grantor, heard)) = heard.as_ref().filter(|_| silent) {
                tokio::select! {
                    biased;
                    () = self.router.left(partition, grantor), if !self.router.is_proxied() => {}
                    again = self.fall_back(&scope, grantor, lease, *heard) => give_up = again.unwrap_or(give_up),
                }
            }
            let target = self.router.target(partition).await;
            // All of a proxy's clients see it die at once, but they lose patience one by one.
            if self.leave_old_proxy(&scope, &target) && !silent {
                // No later than the renewal was due, so that there is lease left for the move.
                rest =
                    self.router.env().part_of(std::mem::take(&mut spread)).min(due - clock.now());
            }
            if !rest.is_zero() {
                clock.within(std::mem::take(&mut rest), hurried()).await;
                continue;
            }
            let sent = clock.now();
            let request = {
                let Core { uplink, rider, .. } = &mut *self.lock();
                uplink.next_call(sent, (&scope, &target, Medium::Stream), rider)
            };
            let hold = from_ms(request.hold_ms());
            due = sent + hold;
            let patience =
                (hold + slack(&request, lease, timeouts)).min((give_up - sent).max(MIN_SLACK));
            // With the first slack it still leaves a ninth of the lease for a move.
            let lenient = self.router.is_proxied() && timeouts == 0 && give_up == Time::NEVER;
            let overtime = if lenient { lease / 9 } else { Duration::ZERO };
            let call = Request::KeepAlive(request.clone());
            let call = self.router.send_with_overtime(partition, &target, call, patience, overtime);
            // A call whose answer is due is never replaced, or a busy carrier would never get one.
            let replaced = async {
                hurried().await;
                if returns_at_once(&request) || clock.now() >= sent + hold {
                    pending::<()>().await;
                }
            };
            // A new master waits one lease for us, however patient we have become with the old one.
            search_at = search_at.min(sent + hold + lease / 3);
            let searching = async {
                loop {
                    clock.sleep_until(search_at).await;
                    search_at = clock.now() + lease / 3;
                    self.router.search_afresh(partition);
                }
            };
            let outcome = tokio::select! {
                biased;
                outcome = call => outcome.and_then(KeepAliveReply::from_reply),
                never = searching => never,
                () = replaced => continue,
            };
            let failure = match outcome {
                Ok(reply) => {
                    (backoff, search_at) = (Backoff::default(), Time::NEVER);
                    // A link that is slow stays so, and a move takes more than one call.
                    if clock.now() < sent + hold + slack(&request, lease, 0) {
                        timeouts = 0;
                    }
                    (heard, silent) = (Some((target.clone(), clock.now())), false);
                    lease = Some(from_ms(reply.lease_ms)).filter(|l| !l.is_zero()).unwrap_or(lease);
                    rest = from_ms(reply.rest_ms).min(LONGEST_REST);
                    if !reply.grants.is_empty() {
                        spread = from_ms(reply.spread_ms);
                    }
                    let mut core = self.lock();
                    let Core { uplink, rider, stopped, .. } = &mut *core;
                    let times = (sent, clock.now());
                    if !*stopped
                        && uplink.take_reply(
                            times,
                            (&scope, &target, Medium::Stream),
                            &request,
                            reply,
                            rider,
                        )
                    {
                        // The lease is already running low.
                        spread = Duration::ZERO;
                        self.router.give_up_on(partition, &target);
                    }
                    continue;
                }
                Err(failure) => failure,
            };
            tracing::debug!(%partition, grantor = %target.endpoint, "KeepAlive failed: {failure}");
            timeouts += u32::from(clock.now() >= sent + patience);
            silent |= clock.now() >= sent + hold + MIN_SLACK;
            if failure.code() == Code::CheckIn && request.tenure != 0 {
                self.lock().uplink.forget_tenure(&scope);
            } else {
                self.note_trouble(partition, failure);
                self.router.pause(partition, Some(&target), &mut backoff).await;
            }
        }
    }

    /// Tells the proxy that we have moved from, if it can still hear. Says whether there was one.
    fn leave_old_proxy(&self, scope: &Scope, target: &Target) -> bool {
        let mut core = self.lock();
        if self.router.is_proxied()
            && core.uplink.grantor(scope).is_some_and(|grantor| grantor != target)
            && let Some((old, request)) = core.uplink.leave(scope)
        {
            tokio::spawn(self.say_farewell(&old, request));
            return true;
        }
        false
    }
}

/// A third of the lease is left when an answer is due. Most of that is kept for a move.
fn slack(request: &KeepAliveRequest, lease: Duration, timeouts: u32) -> Duration {
    let least = if request.tenure == 0 { MIN_CHECK_IN_SLACK } else { MIN_SLACK };
    (lease / 9).max(least) * (1 << timeouts.min(2))
}

fn returns_at_once(request: &KeepAliveRequest) -> bool {
    !request.subscribe.is_empty() || !request.unsubscribe.is_empty()
}
