//! One application, doing random work through the client library.

use std::{fmt, future::pending, sync::Arc, time::Duration};

use parking_lot::Mutex;
use rimlock_client::{
    AclChange, Client, Create, Error, ListOptions, Lock, LockOptions, Mode, OpenOptions,
    PutOptions, Result, SessionEvent, Status,
};

use super::{Climate, Promise, Run, beliefs::Mirror, ensure};
use crate::{Process, world::Dice};

/// The few paths that all users fight over. Their names, and so their partitions, vary by seed.
pub(super) struct Names {
    /// Two that stay, one that comes and goes, and an ephemeral one.
    directories: [String; 4],
    files: [String; 5],
    locks: [String; 2],
    fenced: [String; 2],
    ephemeral: String,
}

impl Names {
    pub fn new(dice: &Dice) -> Self {
        let [a, b] = ["a", "b"].map(|name| format!("/{name}{}", dice.below(100)));
        let (passing, ephemeral) = (format!("{a}/t"), format!("{b}/e"));
        Self {
            files: [&a, &a, &b, &passing, &ephemeral].map(|d| format!("{d}/f{}", dice.below(3))),
            locks: [&a, &b].map(|directory| format!("{directory}/lock")),
            fenced: [&a, &b].map(|directory| format!("{directory}/fenced")),
            ephemeral: format!("{a}/shared"),
            directories: [a, b, passing, ephemeral],
        }
    }

    fn any(&self, dice: &Dice) -> &str {
        match dice.below(10) {
            0..5 => dice.pick::<String>(&self.files),
            5..7 => dice.pick::<String>(&self.directories),
            7..9 => dice.pick::<String>(&self.locks),
            _ => &self.ephemeral,
        }
    }
}

pub(super) struct User {
    pub process: Arc<Process>,
    pub longest_lease: Duration,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    /// The id of its present session.
    pub session: String,
    /// Empty once it has recovered.
    pub doing: &'static str,
    pub died: Option<Duration>,
}

impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.process.name())
    }
}

/// One session of a user.
struct Worker {
    run: Arc<Run>,
    user: Arc<User>,
    client: Client,
    dice: Dice,
}

impl Run {
    pub(super) fn add_user(self: &Arc<Self>) {
        let (mut users, dice, plan) = (self.users.lock(), self.dice.fork(), self.cell.plan());
        let process = self.cell.start(&format!("c{}", users.len()));
        let endpoints = *dice.pick(&["s0,s1,s2", "s2,s1,s0", "p0,p1", "p1,p0", "lb"]);
        let (mut builder, mut longest_lease) = (self.cell.client(&process, endpoints), self.lease);
        if endpoints.starts_with('s') && dice.chance(0.3) {
            longest_lease = dice.span(Duration::from_secs(2)..plan.master.leases.max);
            builder = builder.lease(longest_lease);
        } else if endpoints.starts_with('s') && plan.master.max_renewals < 100 {
            longest_lease = plan.master.leases.max;
        }
        if self.climate == Climate::Storm && dice.chance(0.3) {
            builder = builder.grace(dice.span(Duration::ZERO..2 * self.lease));
        }
        let state = Mutex::new(State { doing: "connecting", ..State::default() });
        let (run, user) = (self.clone(), Arc::new(User { process, longest_lease, state }));
        users.push(user.clone());
        tokio::spawn(async move {
            let client = loop {
                match builder.clone().connect().await {
                    Ok(client) => break client,
                    Err(_) => user.process.sleep(Duration::from_millis(200)).await,
                }
            };
            Worker { run, user, client, dice }.live().await;
        });
    }
}

impl Worker {
    /// Works in one session after another.
    async fn live(mut self) {
        loop {
            self.user.state.lock().session = self.client.session_id().unwrap_or_default();
            let mut events = self.client.session_events();
            let expired = async {
                while events.next().await? != SessionEvent::Expired {}
                Some(())
            };
            let work = async {
                self.doing("working");
                futures_util::join!(self.work(), self.work(), self.reread());
                self.recover().await;
                pending::<()>().await;
            };
            let close = async {
                self.user.process.sleep(self.dice.span(Duration::ZERO..30 * self.run.lease)).await;
                if self.run.is_calm() {
                    pending::<()>().await;
                }
                self.user.state.lock().session.clear();
                self.client.close().await;
            };
            let closed = tokio::select! {
                biased;
                () = close => true,
                Some(()) = expired => false,
                _ = async { futures_util::join!(work, self.keep(), self.watch()) } => false,
            };
            self.run.tally.lock().expiries += u64::from(!closed);
            self.run.judge(ensure(
                closed || self.run.climate == Climate::Storm,
                Promise::LocksOutliveOutages,
                || format!("the session of {} has expired", self.user),
            ));
            self.client = self.client.reconnect();
        }
    }

