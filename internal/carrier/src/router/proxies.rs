//! The endpoints of a client that goes through proxies. Its list may name servers too, and those
//! get none of its calls.

use std::sync::OnceLock;

use rimlock_partition_map::PartitionMap;
use rimlock_proto::Endpoint;

use super::Target;

pub(super) struct Proxies(Vec<Candidate>);

struct Candidate {
    endpoint: Endpoint,
    /// Empty until the endpoint has said what it is.
    is_proxy: OnceLock<bool>,
}

impl Proxies {
    /// `first` has answered as a proxy. The servers that `map` names need not be asked.
    pub fn new(endpoints: &[Endpoint], first: &Endpoint, map: &PartitionMap) -> Self {
        let candidate = |endpoint: &Endpoint| Candidate {
            endpoint: endpoint.clone(),
            is_proxy: OnceLock::new(),
        };
        let proxies = Self(endpoints.iter().map(candidate).collect());
        proxies.learn(first, true);
        map.servers().for_each(|(_, server)| proxies.learn(server, false));
        proxies
    }

    /// The endpoints that are not known to be servers.
    pub fn endpoints(&self) -> Vec<Endpoint> {
        let candidates = self.0.iter().filter(|one| one.is_proxy.get() != Some(&false));
        candidates.map(|one| one.endpoint.clone()).collect()
    }

    /// Whether `endpoint` is known to be a proxy.
    pub fn is_proxy(&self, endpoint: &Endpoint) -> bool {
        self.0.iter().any(|one| one.is_proxy.get() == Some(&true) && one.endpoint == *endpoint)
    }

    /// Notes what `endpoint` is, unless that is known already.
    pub fn learn(&self, endpoint: &Endpoint, is_proxy: bool) {
        for candidate in self.0.iter().filter(|one| one.endpoint == *endpoint) {
            candidate.is_proxy.get_or_init(|| is_proxy);
        }
    }

    /// Where to move from `target`: to the next endpoint that is not known to be a server.
    pub fn after(&self, target: &Target) -> Target {
        let count = self.0.len() as u64;
        let next = (target.turn + 1..=target.turn + count).find_map(|turn| {
            let Candidate { endpoint, is_proxy } = &self.0[(turn % count) as usize];
            (is_proxy.get() != Some(&false)).then(|| Target { endpoint: endpoint.clone(), turn })
        });
        next.expect("the first contact is a proxy")
    }
}
