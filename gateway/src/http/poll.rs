//! Conditional requests, and waiting for a change.

use std::{sync::Arc, time::Duration};

use axum::{
    body::Bytes,
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use futures_util::FutureExt;
use rimlock_client::{Client, Error, Result, Watch};
use rimlock_partition_map::Path;
use rimlock_proto::duration;
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::{PATIENCE, Refusal, decode, parameter};
use crate::{
    cell::{Cell, is_outage},
    meters::Meters,
};

pub(super) const MAX_WAIT: Duration = Duration::from_secs(600);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A resource as it is at one moment. Absence is a version too, so that it can be waited out.
pub(super) struct Version {
    pub found: bool,
    /// With its quotes.
    pub tag: String,
    pub content_type: &'static str,
    pub body: Bytes,
}

/// The versions that the caller has, and how long it will wait for another.
#[derive(Debug)]
pub(super) struct Condition {
    tags: Vec<String>,
    wait: Duration,
}

impl Condition {
    pub fn of(uri: &Uri, headers: &HeaderMap) -> Result<Self, Refusal> {
        let wait = match parameter(uri, "wait") {
            None => Duration::ZERO,
            Some(text) => duration(&decode(text)?)
                .map_err(|why| Refusal::invalid(format!("wait={text} is not a duration: {why}")))?,
        };
        let lists = headers.get_all(header::IF_NONE_MATCH).iter().filter_map(|v| v.to_str().ok());
        // Proxies weaken tags, and shells eat quotes.
        let bare = |tag: &str| tag.trim().trim_start_matches("W/").trim_matches('"').to_owned();
        let tags = lists.flat_map(|list| list.split(',')).map(bare).collect();
        Ok(Self { tags, wait: wait.min(MAX_WAIT) })
    }

    fn has(&self, version: &Version) -> bool {
        let own = version.tag.trim_matches('"');
        self.tags.iter().any(|tag| tag == own || tag == "*" && version.found)
    }

    fn respond(&self, version: Version) -> Response {
        let code = match version.found {
            // Absence is always 404, which a caller cannot mistake for the copy that it has.
            false => StatusCode::NOT_FOUND,
            true if self.has(&version) => {
                return (StatusCode::NOT_MODIFIED, [(header::ETAG, version.tag)]).into_response();
            }
            true => StatusCode::OK,
        };
        let content_type = [(header::CONTENT_TYPE, version.content_type)];
        (code, [(header::ETAG, version.tag)], content_type, version.body).into_response()
    }
}

pub(super) struct Polls {
    pub cell: Arc<Cell>,
    meters: Arc<Meters>,
    most: usize,
    places: Semaphore,
}

/// Counts a long poll until it ends, or its caller hangs up.
struct Counted<'a>(&'a Meters);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.long_polls.decrement(1);
    }
}

impl Polls {
    pub fn new(cell: Arc<Cell>, most: usize, meters: Arc<Meters>) -> Self {
        Self { cell, meters, most, places: Semaphore::new(most) }
    }

    /// Answers with what `read` gives, once that is new to the caller or its wait is over.
    pub async fn answer<F: Future<Output = Result<Version>>>(
        &self,
        path: &Path,
        condition: Condition,
        read: impl Fn(Client, Path) -> F,
    ) -> Result<Response, Refusal> {
        if !condition.wait.is_zero() && !condition.tags.is_empty() {
            let _place = self.places.try_acquire().map_err(|_| {
                let why = format!("{} requests are already waiting", self.most);
                Refusal::new(StatusCode::TOO_MANY_REQUESTS, why)
            })?;
            self.meters.long_polls.increment(1);
            let _counted = Counted(&self.meters);
            if let Ok(version) = timeout(condition.wait, self.change(path, &condition, &read)).await
            {
                return Ok(condition.respond(version?));
            }
        }
        // A wait that ran out may have been an outage, so only a read can say that nothing changed.
        let client = self.cell.client()?.with_timeout(PATIENCE);
        Ok(condition.respond(read(client, path.clone()).await?))
    }

    async fn change<F: Future<Output = Result<Version>>>(
        &self,
        path: &Path,
        condition: &Condition,
        read: &impl Fn(Client, Path) -> F,
    ) -> Result<Version> {
        loop {
            let follow = async {
                let (client, mut watch) = (self.cell.client()?, None::<Watch>);
                loop {
                    let version = read(client.clone(), path.clone()).await?;
                    if !condition.has(&version) {
                        return Ok(version);
                    }
                    // The read after a watch has started covers the time before it.
                    let Some(watch) = &mut watch else {
                        watch = Some(client.watch(path.as_str()).await?);
                        continue;
                    };
                    watch.next().await?;
                    while let Some(event) = watch.next().now_or_never() {
                        event?;
                    }
                }
            };
            match follow.await {
                Err(error) if is_outage(&error) && error != Error::Closed => {
                    sleep(RETRY_PAUSE).await
                }
                result => return result,
            }
        }
    }
}
