//! Calls that are retried until they are answered.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_carrier::{Found, Query};
use rimlock_partition_map::{Key, Path};
use rimlock_proto::{
    Code, Expected, Failure, JoinNumber, PartitionId, Request,
    limits::{CALL_HOLD, MAX_SLOTS},
    time::Time,
    v1::{ChangeReply, RequestId},
};
use rimlock_transport::Backoff;

use super::Session;
use crate::{Error, Result};

/// How much longer than its hold a grantor may take. It doubles with each failure, for slow links.
const SLACK: Duration = Duration::from_millis(2500);

/// When a call gives up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limit {
    pub deadline: Time,
    /// Whether it also gives up after failing for the grace period.
    graceful: bool,
}

impl Limit {
    /// For tidying up, which goes on for as long as the session.
    pub const NONE: Self = Self { deadline: Time::NEVER, graceful: false };

    pub fn until(deadline: Time) -> Self {
        Self { deadline, graceful: true }
    }
}

/// How a call failed in the end.
#[derive(Debug)]
pub(crate) enum Failed {
    /// The cell's answer.
    Refused(Failure),
    /// The partition no longer knows the join number.
    Lost { ambiguous: bool },
    /// No answer came in time, or the session ended first.
    GaveUp { ambiguous: bool, last: Option<Failure>, ended: Option<Error> },
}

impl Failed {
    pub fn into_error(self, path: &Path) -> Error {
        let (ambiguous, why) = match self {
            Self::Refused(failure) => return Error::of(failure),
            Self::GaveUp { ambiguous: false, ended: Some(error), .. } => return error,
            Self::Lost { ambiguous } => {
                (ambiguous, "the session lapsed in its partition".to_owned())
            }
            Self::GaveUp { ambiguous, ended: Some(error), .. } => (ambiguous, error.to_string()),
            Self::GaveUp { ambiguous, last, .. } => {
                (ambiguous, last.map_or("no answer came in time".to_owned(), |last| last.message))
            }
        };
        if ambiguous {
            Error::OutcomeUnknown(format!(
                "the change to {path} may or may not have happened: {why}"
            ))
        } else {
            Error::Unavailable(format!("gave up on {path}: {why}"))
        }
    }

    /// For a call that has no lasting effect even if it was carried out.
    pub fn harmless(mut self) -> Self {
        if let Self::Lost { ambiguous } | Self::GaveUp { ambiguous, .. } = &mut self {
            *ambiguous = false;
        }
        self
    }
}

#[derive(Default)]
pub(super) struct Slots {
    free: Vec<u32>,
    made: u32,
    last_serial: u64,
}

/// The place of one change in flight. A later serial in the slot fences off earlier ones.
pub(crate) struct Slot {
    slots: Arc<Mutex<Slots>>,
    pub number: u32,
    pub serial: u64,
}

impl Slot {
    pub fn advance(&mut self) {
        let mut slots = self.slots.lock();
        slots.last_serial += 1;
        self.serial = slots.last_serial;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.lock().free.push(self.number);
    }
}

impl Session {
    pub fn slot(&self) -> Result<Slot> {
        let mut slots = self.slots.lock();
        if slots.free.is_empty() && slots.made == MAX_SLOTS {
            return Err(Error::Limit(format!("the session has {MAX_SLOTS} changes in flight")));
        }
        let number = slots.free.pop().unwrap_or(slots.made);
        slots.made = slots.made.max(number + 1);
        slots.last_serial += 1;
        Ok(Slot { slots: self.slots.clone(), number, serial: slots.last_serial })
    }

    /// Reads from the cache if `cached` allows and it can, and from the cell otherwise.
    pub async fn read(&self, query: &Query, cached: bool, limit: Limit) -> Result<Found> {
        let cached = cached && self.settings.cache_bytes > 0;
        let partition = {
            let (mut core, now) = self.carrier.lock_now();
            core.rider.check()?;
            let cache = &core.uplink.cache;
            let from_listing = || match &query.key {
                Key::Node(path) => cache.get_from_listing(now, path, query.contents),
                Key::Listing(_) => None,
            };
            if cached && let Some(found) = cache.get(now, query).or_else(from_listing) {
                return Ok(found);
            }
            let partition = core.uplink.map().of_key(&query.key);
            if cached {
                self.use_partition(&mut core, now, partition);
            }
            partition
        };
        let attempt = |slack| async move {
            if cached {
                self.carrier.read(partition, query, slack, |_, found, _| found).await
            } else {
                self.carrier.read_uncached(partition, query, slack).await
            }
        };
        let found = Box::pin(self.retry(partition, limit, attempt)).await;
        found.map_err(|failed| failed.harmless().into_error(query.key.path()))
    }

    /// Makes a change that needs no handle. It takes effect once.
    pub async fn change(
        &self,
        path: &Path,
        mut request: Request,
        limit: Limit,
    ) -> Result<ChangeReply> {
        loop {
            let (join, slot) = (self.join(path, limit).await?, self.slot()?);
            match self.change_under(path, join, &slot, &mut request, limit).await {
                Err(Failed::Lost { ambiguous: false }) => {}
                result => return result.map_err(|failed| failed.into_error(path)),
            }
        }
    }

    /// The session's join number in the partition of `path`.
    pub async fn join(&self, path: &Path, limit: Limit) -> Result<JoinNumber> {
        let partition = self.map.of_node(path);
        let joined = || {
            let (mut core, now) = self.carrier.lock_now();
            if let Err(ended) = core.rider.check() {
                return Some(Err(ended));
            }
            self.use_partition(&mut core, now, partition);
            if core.rider.standing.want_join(partition) {
                core.uplink.hurry(partition);
            }
            core.rider.standing.join(partition).map(Ok)
        };
        match joined() {
            Some(join) => join,
            None => {
                self.await_lease(
                    path,
                    partition,
                    limit,
                    self.carrier.leases_changed().wait_for(joined),
                )
                .await?
            }
        }
    }

