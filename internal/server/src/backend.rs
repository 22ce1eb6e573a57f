//! The boundary between the code that receives calls and the code that answers them.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use rimlock_proto::{CellId, Outcome, PartitionId, Request, SessionId};

use crate::Caller;

/// The cell id in a call that is for whichever cell receives it.
pub(crate) const ANY_CELL: CellId = CellId(0);

/// What answers calls: a server's masters, or a proxy.
pub trait Backend: Send + Sync + 'static {
    /// Starts a call for `cell`, or for any cell if that is 0. Dropping the future hangs up.
    fn call_as(
        self: Arc<Self>,
        caller: &Caller,
        cell: CellId,
        request: Request,
    ) -> BoxFuture<'static, Outcome>;

    /// Starts a call as [`call_as`](Self::call_as) does, but checks no role and no ACL.
    fn call(self: Arc<Self>, cell: CellId, request: Request) -> BoxFuture<'static, Outcome> {
        self.call_as(&Caller::default(), cell, request)
    }

    /// The secret of a client that has checked in for `partition`, which proves its datagrams.
    fn secret_of(&self, partition: PartitionId, session: SessionId) -> Option<Bytes>;
}