    fn doing(&self, what: &'static str) {
        self.user.state.lock().doing = what;
    }

    fn now(&self) -> Duration {
        self.run.cell.now()
    }

    async fn rest(&self, longest: Duration) {
        self.user.process.sleep(self.dice.any_span(longest)).await;
    }

    /// Makes `call` until it works.
    async fn insist<T, F: Future<Output = Result<T>>>(&self, call: impl Fn() -> F) -> T {
        loop {
            match call().await {
                Ok(value) => return value,
                Err(_) => self.user.process.sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn work(&self) {
        let dice = &self.dice;
        while !self.run.is_calm() {
            let patience = dice.any_span(2 * self.run.lease);
            let result = match dice.below(10) {
                0 => self.step(&self.client.with_timeout(patience)).await,
                1 => tokio::select! {
                    biased;
                    result = self.step(&self.client) => result,
                    () = self.user.process.sleep(patience) => Ok(()),
                },
                _ => self.step(&self.client).await,
            };
            self.run.cell.note(format_args!("{}: {result:?}", self.user));
            self.user.process.sleep(dice.span(Duration::ZERO..self.run.lease / 3)).await;
        }
    }

    /// Reads one path again and again, which is how a stale entry shows.
    async fn reread(&self) {
        let path = self.run.names.any(&self.dice);
        while !self.run.is_calm() {
            drop(self.read(&self.client, path).await);
            self.user.process.sleep(self.dice.span(Duration::ZERO..self.run.lease / 6)).await;
        }
    }

    async fn step(&self, client: &Client) -> Result<()> {
        let (run, dice, names, began) = (&self.run, &self.dice, &self.run.names, self.now());
        let (file, passing) = (dice.pick(&names.files), &names.directories[2]);
        match dice.below(40) {
            0..14 => self.read(client, names.any(dice)).await,
            14..16 => self.read(&client.uncached(), names.any(dice)).await,
            16..20 => self.list(client).await,
            20..26 => {
                // The ephemeral directory is not to be made a permanent one.
                let options = PutOptions::new().parents(!file.starts_with(&names.directories[3]));
                let options = match dice.below(5) {
                    0 => options.create(Create::Must),
                    1 => options.if_generation(client.stat(file).await?.content_generation),
                    _ => options,
                };
                run.write(file, None, |contents| client.put_with(file, contents, options)).await?;
                self.read(client, file).await
            }
            26..28 => client.delete(file).await.map(|()| run.judge(run.check_made(began, file))),
            28 => client.mkdir(passing).await.map(|_| run.judge(run.check_made(began, passing))),
            29 | 30 => {
                if dice.chance(0.7) {
                    drop(client.delete(&names.files[3]).await);
                }
                client.delete(passing).await.map(|()| run.judge(run.check_made(began, passing)))
            }
            31 => client.set_acl(names.any(dice), AclChange::new()).await.map(drop),
            32..37 => Box::pin(self.lock(client)).await,
            _ => Box::pin(self.open_ephemeral(client)).await,
        }
    }

    async fn read(&self, client: &Client, path: &str) -> Result<()> {
        let began = self.now();
        let seen = match self.dice.chance(0.5) {
            true => client.get(path).await.map(|file| (file.stat, Some(file.contents))),
            false => client.stat(path).await.map(|stat| (stat, None)),
        };
        let seen = found(seen)?;
        let seen = seen.as_ref().map(|(stat, contents)| (stat, contents.as_ref()));
        self.run.judge(self.run.check_read(began, path, seen));
        Ok(())
    }

    async fn list(&self, client: &Client) -> Result<()> {
        let (path, began) = (self.dice.pick(&self.run.names.directories), self.now());
        let options = ListOptions::new().contents(self.dice.chance(0.5));
        let page = found(client.read_dir(path, options).await)?;
        self.run.judge(self.run.check_listing(
            began,
            path,
            page.as_ref().map(|page| &*page.entries),
        ));
        Ok(())
    }

    fn believe(&self, lock: Lock) -> Arc<Lock> {
        let lock = Arc::new(lock);
        self.run.tally.lock().locks += 1;
        self.run.beliefs.lock().locks.push((self.user.clone(), Arc::downgrade(&lock)));
        self.run.judge(self.run.check_beliefs(&self.run.cell.history()));
        lock
    }

    /// Never ends. A lock that is said to be safe again must have been held all along.
    async fn mind(&self, lock: &Lock) {
        loop {
            lock.lost().await;
            if !lock.regained().await {
                return pending().await;
            }
            self.run.judge(self.run.check_beliefs(&self.run.cell.history()));
        }
    }

    async fn lock(&self, client: &Client) -> Result<()> {
        let (run, dice) = (&self.run, &self.dice);
        let mode = if dice.chance(0.3) { Mode::Shared } else { Mode::Exclusive };
        let options = LockOptions::new().mode(mode).wait(dice.chance(0.7));
        let options = options.lock_delay(*dice.pick(&[Duration::ZERO, run.lease / 2]));
        let lock =
            self.believe(client.lock_with(dice.pick::<String>(&run.names.locks), options).await?);
        let sequencer = lock.sequencer().clone();
        let write = || {
            let (path, options) =
                (dice.pick(&run.names.fenced), PutOptions::new().sequencer(sequencer.clone()));
            run.write(path, Some(&sequencer), |contents| client.put_with(path, contents, options))
        };
        let hold = async {
            self.rest(run.lease).await;
            if dice.chance(0.6) { write().await } else { Ok(()) }
        };
        tokio::select! {
            biased;
            () = self.mind(&lock) => {}
            result = hold => result?,
        }
        let Some(lock) = Arc::into_inner(lock) else { return Ok(()) };
        match dice.below(6) {
            0 => lock.handle().delete().await,
            1 => Ok(()),
            // The write races with the release, and with the next holder.
            2 => futures_util::join!(lock.release(), write()).0,
            _ => lock.release().await,
        }
    }

    async fn open_ephemeral(&self, client: &Client) -> Result<()> {
        let (names, directory) = (&self.run.names, self.dice.chance(0.4));
        let path = if directory { &names.directories[3] } else { &names.ephemeral };
        let options =
            OpenOptions::new().create(Create::IfMissing).ephemeral(true).directory(directory);
        let open = Arc::new((client.clone(), client.open(path, options).await?));
        self.run.beliefs.lock().ephemerals.push((self.user.clone(), Arc::downgrade(&open)));
        self.rest(self.run.lease).await;
        match Arc::into_inner(open).filter(|_| self.dice.chance(0.7)) {
            Some((_, handle)) => handle.close().await,
            None => Ok(()),
        }
    }

    /// Most sessions keep a lock or an ephemeral file of their own for as long as they last.
    async fn keep(&self) {
        let directory = &self.run.names.directories[self.dice.below(2)];
        let path = format!("{directory}/{}-{}", self.user, self.dice.below(1000));
        match self.dice.below(3) {
            0 => {
                let options = LockOptions::new().lock_delay(Duration::ZERO);
                let lock = self.insist(|| self.client.lock_with(&path, options.clone())).await;
                self.mind(&self.believe(lock)).await;
            }
            1 => {
                let options = OpenOptions::new().create(Create::IfMissing).ephemeral(true);
                let handle = self.insist(|| self.client.open(&path, options.clone())).await;
                let open = Arc::new((self.client.clone(), handle));
                self.run.beliefs.lock().ephemerals.push((self.user.clone(), Arc::downgrade(&open)));
                pending::<()>().await;
            }
            _ => {}
        }
    }

    /// Follows one path after another. The last is followed to the end.
    async fn watch(&self) {
        let run = &self.run;
        loop {
            let path = run.names.any(&self.dice);
            let mut watch = self.insist(|| self.client.watch(path)).await;
            let mirror = Arc::new(Mutex::new(Mirror::new(path, &watch, self.now())));
            run.beliefs.lock().mirrors.push((self.user.clone(), Arc::downgrade(&mirror)));
            let follow = async {
                while let Ok(event) = watch.next().await {
                    run.tally.lock().events += 1;
                    run.cell.note(format_args!("{}: {event:?}", self.user));
                    run.judge(mirror.lock().take(&event, &run.cell.history()));
                    if self.dice.chance(0.2) {
                        self.rest(run.lease).await;
                    }
                }
                pending::<()>().await;
            };
            let bored = async {
                self.user.process.sleep(self.dice.span(Duration::ZERO..12 * run.lease)).await;
                if run.is_calm() {
                    pending::<()>().await;
                }
            };
            tokio::select! {
                biased;
                () = follow => {}
                () = bored => {}
            }
        }
    }

    /// Every kind of call must work again.
    async fn recover(&self) {
        let (run, client, names) = (&self.run, &self.client, &self.run.names);
        self.doing("writing");
        for file in [&names.files[0], &names.files[2]] {
            self.insist(|| run.write(file, None, |contents| client.put(file, contents))).await;
            self.insist(|| self.read(client, file)).await;
        }
        self.doing("locking");
        let path = self.dice.pick(&names.locks);
        drop(self.believe(self.insist(|| client.lock(path)).await));
        self.doing("emptying the ephemeral directory");
        self.insist(|| async { found(client.delete(&names.files[4]).await) }).await;
        self.doing("in jeopardy");
        while client.status() != Status::Safe {
            self.user.process.sleep(Duration::from_millis(100)).await;
        }
        self.doing("");
    }
}

fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(Error::NotFound(_)) => Ok(None),
        result => result.map(Some),
    }
}
