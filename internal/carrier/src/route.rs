//! The grantor that calls go to: a master or a proxy.

use rimlock_proto::{Endpoint, Epoch};

/// The kind of grantor that a carrier calls. It is fixed at first contact.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// Each partition's calls go to that partition's master.
    Masters,
    /// All calls go to one proxy at a time.
    Proxies,
}

/// One grantor, for one period in which calls go to it.
///
/// The same address gives a different route after a new election or a move, because the process
/// there may no longer know the carrier. A carrier checks in whenever its route has changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    /// The master of one partition.
    Master {
        /// The address that the master listens on.
        endpoint: Endpoint,
        /// The epoch in which that server is the master.
        epoch: Epoch,
    },
    /// A proxy, which serves all partitions.
    Proxy {
        /// The address that the proxy listens on.
        endpoint: Endpoint,
        /// How many steps the client has moved along its list of endpoints, counted from the start
        /// of the list. It keeps rising when the client wraps around.
        moves: u64,
    },
}

impl Route {
    /// The address that the grantor listens on.
    pub fn endpoint(&self) -> &Endpoint {
        match self {
            Self::Master { endpoint, .. } | Self::Proxy { endpoint, .. } => endpoint,
        }
    }

    /// The master's epoch, if the route leads to a master.
    pub(crate) fn epoch(&self) -> Option<Epoch> {
        match self {
            Self::Master { epoch, .. } => Some(*epoch),
            Self::Proxy { .. } => None,
        }
    }

    /// The value of a KeepAlive's `epoch` field. A master refuses a check-in that names another
    /// epoch than its own, and a proxy ignores the field.
    pub(crate) fn to_wire(&self) -> u64 {
        match self {
            Self::Master { epoch, .. } => epoch.0,
            Self::Proxy { moves, .. } => *moves,
        }
    }
}
