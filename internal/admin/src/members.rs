//! Asks a cell to change its servers, and waits until the cell has moved its replicas.

use std::time::Duration;

use rimlock_proto::{Code, Endpoint, Failure, PartitionId, ServerId, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::{CellStatus, PartitionStatus};
use tokio::time::{Instant, sleep};

use crate::{
    call::{admin_client, call},
    describe::parse_address,
    status::master_endpoint,
    survey::{Survey, status, survey},
};

/// The partition whose master decides every change to the cell's map.
const MAP_PARTITION: PartitionId = PartitionId(0);
/// How long a change is sent again for. That is enough for an election, and for a new server to
/// begin listening.
const SUBMIT_TIMEOUT: Duration = Duration::from_secs(8);
/// Once the replicas are in place, the preferred masters get this long to take over.
const SETTLE_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(100);

/// A change to a cell's servers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemberChange {
    /// A blank server joins, and takes its share of the replicas and masterships.
    Add(Endpoint),
    /// A server leaves, and the others take its replicas.
    Remove(Endpoint),
    /// The second server takes the place of the first. The two endpoints are equal for a server
    /// that was wiped, and are the old and the new address for a server that has moved.
    Replace(Endpoint, Endpoint),
}

impl MemberChange {
    fn removed(&self) -> Option<&Endpoint> {
        match self {
            Self::Add(_) => None,
            Self::Remove(old) | Self::Replace(old, _) => Some(old),
        }
    }

    fn added(&self) -> Option<&Endpoint> {
        match self {
            Self::Remove(_) => None,
            Self::Add(new) | Self::Replace(_, new) => Some(new),
        }
    }
}

/// Makes `change`, and returns once no replica is moving. Until then `progress` is given each
/// status.
///
/// The cell finishes a change by itself, so this call is safe to interrupt, to repeat and to make
/// at the same time as others. It changes nothing if a partition would be left with fewer replicas
/// or without its quorum.
pub async fn change_members(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    change: &MemberChange,
    mut progress: impl FnMut(&CellStatus),
) -> Result<CellStatus, Failure> {
    let reply = submit(dialer, endpoints, change).await?;
    let added = (reply.added != 0).then_some(ServerId(reply.added));
    let mut known_map = reply.map.unwrap_or_default();
    let mut moves_ended_at = None;
    loop {
        // `endpoints` may be those of servers that are leaving, so the map's servers are asked.
        let servers = server_addresses(&known_map)?;
        if let Ok(Survey { status, map }) = survey(dialer, &servers).await
            && map.id == known_map.id
            && map.version >= known_map.version
        {
            if have_moves_ended(&status, added)? {
                let waited = moves_ended_at.get_or_insert_with(Instant::now).elapsed();
                if status.partitions.iter().all(is_settled) || waited >= SETTLE_TIMEOUT {
                    return Ok(status);
                }
            }
            progress(&status);
            known_map = map;
        }
        sleep(POLL_PERIOD).await;
    }
}

fn server_addresses(map: &v1::CellMap) -> Result<Vec<Endpoint>, Failure> {
    map.servers.iter().map(|server| parse_address(&server.address)).collect()
}

/// Whether no replica is moving, every partition has a master, and any server that was `added` is
/// up. It fails if another change has removed that server again.
fn have_moves_ended(status: &CellStatus, added: Option<ServerId>) -> Result<bool, Failure> {
    if let Some(added) = added {
        let Some(server) = status.servers.iter().find(|server| server.id == added) else {
            return Err(Failure::new(Code::NotFound, "the new server was removed meanwhile"));
        };
        if !server.up {
            return Ok(false);
        }
    }
    Ok(status.moving().next().is_none() && status.is_available())
}

/// Whether the replicas that are up have caught up, and the preferred master is the master unless
/// it is down.
fn is_settled(PartitionStatus { master, replicas, .. }: &PartitionStatus) -> bool {
    replicas.iter().all(|replica| replica.caught_up || !replica.up)
        && replicas.first().is_none_or(|first| !first.up || master.as_ref() == Some(&first.address))
}

/// Has `change` put in the cell's map, and tries again after transient failures. If it gives up,
/// the failure tells whether any of the attempts may have taken effect.
async fn submit(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    change: &MemberChange,
) -> Result<v1::ChangeMembersReply, Failure> {
    let started = Instant::now();
    let mut may_have_taken_effect = false;
    loop {
        let failure = match submit_once(dialer, endpoints, change).await {
            Ok(reply) => return Ok(reply),
            Err(failure) => failure,
        };
        if !failure.is_transient() {
            return Err(failure);
        }
        may_have_taken_effect |= failure.is_ambiguous();
        if started.elapsed() >= SUBMIT_TIMEOUT {
            return Err(if may_have_taken_effect {
                Failure::interrupted(format!("{failure}; the change may still be made"))
            } else {
                Failure::unavailable(format!("nothing was changed: {failure}"))
            });
        }
        sleep(POLL_PERIOD).await;
    }
}

async fn submit_once(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    change: &MemberChange,
) -> Result<v1::ChangeMembersReply, Failure> {
    let status = status_for_change(dialer, endpoints, change).await?;
    // The cell knows a server only by its address in the map, which need not be the one typed.
    let remove = change.removed().map(|at| status.server(at).map_or(at, |server| &server.address));
    let request = v1::ChangeMembersRequest {
        cell: status.cell.0,
        remove: remove.map(Endpoint::to_string).unwrap_or_default(),
        add: change.added().map(Endpoint::to_string).unwrap_or_default(),
    };
    let master = master_endpoint(&status, MAP_PARTITION)?;
    call(master, admin_client(dialer, master).change_members(request)).await
}

/// Returns the cell's status, having also asked any endpoint in `change` that the cell does not
/// seem to know. That may be another name of a member, or the new address of a member that has
/// moved.
async fn status_for_change(
    dialer: &Dialer,
    endpoints: &[Endpoint],
    change: &MemberChange,
) -> Result<CellStatus, Failure> {
    let first = status(dialer, endpoints).await?;
    let mut to_ask = endpoints.to_vec();
    for endpoint in change.removed().into_iter().chain(change.added()) {
        if first.server(endpoint).is_none() {
            to_ask.push(endpoint.clone());
        }
    }
    if to_ask.len() == endpoints.len() {
        return Ok(first);
    }
    match status(dialer, &to_ask).await {
        // If only an unknown endpoint answers this time, the status may be that of another cell.
        Ok(second) if second.cell == first.cell => Ok(second),
        _ => Ok(first),
    }
}