    /// Waits for something that the link to `partition` brings.
    pub async fn await_lease<T>(
        &self,
        path: &Path,
        partition: PartitionId,
        limit: Limit,
        brought: impl Future<Output = T>,
    ) -> Result<T> {
        let (clock, mut brought) = (self.carrier.clock(), std::pin::pin!(brought));
        let deadline = limit.deadline.min(clock.now() + self.settings.grace.max(CALL_HOLD));
        loop {
            if let Some(value) =
                clock.before(deadline.min(clock.now() + CALL_HOLD), &mut brought).await
            {
                return Ok(value);
            }
            let trouble = self.carrier.trouble(partition);
            if let Some(refusal) =
                trouble.clone().filter(|t| matches!(t.code(), Code::Denied | Code::Invalid))
            {
                return Err(Error::of(refusal));
            }
            let trouble = trouble.map(|failure| format!(" ({failure})")).unwrap_or_default();
            let why = format!("partition {partition} has no master that can be reached{trouble}");
            if clock.now() >= deadline {
                return Err(Error::Unavailable(format!("gave up on {path}: {why}")));
            }
            self.report_wait(&why);
        }
    }

    /// Sends one change under one join number and one serial, as often as it takes.
    pub async fn change_under(
        &self,
        path: &Path,
        join: JoinNumber,
        slot: &Slot,
        request: &mut Request,
        limit: Limit,
    ) -> Result<ChangeReply, Failed> {
        let (partition, secret) = (self.map.of_node(path), self.carrier.secret().to_bytes());
        if let Some((text, context)) = request.as_change() {
            path.as_str().clone_into(text);
            context.id =
                Some(RequestId { secret, join: join.0, slot: slot.number, serial: slot.serial });
        }
        // The cache is write-through: a writer that had the file cached gets it back.
        let key = Key::Node(path.clone());
        let request = &*request;
        let refill = match request {
            Request::SetContents(write) if self.settings.cache_bytes > 0 => {
                let (core, now) = self.carrier.lock_now();
                core.uplink.cache.holds(now, &key).then_some(&write.contents)
            }
            _ => None,
        };
        let attempt = |slack| {
            let mut request = request.clone();
            let filling =
                refill.map(|contents| (self.carrier.begin_filling(partition, &key), contents));
            if let (Some((filling, _)), Some((_, context))) = (&filling, request.as_change()) {
                context.tenure = filling.tenure().unwrap_or_default().0;
            }
            async move {
                let reply = self.carrier.router().attempt(partition, request, slack).await?;
                let reply = ChangeReply::from_reply(reply)?;
                if let Some((filling, contents)) = filling {
                    filling.finish_write(path, contents, &reply, |_, _| ());
                }
                Ok(reply)
            }
        };
        let result = self.retry(partition, limit, attempt).await;
        if matches!(result, Err(Failed::Lost { .. })) {
            let (mut core, now) = self.carrier.lock_now();
            let rimlock_carrier::Core { uplink, rider, .. } = &mut *core;
            rider.standing.lose(partition, join);
            rider.refresh(now, uplink);
            uplink.announce();
        }
        result
    }

    /// Makes `attempt` until it is answered. It is given the slack to allow the grantor.
    pub async fn retry<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        partition: PartitionId,
        limit: Limit,
        mut attempt: impl FnMut(Duration) -> F,
    ) -> Result<T, Failed> {
        let (router, clock) = (self.carrier.router(), self.carrier.clock());
        let (mut ambiguous, mut in_flight, mut last) = (false, false, None);
        let attempts = async {
            let (mut backoff, mut slack) = (Backoff::default(), SLACK);
            let mut answered = clock.now();
            let mut reported = answered;
            loop {
                let (tried, began) = (router.current(partition), clock.now());
                in_flight = true;
                let result = attempt(slack).await;
                in_flight = false;
                let failure = match result {
                    Ok(value) => return Some(Ok(value)),
                    Err(lost) if lost.code() == Code::SessionLost => {
                        return Some(Err(Failed::Lost { ambiguous }));
                    }
                    Err(failure) if failure.is_transient() => last.insert(failure),
                    Err(refusal) => return Some(Err(Failed::Refused(refusal))),
                };
                ambiguous |= failure.is_ambiguous();
                let now = clock.now();
                if now - reported >= CALL_HOLD {
                    reported = now;
                    self.report_wait(&failure.message);
                }
                if failure.code() == Code::Waiting {
                    answered = now;
                } else if limit.graceful && now - answered >= self.settings.grace.max(CALL_HOLD) {
                    return None;
                } else if now - began >= slack {
                    slack = (slack * 2).min(4 * SLACK);
                }
                if now - began < CALL_HOLD {
                    router.pause(partition, tried.as_ref(), &mut backoff).await;
                }
            }
        };
        let ended = tokio::select! {
            biased;
            ended = self.ended() => Some(ended),
            result = clock.before(limit.deadline, attempts) => match result.flatten() {
                Some(result) => return result,
                None => None,
            },
        };
        Err(Failed::GaveUp { ambiguous: ambiguous || in_flight, last, ended })
    }

    fn report_wait(&self, why: &str) {
        if let Some(report) = &self.settings.on_wait {
            report(why);
        }
    }
}
