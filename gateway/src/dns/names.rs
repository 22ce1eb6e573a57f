//! Looks up paths: in the cell, and in memory when that does not answer.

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

use super::{memory::Memory, node::Found, search::search};
use crate::{
    cell::{Cell, is_outage},
    meters::Meters,
};

/// Long enough for a fail-over, and short enough that a resolver is still listening.
const PATIENCE: Duration = Duration::from_millis(1500);
/// The wait for a path that is known to be out of reach.
const SHORT_PATIENCE: Duration = Duration::from_millis(50);
/// How long one read in the background goes on.
const RETRY_SPAN: Duration = Duration::from_secs(30);
/// Past this many queries that wait for the cell, others do not wait.
const MAX_WAITING: usize = 8192;
const MAX_RETRIED: usize = 4096;

pub(crate) struct Names {
    cell: Arc<Cell>,
    memory: Memory,
    meters: Arc<Meters>,
    waiting: Semaphore,
    /// Paths that are out of reach. Each is being read in the background.
    retried: Mutex<HashSet<Path>>,
}

impl Names {
    pub fn new(cell: Arc<Cell>, serve_stale: Duration, meters: Arc<Meters>) -> Arc<Self> {
        let (memory, waiting) = (Memory::new(serve_stale), Semaphore::new(MAX_WAITING));
        Arc::new(Self { cell, memory, meters, waiting, retried: Mutex::default() })
    }

    /// What `path`, a DNS name in lower case, stands for. None only if the cell says so now.
    pub(super) async fn find(self: &Arc<Self>, path: &Path) -> Result<Option<Found>, ResponseCode> {
        let mut read = pin!(self.read(path));
        // A cache hit needs no timer.
        let result = match (&mut read).now_or_never() {
            Some(result) => Some(result),
            None => self.wait(path, read).await,
        };
        match result {
            Some(Ok(node)) => Ok(node),
            Some(Err(Error::Denied(_))) => Err(ResponseCode::Refused),
            Some(Err(error)) if !is_outage(&error) => Err(ResponseCode::ServFail),
            _ => {
                let node =
                    self.memory.recall(Instant::now(), path).ok_or(ResponseCode::ServFail)?;
                self.meters.stale.increment(1);
                Ok(Some(Found { path: path.clone(), node: Arc::new(node) }))
            }
        }
    }

    async fn wait<T>(self: &Arc<Self>, path: &Path, read: impl Future<Output = T>) -> Option<T> {
        let _place = self.waiting.try_acquire().ok()?;
        let patience = if self.retried.lock().contains(path) { SHORT_PATIENCE } else { PATIENCE };
        let result = timeout(patience, read).await.ok();
        if result.is_none() {
            self.retry(path);
        }
        result
    }

    /// Queries give up too soon to fill the cache over a slow link, so one read goes on for them.
    fn retry(self: &Arc<Self>, path: &Path) {
        let mut retried = self.retried.lock();
        if retried.len() < MAX_RETRIED && retried.insert(path.clone()) {
            let (names, path) = (self.clone(), path.clone());
            tokio::spawn(async move {
                let _ = timeout(RETRY_SPAN, names.read(&path)).await;
                names.retried.lock().remove(&path);
            });
        }
    }

    async fn read(&self, path: &Path) -> Result<Option<Found>> {
        let client = self.cell.client()?;
        let began = Instant::now();
        let result = search(&client, &self.cell.root, path).await;
        if !result.as_ref().is_err_and(is_outage) {
            let found = result.as_ref().ok().and_then(Option::as_ref);
            self.memory.note(began, path, found.map(|found| &found.node));
        }
        result
    }
}
