//! Asks every master and proxy for its part of a report.
//!
//! The masters name the proxies. A proxy is asked through a master, which passes the call on, since
//! the caller may be unable to reach the proxy itself.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::join_all;
use rimlock_proto::{
    FromReply, PartitionId, Request, SessionId,
    limits::CALL_HOLD,
    v1::{InspectReply, InspectRequest},
};

use crate::{
    Client, Error, Result,
    session::{CallFailure, RetryLimit},
};

/// A report leaves out a partition that takes longer than this, so that it works in an outage.
const PARTITION_TIMEOUT: Duration = Duration::from_secs(5);

/// The replies of the masters that have answered, of which there is at least one.
pub(super) struct MasterReplies {
    pub replies: Vec<(PartitionId, InspectReply)>,
    /// Why each of the other partitions is missing.
    pub gaps: Vec<String>,
}

impl MasterReplies {
    /// The addresses of the proxies that hold a lease with any of these masters.
    pub fn proxies(&self) -> BTreeSet<String> {
        let proxies = self.replies.iter().flat_map(|(_, reply)| &reply.proxies);
        proxies.map(|proxy| proxy.proxy_address.clone()).collect()
    }

    /// Chooses a master that has just answered to pass calls on to proxies.
    pub fn relay<'a>(&self, client: &'a Client) -> Relay<'a> {
        let (partition, _) = self.replies.first().expect("at least one master has answered");
        Relay { client, partition: *partition }
    }
}

/// Sends `request` to the master of each partition. Fails if none answers, or if one refuses.
pub(super) async fn ask_masters(
    client: &Client,
    request: &InspectRequest,
) -> Result<MasterReplies> {
    let ask = |partition: PartitionId| {
        let request = InspectRequest { partition: partition.0, ..request.clone() };
        let pages = all_pages(request, move |page| {
            let soon = client.router().env().clock.now() + PARTITION_TIMEOUT;
            let limit = RetryLimit::Until(client.limit().deadline().min(soon));
            call_master(client, partition, page, limit)
        });
        async move { (partition, pages.await) }
    };
    let mut replies = Vec::new();
    let mut gaps = Vec::new();
    for (partition, reply) in join_all(client.router().map().partitions().map(ask)).await {
        match reply {
            Ok(reply) => replies.push((partition, reply)),
            Err(Error::Unavailable(why)) => gaps.push(why),
            Err(error) => return Err(error),
        }
    }
    if replies.is_empty() {
        return Err(Error::Unavailable(gaps.join("; ")));
    }
    Ok(MasterReplies { replies, gaps })
}

/// Sends `request` to the master of `partition` until it is answered or `limit` is reached.
pub(super) async fn call_master<T: FromReply>(
    client: &Client,
    partition: PartitionId,
    request: Request,
    limit: RetryLimit,
) -> Result<T> {
    let session = client.session()?;
    let attempt = |slack| client.router().attempt(partition, request.clone(), slack);
    match session.retry(partition, limit, request.longest_hold(), attempt).await {
        Ok(reply) => T::from_reply(reply).map_err(Error::from_failure),
        Err(CallFailure::Refused(refusal)) => Err(Error::from_failure(refusal)),
        Err(CallFailure::SessionEnded { error, .. }) => Err(error),
        Err(CallFailure::GaveUp { last: Some(last), .. }) => {
            Err(Error::Unavailable(format!("partition {partition} did not answer: {last}")))
        }
        Err(_) => Err(Error::Unavailable(format!("partition {partition} did not answer"))),
    }
}

/// The partition whose master passes calls on to proxies.
#[derive(Clone, Copy)]
pub(super) struct Relay<'a> {
    client: &'a Client,
    pub partition: PartitionId,
}

impl Relay<'_> {
    /// Makes one attempt at a call to the proxy that `request` names. The call is not retried,
    /// since a dead proxy stays listed until its lease runs out.
    pub async fn call<T: FromReply>(self, request: Request) -> Result<T> {
        let router = self.client.router();
        let attempt = router.attempt(self.partition, request, CALL_HOLD);
        let Some(outcome) = router.env().clock.within(3 * CALL_HOLD, attempt).await else {
            return Err(Error::Unavailable(format!("partition {} did not answer", self.partition)));
        };
        outcome.and_then(T::from_reply).map_err(Error::from_failure)
    }

    /// Sends `request` to each of `proxies`. Returns the address and the reply of each that
    /// answers, and adds the others to `gaps`.
    pub async fn ask_proxies(
        self,
        proxies: BTreeSet<String>,
        request: &InspectRequest,
        gaps: &mut Vec<String>,
    ) -> Vec<(String, InspectReply)> {
        let ask = |proxy: String| {
            let request = InspectRequest {
                partition: self.partition.0,
                proxy_address: proxy.clone(),
                ..request.clone()
            };
            async move { (proxy, all_pages(request, |page| self.call(page)).await) }
        };
        let mut replies = Vec::new();
        for (proxy, reply) in join_all(proxies.into_iter().map(ask)).await {
            match reply {
                Ok(reply) => replies.push((proxy, reply)),
                Err(error) => note_silent_proxy(gaps, &proxy, &error),
            }
        }
        replies
    }
}

/// Adds a proxy's failure to `gaps`, unless the same failure is there already.
pub(super) fn note_silent_proxy(gaps: &mut Vec<String>, proxy: &str, error: &Error) {
    let gap = format!("nothing from behind {proxy}: {error}");
    if !gaps.contains(&gap) {
        gaps.push(gap);
    }
}

/// Makes `call` once for each page of sessions, and merges the pages into the first reply.
async fn all_pages<F: Future<Output = Result<InspectReply>>>(
    mut request: InspectRequest,
    call: impl Fn(Request) -> F,
) -> Result<InspectReply> {
    let mut whole = call(Request::Inspect(request.clone())).await?;
    while let Some(last) = whole.sessions.last()
        && whole.more_sessions
        && last.id > request.after_session
    {
        request.after_session = last.id.clone();
        let page = call(Request::Inspect(request.clone())).await?;
        whole.sessions.extend(page.sessions);
        whole.more_sessions = page.more_sessions;
    }
    Ok(whole)
}

/// The text form of the id of a session or a proxy.
pub(super) fn id_text(id: &[u8]) -> String {
    SessionId::from_bytes(id).unwrap_or_default().to_string()
}

/// Converts a text field of the wire, which is empty if it has no value.
pub(super) fn non_empty(text: String) -> Option<String> {
    if text.is_empty() { None } else { Some(text) }
}
