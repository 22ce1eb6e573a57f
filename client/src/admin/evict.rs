//! Ends another client's session.

use futures_util::future::join_all;
use rimlock_proto::{
    PartitionId, Request, SessionId,
    v1::{Done, EvictRequest, InspectRequest},
};

use super::inspect::{ask_masters, call_master};
use crate::{Client, Error, Result};

/// Ends the session whose id is `session`, as [`SessionInfo::id`](super::SessionInfo::id) gives it.
///
/// The session's locks are freed once its client has been told of the eviction, or once its lease
/// has run out. Their lock-delay then applies. The call fails with [`Error::NotFound`] if no master
/// or proxy knows the session.
pub async fn evict(client: &Client, session: &str) -> Result<()> {
    let id = parse_session_id(session)?;
    let request = |partition: PartitionId, proxy_address| {
        let session = id.to_bytes();
        Request::Evict(EvictRequest { partition: partition.0, session, proxy_address })
    };
    let masters = ask_masters(client, &InspectRequest::default()).await?;
    let relay = masters.relay(client);
    let limit = client.limit();
    let at_master = |partition| {
        call_master::<Done>(client, partition, request(partition, String::new()), limit)
    };
    let mut results = join_all(client.router().map().partitions().map(at_master)).await;
    let at_proxy = |proxy| relay.call::<Done>(request(relay.partition, proxy));
    let at_proxies = join_all(masters.proxies().into_iter().map(at_proxy)).await;
    let was_evicted = results.iter().chain(&at_proxies).any(Result::is_ok);
    // The masters know every session that holds anything. So the failure of a proxy, which may well
    // be dead, counts only if nobody has found the session.
    if !was_evicted {
        results.extend(at_proxies);
    }
    let mut errors = results.into_iter().filter_map(Result::err);
    match errors.find(|error| !matches!(error, Error::NotFound(_))) {
        Some(Error::Unavailable(why)) => Err(Error::OutcomeUnknown(format!(
            "the session {session} may not have ended everywhere: {why}"
        ))),
        Some(error) => Err(error),
        None if was_evicted => Ok(()),
        None => Err(Error::NotFound(format!("there is no session {session}"))),
    }
}

fn parse_session_id(text: &str) -> Result<SessionId> {
    const HEX_DIGITS: usize = 32;
    match u128::from_str_radix(text, 16) {
        Ok(id) if text.len() == HEX_DIGITS => Ok(SessionId(id)),
        _ => Err(Error::Invalid(format!(
            "{text:?} is not a session's id: one has {HEX_DIGITS} hex digits"
        ))),
    }
}
