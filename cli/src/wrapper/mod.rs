//! Running a command under a lock, for `lock` and `elect`.

mod policy;

use std::{ffi::OsString, pin::pin, process::Command, time::Duration};

use clap::Args;
use policy::{OnJeopardy, Standing, Verdict};
use rimlock_client::{Client, Error, Lock, LockOptions, Status};
use rimlock_partition_map::Path;
use rimlock_proto::time::Time;
use rimlock_transport::Clock;
use tokio::time::{Instant, timeout};

use crate::{
    commands::holder,
    common::{duration, explain_wait},
    exit::{BUSY, Exit, Failure, LOST, Result, UNAVAILABLE},
    os::{AtDeadline, Ending, Job, JobEvent, Signal, Signals, Terms, ends_a_process, parse_signal},
    output::say,
};

/// A wait this long is explained. However short `--wait` is, the cell has this long to answer.
pub const NOTICEABLE: Duration = Duration::from_secs(2);
/// After this long the lease is left to free the lock.
const RELEASE_PATIENCE: Duration = Duration::from_secs(5);

/// What becomes of the daemons that a successful command leaves behind.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Daemons {
    Survive,
    End,
}

#[derive(Args, Debug)]
pub struct Wrapper {
    /// Do not wait: exit with 75 if the lock is busy
    #[arg(long = "try", conflicts_with = "wait")]
    try_only: bool,
    /// Wait at most this long, then exit with 75
    #[arg(long, value_name = "DUR", value_parser = duration)]
    wait: Option<Duration>,
    /// How long the lock stays unavailable if this process dies holding it, up to 60s
    #[arg(long, value_name = "DUR", value_parser = duration, default_value = "5s")]
    lock_delay: Duration,
    /// Exit with this in place of 75
    #[arg(long, value_name = "N", default_value_t = BUSY, hide_default_value = true)]
    busy_exit_code: u8,
    /// What happens to the command when the lease is about to run out
    #[arg(long, value_name = "WHAT", default_value = "freeze")]
    on_jeopardy: OnJeopardy,
    /// The signal of --on-jeopardy stop
    #[arg(long, value_name = "SIGNAL", value_parser = parse_signal, default_value = "TERM")]
    stop_signal: Signal,
    /// A shell command that stops what no signal reaches, such as a container. It runs whenever the
    /// hold ends other than by the command's success, and starts before the lock can pass. With it
    /// the command is killed in place of being frozen
    #[arg(long, value_name = "CMD")]
    on_lost: Option<OsString>,
    /// The command and its arguments
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Wrapper {
    /// How long the options allow for getting the lock, if they set a limit.
    pub fn patience(&self) -> Option<Duration> {
        if self.try_only { Some(Duration::ZERO) } else { self.wait }
    }

    /// Gets the lock through `take`, however long it is busy.
    pub async fn queue<T>(
        &self,
        client: &Client,
        path: &Path,
        take: impl AsyncFn(LockOptions) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut taking = pin!(take(self.lock_options()));
        tokio::select! {
            taken = &mut taking => return taken,
            () = name_holder(client, path) => {}
        }
        taking.await
    }

    /// Gets the lock through `take`, waiting for as long as the options say. `--wait` counts from
    /// `began`.
    pub async fn acquire<T>(
        &self,
        client: &Client,
        path: &Path,
        began: Instant,
        take: impl AsyncFn(LockOptions) -> Result<T, Error>,
    ) -> Result<T> {
        let options = self.lock_options();
        let queue = self.queue(client, path, &take);
        let taken = match (self.try_only, self.wait) {
            (true, _) => take(options.clone().wait(false)).await,
            (false, None) => queue.await,
            // Asking first tells a busy lock from a cell that does not answer.
            (false, Some(wait)) => {
                let patience = wait.saturating_sub(began.elapsed()).max(NOTICEABLE);
                match timeout(patience, take(options.clone().wait(false))).await {
                    Ok(Err(busy @ Error::Busy(_))) => {
                        let left = wait.saturating_sub(began.elapsed());
                        timeout(left, queue).await.unwrap_or(Err(busy))
                    }
                    Ok(taken) => taken,
                    Err(_) => {
                        let why =
                            format!("no answer about {path} within {:?}", wait.max(NOTICEABLE));
                        return Err(Failure::new(UNAVAILABLE, why));
                    }
                }
            }
        };
        taken.map_err(|error| match error {
            // Whoever asks for 0 expects a busy lock, and cron would mail them the message.
            Error::Busy(_) if self.busy_exit_code == 0 => Exit::Code(0).into(),
            Error::Busy(why) => Failure::new(self.busy_exit_code, why),
            error => error.into(),
        })
    }

    /// Runs the command for as long as `lock` is safe, with `meanwhile` beside it. If that fails,
    /// the command is killed. The lock may be released once this has returned.
    pub async fn supervise(
        &self,
        lock: &Lock,
        daemons: Daemons,
        signals: &mut Signals,
        meanwhile: impl Future<Output = Result>,
    ) -> Result<Ending> {
        let clock = Clock::default();
        let path = lock.sequencer().path();
        let lost = || Failure::new(LOST, format!("lost the lock on {path}"));
        let until = loop {
            let changed = lock.changed();
            match self.verdict(&clock, lock) {
                Verdict::Run { until, .. } => break until,
                _ if lock.status() == Status::Lost => return Err(lost()),
                _ => signals.unless(changed).await?,
            }
        };
        let mut command = command(&self.command);
        command.envs(environment(lock));
        let mut job = Job::start(command, Some((self.terms(daemons), until)))?;
        let failed = async {
            meanwhile.await?;
            std::future::pending().await
        };
        let result = tokio::select! {
            biased;
            result = self.steer(&mut job, lock, signals) => result,
            failure = failed => failure,
        };
        if let Ok(Some(ending)) = result {
            return Ok(ending);
        }
        // A process that outlasts KILL keeps the lock from being released, until it is lost anyway.
        let lock_is_lost = async {
            let mut status = lock.status();
            while status != Status::Lost {
                status = lock.status_other_than(status).await;
            }
        };
        job.kill(lock_is_lost).await;
        Err(result.err().unwrap_or_else(lost))
    }

    /// Returns how the command ended, or `None` if it must die because of the lock.
    async fn steer(
        &self,
        job: &mut Job,
        lock: &Lock,
        signals: &mut Signals,
    ) -> Result<Option<Ending>> {
        let clock = Clock::default();
        let path = lock.sequencer().path();
        let mut frozen = false;
        let mut stopping = None;
        loop {
            let changed = lock.changed();
            let review = match (self.verdict(&clock, lock), stopping) {
                (Verdict::Kill, _) => return Ok(None),
                (_, Some(until)) if clock.now() >= until => return Ok(None),
                (_, Some(until)) => {
                    job.thaw();
                    until
                }
                (Verdict::Run { until, review }, None) => {
                    job.run_until(until);
                    if std::mem::take(&mut frozen) {
                        say(format_args!("the lock on {path} is safe: the command goes on"));
                    }
                    review
                }
                (Verdict::Freeze, None) => {
                    job.freeze();
                    if !std::mem::replace(&mut frozen, true) {
                        say(format_args!(
                            "the lock on {path} is in jeopardy: the command is frozen"
                        ));
                    }
                    Time::NEVER
                }
                (Verdict::Stop { until }, None) => {
                    job.ask_to_end(self.stop_signal);
                    say(format_args!("the lease on {path} is running out: stopping the command"));
                    *stopping.insert(until)
                }
            };
            tokio::select! {
                biased;
                () = changed => {}
                () = clock.sleep_until(review) => {}
                signal = signals.next() => {
                    // It cannot be let run to deal with the signal.
                    if frozen && ends_a_process(signal) {
                        return Err(Exit::Code(128 + signal as u8).into());
                    }
                    job.signal(signal);
                }
                event = job.next() => if let JobEvent::Ended(ending) = event {
                    let in_time = stopping.is_none() && !ending.was_killed();
                    return Ok(Some(ending).filter(|_| in_time));
                },
            }
        }
    }

    fn verdict(&self, clock: &Clock, lock: &Lock) -> Verdict {
        // Read in this order, a pause between the two only shortens the time.
        let safe_until = clock.now() + lock.safe_for();
        let standing = Standing { status: lock.status(), safe_until, lease: lock.lease() };
        self.policy().verdict(clock.now(), standing)
    }

    fn lock_options(&self) -> LockOptions {
        LockOptions::new().lock_delay(self.lock_delay)
    }

    fn policy(&self) -> OnJeopardy {
        match self.on_jeopardy {
            // The hook must start before the lock can pass, and what it does cannot be undone.
            OnJeopardy::Freeze if self.on_lost.is_some() => OnJeopardy::Kill,
            chosen => chosen,
        }
    }

    fn terms(&self, daemons: Daemons) -> Terms {
        let at_deadline = match self.policy() {
            OnJeopardy::Freeze => AtDeadline::Freeze,
            OnJeopardy::Stop | OnJeopardy::Kill => AtDeadline::Kill,
        };
        let daemons_survive = daemons == Daemons::Survive;
        Terms { at_deadline, on_lost: self.on_lost.clone(), daemons_survive }
    }
}

/// A program and its arguments, as they stand after `--`.
pub fn command(words: &[OsString]) -> Command {
    let mut command = Command::new(words.first().cloned().unwrap_or_default());
    command.args(words.iter().skip(1));
    command
}

pub fn environment(lock: &Lock) -> [(&'static str, String); 2] {
    let sequencer = lock.sequencer();
    [
        ("RIMLOCK_SEQUENCER", sequencer.to_string()),
        ("RIMLOCK_GENERATION", sequencer.generation().to_string()),
    ]
}

/// Waits for `release`, so that the lock is free by the time that this process has ended.
pub async fn let_go(
    lock_is_safe: bool,
    signals: &mut Signals,
    release: impl Future<Output = Result<(), Error>>,
) {
    if lock_is_safe && let Ok(Err(_)) = signals.unless(timeout(RELEASE_PATIENCE, release)).await {
        say("the cell does not answer: the lock goes when its lease does");
    }
}

async fn name_holder(client: &Client, path: &Path) {
    tokio::time::sleep(NOTICEABLE).await;
    explain_wait(&format!("waiting for the lock on {path}{}", holder(client, path).await));
}
