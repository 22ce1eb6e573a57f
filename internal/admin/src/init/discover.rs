//! Finds the servers behind the endpoints that `init` was given. One name may stand for several.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use rimlock_proto::{Endpoint, Failure, ServerId, v1};
use rimlock_transport::net::{self, Dialer};
use tokio::time::timeout;

use crate::describe::{DESCRIBE_TIMEOUT, Description, Process, describe, describe_all};

/// The servers that have answered, in order of their ids. Every step of `init` goes in that order.
pub(super) type Servers = BTreeMap<ServerId, FoundServer>;

/// A server that has answered.
pub(super) struct FoundServer {
    /// The endpoint that the user gave.
    given: Endpoint,
    /// Where the server answered: `given`, or one of its addresses if it has several.
    pub endpoint: Endpoint,
    pub reply: v1::DescribeReply,
}

impl FoundServer {
    /// Whether the server was in no cell when it answered.
    pub fn is_blank(&self) -> bool {
        self.reply.map.is_none()
    }
}

/// What asking all the endpoints has found.
#[derive(Default)]
pub(super) struct Discovered {
    pub servers: Servers,
    /// For each endpoint that did not answer, a message that names it and says why.
    pub unreachable: Vec<String>,
}

impl Discovered {
    /// Records what was found at one of the addresses of the endpoint `given`.
    fn add(&mut self, given: &Endpoint, description: Description) -> Result<(), Failure> {
        let Description { endpoint, process } = description;
        match process {
            Err(why) => self.unreachable.push(format!("{endpoint}: {why}")),
            Ok(Process::Proxy(_)) => {
                return Err(Failure::invalid(format!("{endpoint} is a proxy, not a server")));
            }
            Ok(Process::Server(reply)) => {
                let id = ServerId(reply.server);
                let found = FoundServer { given: given.clone(), endpoint, reply };
                // A server may answer at several addresses of one name. But a user who gives two
                // names for one server believes the cell to have more servers than it would.
                let first = &self.servers.entry(id).or_insert(found).given;
                if first != given {
                    return Err(Failure::invalid(format!(
                        "{first} and {given} are the same server"
                    )));
                }
            }
        }
        Ok(())
    }
}

/// Asks all of `endpoints` at once. It fails if one is a proxy, or if two are the same server.
pub(super) async fn discover(
    dialer: &Dialer,
    endpoints: &[Endpoint],
) -> Result<Discovered, Failure> {
    let by_endpoint =
        join_all(endpoints.iter().map(|endpoint| describe_each_address(dialer, endpoint))).await;
    let mut discovered = Discovered::default();
    for (given, descriptions) in endpoints.iter().zip(by_endpoint) {
        for description in descriptions {
            discovered.add(given, description)?;
        }
    }
    Ok(discovered)
}

/// Asks each address that `endpoint` stands for.
async fn describe_each_address(dialer: &Dialer, endpoint: &Endpoint) -> Vec<Description> {
    let addresses = match addresses_of(endpoint).await {
        Ok(addresses) => addresses,
        Err(why) => return vec![Description { endpoint: endpoint.clone(), process: Err(why) }],
    };
    if addresses.len() < 2 {
        return vec![describe(dialer, endpoint.clone()).await];
    }
    let mut descriptions = describe_all(dialer, &addresses).await;
    drop_unused_family(&mut descriptions);
    descriptions
}

/// Resolves `endpoint` to its distinct addresses, in order.
async fn addresses_of(endpoint: &Endpoint) -> Result<Vec<Endpoint>, String> {
    let mut addresses = match timeout(DESCRIBE_TIMEOUT, net::resolve(endpoint)).await {
        Ok(Ok(addresses)) => addresses,
        Ok(Err(error)) => return Err(error.to_string()),
        Err(_) => return Err("the name does not resolve".into()),
    };
    addresses.sort();
    addresses.dedup();
    Ok(addresses.into_iter().map(Endpoint::from).collect())
}

/// If only IPv4 addresses have answered, or only IPv6 ones, forgets those of the other family. A
/// name like `localhost` has addresses of both families, and servers may listen on only one.
fn drop_unused_family(descriptions: &mut Vec<Description>) {
    let is_v6 = |description: &Description| description.endpoint.host().contains(':');
    let answered = || descriptions.iter().filter(|description| description.process.is_ok());
    let v6_answered = answered().any(is_v6);
    let v4_answered = !answered().all(is_v6);
    if v4_answered != v6_answered {
        descriptions.retain(|description| is_v6(description) == v6_answered);
    }
}
