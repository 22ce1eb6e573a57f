//! Finds nodes in the cell or, when the cell does not answer in time, among the stale answers.
//!
//! A query waits for the cell for [`READ_TIMEOUT`]. If that runs out, the path counts as out of
//! reach, and one read of it goes on in the background. While that read lasts, further queries for
//! the path wait only for [`SHORT_READ_TIMEOUT`], so an outage does not make every query slow.

use std::{
    collections::HashSet,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::FutureExt;
use hickory_server::proto::op::ResponseCode;
use parking_lot::Mutex;
use rimlock_client::{Error, Result};
use rimlock_partition_map::Path;
use tokio::{sync::Semaphore, time::timeout};

use super::{node::FoundNode, search::search, stale::StaleCache};
use crate::{
    cell::{CellAccess, is_outage},
    meters::Meters,
};

/// This is long enough for a fail-over, and short enough that the resolver is still listening.
const READ_TIMEOUT: Duration = Duration::from_millis(1500);
const SHORT_READ_TIMEOUT: Duration = Duration::from_millis(50);
const BACKGROUND_READ_TIMEOUT: Duration = Duration::from_secs(30);
/// The most queries that wait for the cell at once. Any further ones are answered as in an outage.
const MAX_WAITING: usize = 8192;
const MAX_BACKGROUND_READS: usize = 4096;

pub(crate) struct NodeFinder {
    cell: Arc<CellAccess>,
    stale: StaleCache,
    meters: Arc<Meters>,
    /// Each query that waits for the cell holds one permit.
    waiting: Semaphore,
    /// The paths that are out of reach, each of which is being read in the background.
    background_reads: Mutex<HashSet<Path>>,
}

impl NodeFinder {
    pub fn new(cell: Arc<CellAccess>, serve_stale: Duration, meters: Arc<Meters>) -> Self {
        Self {
            cell,
            stale: StaleCache::new(serve_stale),
            meters,
            waiting: Semaphore::new(MAX_WAITING),
            background_reads: Mutex::default(),
        }
    }

    /// Finds the node for `path`, which a DNS name spells in lower case. Returns `None` only if the
    /// cell confirms that there is no such node: an outage never makes a name look missing.
    pub(super) async fn find(
        self: &Arc<Self>,
        path: &Path,
    ) -> Result<Option<FoundNode>, ResponseCode> {
        let mut read = pin!(self.read(path));
        // A read from the client's cache is ready at once, and is spared the cost of a timer.
        let result = match (&mut read).now_or_never() {
            Some(result) => Some(result),
            None => self.wait_for(path, read).await,
        };
        match result {
            Some(Ok(found)) => Ok(found),
            Some(Err(Error::Denied(_))) => Err(ResponseCode::Refused),
            Some(Err(error)) if !is_outage(&error) => Err(ResponseCode::ServFail),
            Some(Err(_)) | None => {
                let node = self.stale.get(Instant::now(), path).ok_or(ResponseCode::ServFail)?;
                self.meters.dns_stale.increment(1);
                Ok(Some(FoundNode { path: path.clone(), node: Arc::new(node) }))
            }
        }
    }

    /// Waits for a `read` of `path`. Returns `None` if it times out, or if too many queries wait.
    async fn wait_for<T>(
        self: &Arc<Self>,
        path: &Path,
        read: impl Future<Output = T>,
    ) -> Option<T> {
        let _permit = self.waiting.try_acquire().ok()?;
        let is_out_of_reach = self.background_reads.lock().contains(path);
        let limit = if is_out_of_reach { SHORT_READ_TIMEOUT } else { READ_TIMEOUT };
        let result = timeout(limit, read).await.ok();
        if result.is_none() {
            self.read_in_background(path);
        }
        result
    }

    /// Over a slow network every query would give up before its read had filled the client's cache.
    /// So one read for each path is given much longer.
    fn read_in_background(self: &Arc<Self>, path: &Path) {
        let mut reads = self.background_reads.lock();
        if reads.len() < MAX_BACKGROUND_READS && reads.insert(path.clone()) {
            let finder = self.clone();
            let path = path.clone();
            tokio::spawn(async move {
                let _ = timeout(BACKGROUND_READ_TIMEOUT, finder.read(&path)).await;
                finder.background_reads.lock().remove(&path);
            });
        }
    }

    /// Searches the cell, and records its answer for use in a later outage. A refusal is recorded
    /// as absence, so that an outage does not bring back a node that the gateway may no longer
    /// read.
    async fn read(&self, path: &Path) -> Result<Option<FoundNode>> {
        let client = self.cell.client()?;
        let began = Instant::now();
        let result = search(&client, &self.cell.listings, &self.cell.root, path).await;
        match &result {
            Ok(Some(found)) => self.stale.record(began, path, Some(&found.node)),
            Err(error) if is_outage(error) => {}
            Ok(None) | Err(_) => self.stale.record(began, path, None),
        }
        result
    }
}
