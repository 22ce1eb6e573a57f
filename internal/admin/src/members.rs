//! Asks a cell to change its servers, and waits until it has.

use std::time::Duration;

use rimlock_proto::{Code, Endpoint, Failure, PartitionId, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::{CellStatus, PartitionStatus};
use tokio::time::{Instant, sleep};

use crate::{
    status::{address, master_endpoint},
    survey::{Survey, admin, call, status, survey},
};

/// Long enough for an election, and for a new server to begin listening.
const ASK_PATIENCE: Duration = Duration::from_secs(8);
/// Once the replicas are in place, the masterships get this long to follow.
const SETTLE_WAIT: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(100);

/// A change to a cell's servers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberChange {
    /// A blank server joins, and takes its share of the replicas and masterships.
    Add(Endpoint),
    /// A server leaves, and the others take its replicas.
    Remove(Endpoint),
    /// The second server takes the place of the first. They may have one address after a wipe, or
    /// be one server that has moved.
    Replace(Endpoint, Endpoint),
}

/// Makes `change`, and returns once no replica is moving. `progress` sees each status until then.
///
/// The cell finishes a change by itself, so the call is safe to interrupt, to repeat and to make
/// beside others. It changes nothing if a partition would be left with fewer replicas or without
/// its quorum.
pub async fn change_members(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    change: &MemberChange,
    mut progress: impl FnMut(&CellStatus),
) -> Result<CellStatus, Failure> {
    let v1::ChangeMembersReply { map, added } = submit(dialer, endpoints, change).await?;
    let mut known = map.unwrap_or_default();
    let mut moved_at = None;
    loop {
        // The endpoints may be of servers that are leaving.
        let servers = known.servers.iter().map(|server| address(&server.address));
        let servers = servers.collect::<Result<Vec<_>, _>>()?;
        if let Ok(Survey { status: now, map }) = survey(dialer, &servers).await
            && map.id == known.id
            && map.version >= known.version
        {
            let newcomer = now.servers.iter().find(|server| server.id.0 == added);
            if added != 0 && newcomer.is_none() {
                return Err(Failure::new(Code::NotFound, "the new server was removed meanwhile"));
            }
            if now.moving().next().is_none() && now.is_available() && newcomer.is_none_or(|s| s.up)
            {
                let waited = moved_at.get_or_insert_with(Instant::now).elapsed();
                if now.partitions.iter().all(is_settled) || waited >= SETTLE_WAIT {
                    return Ok(now);
                }
            }
            progress(&now);
            known = map;
        }
        sleep(POLL).await;
    }
}

/// Whether the replicas that are up have caught up, and the preferred one is master if it can be.
fn is_settled(PartitionStatus { master, replicas, .. }: &PartitionStatus) -> bool {
    replicas.iter().all(|replica| replica.caught_up || !replica.up)
        && replicas.first().is_none_or(|first| !first.up || master.as_ref() == Some(&first.address))
}

async fn submit(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    change: &MemberChange,
) -> Result<v1::ChangeMembersReply, Failure> {
    let (remove, add) = match change {
        MemberChange::Add(new) => (None, Some(new)),
        MemberChange::Remove(old) => (Some(old), None),
        MemberChange::Replace(old, new) => (Some(old), Some(new)),
    };
    let (started, mut unknown) = (Instant::now(), false);
    loop {
        let ask = async {
            let mut now = status(dialer, endpoints).await?;
            // It may be known by another name, or be a member that answers only at its new address.
            let strangers = remove.into_iter().chain(add).filter(|at| now.server(at).is_none());
            let asked = Vec::from_iter(endpoints.iter().chain(strangers).cloned());
            if asked.len() > endpoints.len() {
                // Should only a stranger answer this time, its cell is not the one that is meant.
                now = status(dialer, &asked)
                    .await
                    .ok()
                    .filter(|it| it.cell == now.cell)
                    .unwrap_or(now);
            }
            let in_map = |at| now.server(at).map_or(at, |server| &server.address).to_string();
            let request = v1::ChangeMembersRequest {
                cell: now.cell.0,
                remove: remove.map(in_map).unwrap_or_default(),
                add: add.map(Endpoint::to_string).unwrap_or_default(),
            };
            let at = master_endpoint(&now, PartitionId(0))?;
            call(at, admin(dialer, at).change_members(request)).await
        };
        let failure = match ask.await {
            Ok(reply) => return Ok(reply),
            Err(failure) => failure,
        };
        unknown |= failure.is_ambiguous();
        if !failure.is_transient() {
            return Err(failure);
        } else if started.elapsed() < ASK_PATIENCE {
            sleep(POLL).await;
        } else if unknown {
            return Err(Failure::interrupted(format!("{failure}; the change may still be made")));
        } else {
            return Err(Failure::unavailable(format!("nothing was changed: {failure}")));
        }
    }
}
