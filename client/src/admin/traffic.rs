//! The reports of a cell's proxies, and of the calls that they and the masters have served.

use std::collections::BTreeMap;

use rimlock_proto::v1::{self, InspectReply, InspectRequest};

use super::inspect::ask_masters;
use crate::{Client, Result};

/// The report that [`traffic()`] returns.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CellTraffic {
    /// The traffic at the master of each partition that has answered, by partition number.
    pub partitions: BTreeMap<u32, Traffic>,
    /// The traffic at each proxy that holds a lease, by address. It is `None` for a proxy that has
    /// not answered.
    pub proxies: BTreeMap<String, Option<Traffic>>,
    /// What the report lacks, and why. This is empty if the report is complete.
    pub gaps: Vec<String>,
}

/// The calls that one master or proxy has served since its process started. The calls that gather
/// these reports are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// The number of calls of every kind.
    pub calls: u64,
    /// The number of KeepAlives among those calls.
    pub keep_alives: u64,
}

/// Lists the addresses of the proxies that hold a lease. A dead proxy is listed until its lease
/// runs out.
pub async fn proxies(client: &Client) -> Result<Vec<String>> {
    let masters = ask_masters(client, &InspectRequest::default()).await?;
    Ok(masters.proxies().into_iter().collect())
}

/// Counts the calls that each master and each proxy has served. For a rate, take two reports.
pub async fn traffic(client: &Client) -> Result<CellTraffic> {
    let request = InspectRequest::default();
    let mut masters = ask_masters(client, &request).await?;
    let known = masters.proxies();
    let mut proxies = BTreeMap::from_iter(known.iter().map(|proxy| (proxy.clone(), None)));
    let relay = masters.relay(client);
    for (proxy, reply) in relay.ask_proxies(known, &request, &mut masters.gaps).await {
        proxies.insert(proxy, Some(Traffic::from_wire(&reply)));
    }
    let at_masters = masters.replies.iter();
    let partitions = at_masters.map(|(id, reply)| (id.0, Traffic::from_wire(reply))).collect();
    Ok(CellTraffic { partitions, proxies, gaps: masters.gaps })
}

impl Traffic {
    fn from_wire(reply: &InspectReply) -> Self {
        let v1::Traffic { calls, keep_alives } = reply.traffic.unwrap_or_default();
        Self { calls, keep_alives }
    }
}
