//! Keeping a running command in step with its lock.
//!
//! Whenever the lock changes or a timer fires, the wrapper asks the policy for a [`Decision`] and
//! passes the result on to the command's guard. Safety does not depend on this loop: the guard
//! stops the command at the last deadline that it was given, even if the wrapper never runs again.

use futures_util::{FutureExt, future::LocalBoxFuture};
use rimlock_client::{Lock, Status};
use rimlock_proto::time::Time;
use rimlock_transport::Clock;

use super::{
    Supervisor, command, environment,
    policy::{Decision, LockSnapshot, OnJeopardy},
};
use crate::{
    exit::{Exit, Failure, LOST, Result},
    log::say,
    os::{
        AtDeadline, Daemons, GuardOptions, Job, JobEvent, JobExit, Signals, ends_a_process,
        exit_code_after,
    },
};

/// What the wrapper has done to the command because of the lock.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Running,
    Frozen,
    /// The command has had `--stop-signal`, and is killed at `until`. A renewal of the lease does
    /// not undo this, since the command may have begun to shut down.
    Stopping {
        until: Time,
    },
}

/// How one command is run.
pub struct Supervision<'a> {
    pub daemons: Daemons,
    /// The variables that the command gets besides those of its lock.
    pub variables: Vec<(&'static str, String)>,
    /// Whether the command may have the terminal from the start. Several commands cannot.
    pub gets_terminal: bool,
    /// Once this has ended, the command is sent `--stop-signal`.
    pub stop_request: LocalBoxFuture<'a, ()>,
}

impl Supervision<'_> {
    /// How a process's only command is run, which goes on until it ends or loses its lock.
    pub fn of_only_command(daemons: Daemons) -> Self {
        let stop_request = Box::pin(std::future::pending());
        Self { daemons, variables: Vec::new(), gets_terminal: true, stop_request }
    }
}

impl Supervisor {
    /// Runs the command for as long as `lock` is safe. `meanwhile` runs beside the command, and if
    /// `meanwhile` fails the command is killed. The lock may be released once this has returned.
    pub async fn supervise(
        &self,
        lock: &Lock,
        how: Supervision<'_>,
        signals: &mut Signals,
        meanwhile: impl Future<Output = Result>,
    ) -> Result<JobExit> {
        let deadline = self.await_first_deadline(lock, signals).await?;
        let mut command = command(&self.command);
        command.envs(environment(lock)).envs(how.variables);
        let mut job = Job::start_under_lock(command, self.guard_options(how.daemons), deadline)?;
        if !how.gets_terminal {
            job.keep_terminal();
        }
        let meanwhile_fails = async {
            meanwhile.await?;
            std::future::pending().await
        };
        let result = tokio::select! {
            biased;
            result = self.follow_lock(&mut job, lock, signals, how.stop_request) => result,
            failure = meanwhile_fails => failure,
        };
        if result.is_err() {
            // A process that outlasts KILL holds back the release, until the lock is lost anyway.
            job.kill(await_loss(lock)).await;
        }
        result
    }

    /// Waits until enough of the lease is left for the command to start.
    async fn await_first_deadline(&self, lock: &Lock, signals: &mut Signals) -> Result<Time> {
        let clock = Clock::default();
        loop {
            let changed = lock.changed();
            match self.decide(&clock, lock) {
                Decision::Run { until, .. } => return Ok(until),
                _ if lock.status() == Status::Lost => return Err(lost(lock)),
                _ => signals.interruptible(changed).await?,
            }
        }
    }

    /// Returns how the command ended, if it ended by itself while the lock was safe. After an error
    /// the caller must kill the job.
    async fn follow_lock(
        &self,
        job: &mut Job,
        lock: &Lock,
        signals: &mut Signals,
        stop_request: LocalBoxFuture<'_, ()>,
    ) -> Result<JobExit> {
        let mut stop_request = stop_request.fuse();
        let clock = Clock::default();
        let mut phase = Phase::Running;
        loop {
            // This is made before the lock is read, so that no change in between is missed.
            let changed = lock.changed();
            let recheck_at = self.apply_policy(&clock, lock, job, &mut phase)?;
            tokio::select! {
                biased;
                () = changed => {}
                () = clock.sleep_until(recheck_at) => {}
                () = &mut stop_request => job.ask_to_end(self.stop_signal),
                signal = signals.next() => {
                    // A frozen command must not be thawed to handle the signal, so it is killed.
                    if phase == Phase::Frozen && ends_a_process(signal) {
                        return Err(Exit::Code(exit_code_after(signal as i32)).into());
                    }
                    job.signal(signal);
                }
                event = job.next() => if let JobEvent::Ended(exit) = event {
                    if matches!(phase, Phase::Stopping { .. }) || exit.was_killed() {
                        return Err(lost(lock));
                    }
                    return Ok(exit);
                },
            }
        }
    }

    /// Carries out the policy's present decision, and returns when to decide again. Fails if the
    /// command must be killed.
    fn apply_policy(
        &self,
        clock: &Clock,
        lock: &Lock,
        job: &mut Job,
        phase: &mut Phase,
    ) -> Result<Time> {
        let path = lock.sequencer().path();
        match (self.decide(clock, lock), *phase) {
            (Decision::Kill, _) => Err(lost(lock)),
            (_, Phase::Stopping { until }) if clock.now() >= until => Err(lost(lock)),
            (_, Phase::Stopping { until }) => {
                job.resume();
                Ok(until)
            }
            (Decision::Run { until, recheck_at }, before) => {
                job.run_until(until);
                *phase = Phase::Running;
                if before == Phase::Frozen {
                    say(format_args!("the lock on {path} is safe: the command goes on"));
                }
                Ok(recheck_at)
            }
            (Decision::Freeze, before) => {
                job.freeze();
                *phase = Phase::Frozen;
                if before != Phase::Frozen {
                    say(format_args!("the lock on {path} is in jeopardy: the command is frozen"));
                }
                Ok(Time::NEVER)
            }
            (Decision::Stop { until }, _) => {
                job.ask_to_end(self.stop_signal);
                *phase = Phase::Stopping { until };
                say(format_args!("the lease on {path} is running out: stopping the command"));
                Ok(until)
            }
        }
    }

    fn decide(&self, clock: &Clock, lock: &Lock) -> Decision {
        // The clock is read before the time that is left. A pause between the two readings then
        // makes `safe_until` too early, and never too late.
        let safe_until = clock.now() + lock.safe_for();
        let snapshot = LockSnapshot { status: lock.status(), safe_until, lease: lock.lease() };
        self.policy().decide(clock.now(), snapshot)
    }

    fn policy(&self) -> OnJeopardy {
        match self.on_jeopardy {
            // `--on-lost` must start before the lock can pass on, and what the hook does cannot be
            // undone. So the command could never be thawed, and is killed in place of being frozen.
            OnJeopardy::Freeze if self.on_lost.is_some() => OnJeopardy::Kill,
            chosen => chosen,
        }
    }

    fn guard_options(&self, daemons: Daemons) -> GuardOptions {
        let at_deadline = match self.policy() {
            OnJeopardy::Freeze => AtDeadline::Freeze,
            OnJeopardy::Stop | OnJeopardy::Kill => AtDeadline::Kill,
        };
        GuardOptions { at_deadline, on_lost: self.on_lost.clone(), daemons }
    }
}

async fn await_loss(lock: &Lock) {
    let mut status = lock.status();
    while status != Status::Lost {
        status = lock.status_other_than(status).await;
    }
}

fn lost(lock: &Lock) -> Failure {
    Failure::new(LOST, format!("lost the lock on {}", lock.sequencer().path()))
}
