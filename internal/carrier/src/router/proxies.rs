//! Chooses the proxy of a client that goes through proxies.
//!
//! The client goes round its list of endpoints, one step for each failure. The list may name
//! servers too, and a server gets none of the client's calls.

use std::{iter::successors, sync::OnceLock};

use rimlock_partition_map::PartitionMap;
use rimlock_proto::Endpoint;
use rimlock_transport::{Env, Signal};

use super::{current_route::CurrentRoute, survey::Addresses};
use crate::{Route, Via};

pub(super) struct Proxies {
    /// The user's endpoints, in the user's order.
    candidates: Vec<Candidate>,
    route: CurrentRoute,
    /// Raised when the role of an endpoint has been learned.
    learned: Signal,
    /// Held by the call that asks an endpoint for its role, so that other calls need not.
    pub asking: tokio::sync::Mutex<()>,
}

/// What listens at an endpoint.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Proxy,
    Server,
}

struct Candidate {
    endpoint: Endpoint,
    /// This is empty until the endpoint has said what it is, or the map has named it as a server.
    role: OnceLock<Role>,
}

impl Candidate {
    fn is(&self, role: Role) -> bool {
        self.role.get() == Some(&role)
    }
}

impl Proxies {
    /// Starts at `endpoints[first]`, which has answered as a proxy. The endpoints that `map` names
    /// are servers, and need not be asked.
    pub fn new(endpoints: &[Endpoint], first: usize, map: &PartitionMap) -> Self {
        let first_proxy = endpoints.get(first).expect("the first contact is one of the endpoints");
        let route = Route::Proxy { endpoint: first_proxy.clone(), moves: first as u64 };
        let candidate =
            |endpoint: &Endpoint| Candidate { endpoint: endpoint.clone(), role: OnceLock::new() };
        let candidates = endpoints.iter().map(candidate).collect();
        let proxies = Self {
            candidates,
            route: CurrentRoute::new(Some(route)),
            learned: Signal::default(),
            asking: Default::default(),
        };
        proxies.learn(first_proxy, Role::Proxy);
        for (_, server) in map.servers() {
            proxies.learn(server, Role::Server);
        }
        proxies
    }

    pub fn route(&self) -> &CurrentRoute {
        &self.route
    }

    pub fn is_known_proxy(&self, endpoint: &Endpoint) -> bool {
        self.candidates.iter().any(|it| it.is(Role::Proxy) && it.endpoint == *endpoint)
    }

    /// Records the role of `endpoint`, unless its role is known already.
    pub fn learn(&self, endpoint: &Endpoint, role: Role) {
        for candidate in self.candidates.iter().filter(|it| it.endpoint == *endpoint) {
            candidate.role.get_or_init(|| role);
        }
        self.learned.raise();
    }

    /// Waits until `endpoint` is known to be a proxy.
    pub async fn await_known_proxy(&self, endpoint: &Endpoint) {
        self.learned.wait_for(|| self.is_known_proxy(endpoint).then_some(())).await;
    }

    /// Moves `to` a proxy, or else to the next, unless calls have left `failed` already. The calls
    /// that fail together thus cause one move between them.
    pub fn move_from(&self, env: &Env, failed: &Route, to: Option<Route>, why: &str) {
        self.route.update(|current| {
            if current != Some(failed) {
                return None;
            }
            // Behind a load balancer, a new connection to the same address may reach another proxy.
            env.network.redial(failed.endpoint());
            let next = to.unwrap_or_else(|| self.after(failed));
            tracing::debug!(
                from = %failed.endpoint(),
                to = %next.endpoint(),
                why,
                "moving to another proxy"
            );
            Some(next)
        });
    }

    /// The routes to the proxies that follow `route`, of which the last is its own proxy again.
    pub fn round_after(&self, route: &Route) -> Vec<Route> {
        let count = self.candidates.iter().filter(|it| !it.is(Role::Server)).count();
        successors(Some(self.after(route)), |last| Some(self.after(last))).take(count).collect()
    }

    /// The route to the next endpoint after `route` that is not known to be a server.
    fn after(&self, route: &Route) -> Route {
        let &Route::Proxy { moves: before, .. } = route else {
            unreachable!("a client of proxies has no route to a master");
        };
        let count = self.candidates.len() as u64;
        for moves in before + 1..=before + count {
            let candidate = &self.candidates[(moves % count) as usize];
            if !candidate.is(Role::Server) {
                return Route::Proxy { endpoint: candidate.endpoint.clone(), moves };
            }
        }
        unreachable!("the first contact is a proxy, and a role never changes");
    }

    /// The addresses at which to ask whether the cell has been replaced.
    pub fn survey_addresses(&self) -> Addresses {
        let candidates = self.candidates.iter().filter(|it| !it.is(Role::Server));
        let given = candidates.map(|it| it.endpoint.clone()).collect();
        Addresses { given, learned: Vec::new(), via: Via::Proxies }
    }
}
