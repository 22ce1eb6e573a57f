//! The work that a crowd offers.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use rimlock_client::{Client, Result};

use super::{
    member::{DIRECTORY, HEALTHY, Member, POPULAR},
    scenario::{Crowd, Scenario},
};
use crate::{cell::Cell, rng::SeededRng};

/// How many calls each member has under way at most.
const CALLS_PER_MEMBER: usize = 4;
/// A new session asks for the cell, checks in, reads and ends.
const CALLS_PER_NEW_SESSION: usize = 4;
/// An event costs a watcher's proxy a KeepAlive and a read.
const CALLS_PER_EVENT: usize = 2;

/// A crowd's work. Each piece is offered on time, unless its sender's last one is still under way.
pub(super) struct Load {
    pub cell: Arc<Cell>,
    pub scenario: Scenario,
    /// When work is offered.
    pub span: Range<Duration>,
    /// How many pieces of work have begun, and have not ended.
    pub under_way: AtomicU64,
    /// How many pieces of work have succeeded within `span`.
    pub done: AtomicU64,
}

impl Load {
    /// Sets the crowd to work. The `writer` is a direct client.
    pub async fn start(self: &Arc<Self>, crowd: &[Arc<Member>], writer: &Client, rng: &SeededRng) {
        let Scenario { sessions, endpoints, .. } = self.scenario;
        match self.scenario.crowd {
            Crowd::Watchers => {
                for member in crowd {
                    self.watch(member.clone()).await;
                }
                let writer = writer.clone();
                self.repeat(CALLS_PER_EVENT * sessions, rng, move || {
                    let writer = writer.clone();
                    async move { writer.put(POPULAR, "news").await.map(drop) }
                });
            }
            Crowd::NewSessions => {
                for member in crowd {
                    let builder = self.cell.client(&member.process, endpoints);
                    self.repeat(CALLS_PER_NEW_SESSION * sessions, rng, move || {
                        let connecting = builder.clone().connect();
                        async move {
                            let client = connecting.await?;
                            let result = client.get(POPULAR).await;
                            client.close().await;
                            result.map(drop)
                        }
                    });
                }
            }
            Crowd::Readers | Crowd::Movers(_) | Crowd::Direct => {
                for member in crowd.iter().cycle().take(CALLS_PER_MEMBER * sessions) {
                    let client = member.client.uncached();
                    let writes = self.scenario.crowd == Crowd::Direct && rng.chance(0.1);
                    let path = format!("{DIRECTORY}/{}.data", member.name);
                    self.repeat(CALLS_PER_MEMBER * sessions, rng, move || {
                        let (client, path) = (client.clone(), path.clone());
                        async move {
                            match writes {
                                true => client.put(&path, "data").await.map(drop),
                                false => client.get(POPULAR).await.map(drop),
                            }
                        }
                    });
                }
            }
        }
    }

    /// Has `member` watch the popular file, and read it after each event.
    async fn watch(self: &Arc<Self>, member: Arc<Member>) {
        let mut watch = member.client.watch(POPULAR).await.expect(HEALTHY);
        let load = self.clone();
        tokio::spawn(async move {
            while let Ok(event) = watch.next().await {
                if let Some(stat) = event.stat {
                    member.last_event.store(stat.content_generation, Relaxed);
                }
                load.count(async { member.client.get(POPULAR).await.map(drop) }).await;
            }
        });
    }

    /// Offers `work` again and again, once for every so many `calls` that the whole crowd offers.
    fn repeat<F: Future<Output = Result<()>> + Send>(
        self: &Arc<Self>,
        calls: usize,
        rng: &SeededRng,
        work: impl Fn() -> F + Send + 'static,
    ) {
        let period = self.scenario.period_of(calls);
        let mut due = self.span.start + rng.duration(Duration::ZERO..period);
        let load = self.clone();
        tokio::spawn(async move {
            while due < load.span.end {
                load.cell.sleep_until(due).await;
                load.count(work()).await;
                due = load.cell.now().max(due + period);
            }
        });
    }

    /// Does one piece of work. An overloaded cell may refuse it, so a failure breaks no promise.
    async fn count(&self, work: impl Future<Output = Result<()>>) {
        self.under_way.fetch_add(1, Relaxed);
        let is_done = work.await.is_ok() && self.span.contains(&self.cell.now());
        self.done.fetch_add(is_done.into(), Relaxed);
        self.under_way.fetch_sub(1, Relaxed);
    }
}
