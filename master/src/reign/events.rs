//! Passes on what an entry has done: changes to their watchers, and ended sessions to the operator.

use rimlock_grantor::Metrics;
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    PartitionId,
    time::Time,
    v1::{Event, Stat},
};

use super::{context::Context, log_limit::LogLimit};
use crate::state::{ChangeScope, Effect, EndedSession};

/// Records which nodes and listings an entry has changed, so that the busy ones are known.
pub(super) fn note_changes(cx: &mut Context<'_>, effects: &[Effect]) {
    let mut last_version = None;
    for effect in effects {
        if let Effect::Changed { path, version, .. } = effect {
            cx.grantor.node_changed(cx.time, path);
            // All the steps of a transaction have one version, and are one change to the listing.
            if last_version.replace(version) != Some(version) && !path.is_root() {
                cx.grantor.listing_changed(cx.time, path.split().0);
            }
        }
    }
}

/// Tells the watchers of the node at `path`, and of its parent, that the node is now as in `stat`.
pub(super) fn publish(
    cx: &mut Context<'_>,
    path: &Path,
    stat: Option<Stat>,
    version: u64,
    scope: ChangeScope,
) {
    if !cx.grantor.has_watchers() {
        return;
    }
    // A listing shows whether a leader's value is still live, so the loss of that lock shows there.
    let has_lost_leader = stat.as_ref().is_some_and(|stat| stat.elected && !stat.written_by_holder);
    let event =
        || Event { path: path.to_string(), stat: stat.clone(), version, ..Event::default() };
    if (scope == ChangeScope::Node || has_lost_leader)
        && let Some(listing) = path.parent().map(Key::Listing)
        && cx.grantor.is_watched(&listing)
    {
        let acl = cx.state.directory(listing.directory()).and_then(|body| body.acl.as_ref());
        let directory_read_acl = acl.map(|acl| acl.read.clone()).unwrap_or_default();
        cx.grantor.publish(&listing, path, &Event { child: true, directory_read_acl, ..event() });
    }
    let node = Key::Node(path.clone());
    if cx.grantor.is_watched(&node) {
        cx.grantor.publish(&node, path, &event());
    }
}

/// Logs why a session ended, and counts it if it expired. Idle sessions can end by the hundred
/// thousand, so only a session that has lost something is logged at `info`.
pub(super) fn report_session_end(
    now: Time,
    partition: PartitionId,
    metrics: &Metrics,
    limit: &mut LogLimit,
    session: &EndedSession,
) {
    if session.counts_as_expiry {
        metrics.sessions_expired.increment(1);
    }
    let identity = session.identity.as_ref();
    // A tracing event's level must be a constant.
    macro_rules! log_at {
        ($level:expr) => {
            tracing::event!(
                $level,
                %partition,
                session = %session.id,
                host = identity.map(|it| tracing::field::debug(&it.host)),
                pid = identity.map(|it| it.pid),
                principal = identity.map(|it| tracing::field::debug(&it.principal)),
                locks = session.locks,
                ephemeral_handles = session.ephemeral_handles,
                "a session has ended, because {}",
                session.reason
            )
        };
    }
    if session.lost_something() && limit.allows(now) {
        log_at!(tracing::Level::INFO);
    } else {
        log_at!(tracing::Level::DEBUG);
    }
}

/// Logs how many of the sessions that lost something have gone unnamed, if any have.
pub(super) fn report_unnamed_session_ends(now: Time, partition: PartitionId, limit: &mut LogLimit) {
    if let Some(sessions) = limit.take_left_out(now) {
        tracing::info!(%partition, sessions, "more sessions have ended, and lost what they held");
    }
}
