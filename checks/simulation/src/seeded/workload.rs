//! The random work that each user does through the client library.

use std::{future::pending, ops::Range, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::{
    AclChange, Client, Create, DeleteOptions, Error, ListOptions, Lock, LockOptions, Mode,
    OpenOptions, PutOptions, Result, SessionEvent, Status,
};

use super::{
    claims::OpenEphemeral,
    run::{FaultProfile, Run},
    user::User,
    watch_model::WatchModel,
};
use crate::{
    report::{Promise, ensure},
    rng::SeededRng,
};

const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A pause that outlasts every cache term, which is 12 s at most.
const LONG_PAUSE: Range<Duration> = Duration::from_millis(12_500)..Duration::from_secs(15);

/// Does the work of one user.
pub(super) struct Worker {
    pub run: Arc<Run>,
    pub user: Arc<User>,
    pub client: Client,
    pub rng: SeededRng,
    /// Whether the user only reads, with long pauses, until the faults end.
    pub pauses: bool,
}

impl Worker {
    /// Works in one session after another.
    pub async fn run_sessions(mut self) {
        loop {
            self.user.state.lock().session = self.client.session_id().ok();
            let mut events = self.client.session_events();
            let expired = async {
                while events.next().await? != SessionEvent::Expired {}
                Some(())
            };
            let work = async {
                self.doing("working");
                if self.pauses {
                    self.read_between_pauses().await;
                } else {
                    futures_util::join!(self.work(), self.work(), self.reread());
                }
                self.recover().await;
                pending::<()>().await;
            };
            let close = async {
                self.user
                    .process
                    .sleep(self.rng.duration(Duration::ZERO..30 * self.run.lease))
                    .await;
                if self.run.faults_have_ended() {
                    pending::<()>().await;
                }
                self.user.state.lock().session = None;
                self.client.close().await;
            };
            let watches = async { futures_util::join!(self.watch(), self.watch_tree()) };
            let closed = tokio::select! {
                biased;
                () = close => true,
                Some(()) = expired => false,
                _ = async { futures_util::join!(work, self.hold_own_node(), watches) } => false,
            };
            self.run.counts.lock().expiries += u64::from(!closed);
            self.run.judge(ensure(
                closed || self.run.profile == FaultProfile::Storm,
                Promise::LocksOutliveOutages,
                || format!("the session of {} has expired", self.user),
            ));
            self.client = self.client.reconnect();
        }
    }

    fn doing(&self, what: &'static str) {
        self.user.state.lock().doing = Some(what);
    }

    pub(super) fn now(&self) -> Duration {
        self.run.cell.now()
    }

    pub(super) async fn random_pause(&self, longest: Duration) {
        self.user.process.sleep(self.rng.duration_of_any_scale(longest)).await;
    }

    /// Repeats `call` until the call succeeds.
    async fn retry<T, F: Future<Output = Result<T>>>(&self, call: impl Fn() -> F) -> T {
        loop {
            match call().await {
                Ok(value) => return value,
                Err(_) => self.user.process.sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Makes random calls until the faults end. Some calls get a short timeout, or are cancelled.
    async fn work(&self) {
        let rng = &self.rng;
        while !self.run.faults_have_ended() {
            let timeout = rng.duration_of_any_scale(2 * self.run.lease);
            let result = match rng.below(10) {
                0 => self.step(&self.client.with_timeout(timeout)).await,
                1 => tokio::select! {
                    biased;
                    result = self.step(&self.client) => result,
                    () = self.user.process.sleep(timeout) => Ok(()),
                },
                _ => self.step(&self.client).await,
            };
            self.run.cell.trace(format_args!("{}: {result:?}", self.user));
            self.user.process.sleep(rng.duration(Duration::ZERO..self.run.lease / 3)).await;
        }
    }

    /// Reads one path again and again, which is how a stale entry shows.
    async fn reread(&self) {
        let path = self.run.paths.any(&self.rng);
        while !self.run.faults_have_ended() {
            drop(self.read(&self.client, path).await);
            self.user.process.sleep(self.rng.duration(Duration::ZERO..self.run.lease / 6)).await;
        }
    }

    /// Reads the same busy and quiet paths after each long pause. The first read renews the right to
    /// cache, and the others may then be served from the entries that were kept.
    async fn read_between_pauses(&self) {
        let run = &self.run;
        let mut paths = Vec::from_iter(run.paths.quiet.iter().map(String::as_str));
        paths.extend([run.paths.any(&self.rng), run.paths.any(&self.rng)]);
        paths.sort_unstable();
        paths.dedup();
        while !run.faults_have_ended() {
            // A reader's first reads in a directory are not cached, so each path is read twice.
            for _ in 0..2 {
                self.random_pause(run.lease).await;
                for path in &paths {
                    drop(self.read_as(&self.client, path, true).await);
                }
            }
            let left = run.faults_end_at.saturating_sub(self.now());
            self.user.process.sleep(self.rng.duration(LONG_PAUSE).min(left)).await;
            let first = self.rng.below(paths.len());
            paths.rotate_left(first);
            for path in &paths {
                let began = self.now();
                let is_hit = self.read(&self.client, path).await.is_ok() && self.now() == began;
                run.counts.lock().kept_hits += u64::from(is_hit && left >= LONG_PAUSE.start);
            }
        }
    }

    /// Makes one random call. The ranges are the weights of the kinds of call.
    async fn step(&self, client: &Client) -> Result<()> {
        let run = &self.run;
        let rng = &self.rng;
        let paths = &self.run.paths;
        let began = self.now();
        let file = rng.pick(&paths.files);
        let transient = paths.transient_directory();
        let quiet = run.quiet_writes.lock().pop_if(|(due, _)| *due <= began);
        if let Some((_, path)) = quiet {
            return run.write(&path, None, |contents| client.put(&path, contents)).await;
        }
        match rng.below(46) {
            0..14 => self.read(client, paths.any(rng)).await,
            14..16 => self.read(&client.uncached(), paths.any(rng)).await,
            16..20 => self.list(client).await,
            20..26 => {
                // The ephemeral directory must not be created as a permanent parent.
                let options =
                    PutOptions::new().parents(!file.starts_with(paths.ephemeral_directory()));
                let options = match rng.below(5) {
                    0 => options.create(Create::Must),
                    1 => options.if_generation(client.stat(file).await?.content_generation),
                    _ => options,
                };
                run.write(file, None, |contents| client.put_with(file, contents, options)).await?;
                self.read(client, file).await
            }
            26..28 => {
                client.delete(file).await?;
                run.judge(run.check_changed(began, file));
                Ok(())
            }
            28 => {
                client.mkdir(transient).await?;
                run.judge(run.check_changed(began, transient));
                Ok(())
            }
            29 | 30 => {
                if rng.chance(0.7) {
                    drop(client.delete(paths.file_in_transient_directory()).await);
                }
                client.delete(transient).await?;
                run.judge(run.check_changed(began, transient));
                Ok(())
            }
            31 => client.set_acl(paths.any(rng), AclChange::new()).await.map(drop),
            32..37 => Box::pin(self.lock(client)).await,
            37..40 => Box::pin(self.open_ephemeral(client)).await,
            40..44 => Box::pin(self.transfer(client, None)).await,
            44 => Box::pin(self.enqueue(client)).await,
            _ => Box::pin(self.open_sequential(client)).await,
        }
    }

    pub(super) async fn read(&self, client: &Client, path: &str) -> Result<()> {
        self.read_as(client, path, self.rng.chance(0.5)).await
    }

    async fn read_as(&self, client: &Client, path: &str, with_contents: bool) -> Result<()> {
        let began = self.now();
        let seen = match with_contents {
            true => client.get(path).await.map(|file| (file.stat, Some(file.contents))),
            false => client.stat(path).await.map(|stat| (stat, None)),
        };
        let seen = found(seen)?;
        let seen = seen.as_ref().map(|(stat, contents)| (stat, contents.as_ref()));
        self.run.judge(self.run.check_read(began, path, seen));
        Ok(())
    }

    async fn list(&self, client: &Client) -> Result<()> {
        let path = self.rng.pick(&self.run.paths.directories);
        let began = self.now();
        let options = ListOptions::new().contents(self.rng.chance(0.5));
        let page = found(client.read_dir(path, options).await)?;
        self.run.judge(self.run.check_listing(
            began,
            path,
            page.as_ref().map(|page| &*page.entries),
        ));
        Ok(())
    }

    /// Records that the user claims `lock`, for as long as the user keeps the returned reference.
    fn claim(&self, lock: Lock) -> Arc<Lock> {
        let lock = Arc::new(lock);
        self.run.counts.lock().locks += 1;
        self.run.claims.lock().locks.add(&self.user, &lock);
        self.run.judge(self.run.check_claims(&self.run.cell.history()));
        lock
    }

    /// Checks, whenever `lock` is said to be safe again, that the lock is still held. Never
    /// returns.
    async fn monitor_lock(&self, lock: &Lock) {
        loop {
            lock.lost().await;
            if !lock.regained().await {
                return pending().await;
            }
            self.run.judge(self.run.check_claims(&self.run.cell.history()));
        }
    }

    async fn lock(&self, client: &Client) -> Result<()> {
        let run = &self.run;
        let rng = &self.rng;
        let mode = if rng.chance(0.3) { Mode::Shared } else { Mode::Exclusive };
        let options = LockOptions::new().mode(mode).wait(rng.chance(0.7));
        let options = options.lock_delay(*rng.pick(&[Duration::ZERO, run.lease / 2]));
        let lock =
            self.claim(client.lock_with(rng.pick::<String>(&run.paths.locks), options).await?);
        let sequencer = lock.sequencer().clone();
        let write = || {
            let path = rng.pick(&run.paths.fenced);
            let options = PutOptions::new().sequencer(sequencer.clone());
            run.write(path, Some(&sequencer), |contents| client.put_with(path, contents, options))
        };
        let hold = async {
            self.random_pause(run.lease).await;
            match rng.below(10) {
                0..5 => write().await,
                5 | 6 => self.transfer(client, Some(&sequencer)).await,
                7 => {
                    run.claims.lock().deleted_with.push(sequencer.clone());
                    let options = DeleteOptions::new().sequencer(sequencer.clone());
                    client.delete_with(sequencer.path(), options).await?;
                    self.random_pause(run.lease).await;
                    Ok(())
                }
                _ => Ok(()),
            }
        };
        tokio::select! {
            biased;
            () = self.monitor_lock(&lock) => {}
            result = hold => result?,
        }
        let Some(lock) = Arc::into_inner(lock) else { return Ok(()) };
        match rng.below(6) {
            0 => lock.handle().delete().await,
            1 => Ok(()),
            // The write races with the release, and with the next holder.
            2 => futures_util::join!(lock.release(), write()).0,
            _ => lock.release().await,
        }
    }

    async fn open_ephemeral(&self, client: &Client) -> Result<()> {
        let paths = &self.run.paths;
        let directory = self.rng.chance(0.4);
        let path = if directory { paths.ephemeral_directory() } else { &paths.ephemeral };
        let options =
            OpenOptions::new().create(Create::IfMissing).ephemeral(true).directory(directory);
        let open = Arc::new(OpenEphemeral {
            client: client.clone(),
            handle: client.open(path, options).await?,
        });
        self.run.claims.lock().ephemerals.add(&self.user, &open);
        self.random_pause(self.run.lease).await;
        if let Some(open) = Arc::into_inner(open)
            && self.rng.chance(0.7)
        {
            open.handle.close().await?;
        }
        Ok(())
    }

    /// Gives most sessions a lock or an ephemeral file of their own, for as long as they last.
    async fn hold_own_node(&self) {
        let directory = &self.run.paths.directories[self.rng.below(2)];
        let path = format!("{directory}/{}-{}", self.user, self.rng.below(1000));
        match self.rng.below(3) {
            0 => {
                let options = LockOptions::new().lock_delay(Duration::ZERO);
                let lock = self.retry(|| self.client.lock_with(&path, options.clone())).await;
                self.monitor_lock(&self.claim(lock)).await;
            }
            1 => {
                let options = OpenOptions::new().create(Create::IfMissing).ephemeral(true);
                let handle = self.retry(|| self.client.open(&path, options.clone())).await;
                let open = Arc::new(OpenEphemeral { client: self.client.clone(), handle });
                self.run.claims.lock().ephemerals.add(&self.user, &open);
                pending::<()>().await;
            }
            _ => {}
        }
    }

    /// Watches one path after another. The last path is watched until the run ends.
    async fn watch(&self) {
        let run = &self.run;
        if self.pauses {
            // A watch reads by itself, which would cut the pauses short.
            return;
        }
        loop {
            let path = run.paths.any(&self.rng);
            let mut watch = self.retry(|| self.client.watch(path)).await;
            let model = Arc::new(Mutex::new(WatchModel::new(path, &watch, self.now())));
            run.claims.lock().watches.add(&self.user, &model);
            let follow = async {
                while let Ok(event) = watch.next().await {
                    run.counts.lock().events += 1;
                    run.cell.trace(format_args!("{}: {event:?}", self.user));
                    run.judge(model.lock().apply(&event, &run.cell.history()));
                    if self.rng.chance(0.2) {
                        self.random_pause(run.lease).await;
                    }
                }
                pending::<()>().await;
            };
            let switch_path = async {
                self.user.process.sleep(self.rng.duration(Duration::ZERO..12 * run.lease)).await;
                if run.faults_have_ended() {
                    pending::<()>().await;
                }
            };
            tokio::select! {
                biased;
                () = follow => {}
                () = switch_path => {}
            }
        }
    }

    /// Returns once every kind of call works again.
    async fn recover(&self) {
        let run = &self.run;
        let client = &self.client;
        let paths = &self.run.paths;
        self.doing("writing");
        for file in paths.permanent_files() {
            self.retry(|| run.write(file, None, |contents| client.put(file, contents))).await;
            self.retry(|| self.read(client, file)).await;
        }
        self.user.state.lock().has_written_again = true;
        self.doing("locking");
        let path = self.rng.pick(&paths.locks);
        drop(self.claim(self.retry(|| client.lock(path)).await));
        self.doing("emptying the ephemeral directory");
        self.retry(|| async { found(client.delete(paths.file_in_ephemeral_directory()).await) })
            .await;
        self.doing("in jeopardy");
        while client.status() != Status::Safe {
            self.user.process.sleep(RETRY_PAUSE).await;
        }
        self.user.state.lock().doing = None;
    }
}

/// Turns a `NotFound` error into `None`.
pub(super) fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        result => result.map(Some),
    }
}
