//! Keeps the calls on which a process's own leases depend apart from all its other work.
//!
//! A proxy whose lease runs out loses every session that it carries. So its KeepAlives have
//! connections and a thread of their own, and wait behind nothing that its clients send.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_proto::{CellId, Endpoint, Request};
use tokio::runtime::Handle;

use crate::{Answer, Network, PendingAnswer};

pub(crate) struct LeaseNetwork {
    /// Carries `KeepAlive` and `AwaitMaster`.
    pub leases: Arc<dyn Network>,
    /// Runs the connections of `leases`.
    pub lease_runtime: Handle,
    pub others: Arc<dyn Network>,
    /// Runs the connections of `others`, even those that a task on `lease_runtime` opens.
    pub main_runtime: Handle,
}

impl Network for LeaseNetwork {
    fn call(&self, to: &Endpoint, cell: CellId, request: Request) -> Box<dyn PendingAnswer> {
        let (network, runtime) = match request {
            Request::KeepAlive(_) | Request::AwaitMaster(_) => (&self.leases, &self.lease_runtime),
            _ => (&self.others, &self.main_runtime),
        };
        // A connection's task is spawned on the runtime of whoever first calls.
        let _entered = runtime.enter();
        network.call(to, cell, request)
    }

    fn probe(&self, to: &Endpoint, cell: CellId) -> BoxFuture<'static, Answer> {
        let _entered = self.lease_runtime.enter();
        self.leases.probe(to, cell)
    }

    fn redial(&self, to: &Endpoint) {
        self.leases.redial(to);
        self.others.redial(to);
    }

    fn exchange_datagram(
        &self,
        to: &Endpoint,
        datagram: Bytes,
    ) -> BoxFuture<'static, Option<Bytes>> {
        self.leases.exchange_datagram(to, datagram)
    }
}
