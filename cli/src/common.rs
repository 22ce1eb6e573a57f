//! The options that every client command takes, and the session in which such a command runs.

use std::{
    collections::HashMap,
    sync::LazyLock,
    time::{Duration, Instant},
};

use clap::{Args, builder::FalseyValueParser};
use parking_lot::Mutex;
use rimlock_client::{Builder, Client, Error};

use crate::{
    exit::{Exit, Result, UNAVAILABLE},
    log::say,
    os::Signals,
    tls::TlsOptions,
    values::{duration, positive_duration},
};

/// The user is told the reason for a wait that has lasted this long.
pub const EXPLAIN_WAIT_AFTER: Duration = Duration::from_secs(2);
/// The pause before a long-running command tries the cell again.
const RETRY_PAUSE: Duration = Duration::from_millis(500);

#[derive(Args, Debug)]
#[command(next_help_heading = "Common options")]
pub struct Common {
    /// Masters or proxies, parted by commas, in order of preference
    #[arg(
        long,
        global = true,
        value_name = "LIST",
        env = "RIMLOCK_ENDPOINTS",
        default_value = "127.0.0.1:7400"
    )]
    pub endpoints: String,
    /// Give up on a call after this long, such as 500ms, 12s or 1m
    #[arg(long, global = true, value_name = "DUR", env = "RIMLOCK_TIMEOUT", value_parser = positive_duration)]
    pub timeout: Option<Duration>,
    /// The lease to ask for, from 2s up [default: the cell's]
    #[arg(long, global = true, value_name = "DUR", env = "RIMLOCK_LEASE", value_parser = duration)]
    pub lease: Option<Duration>,
    /// How long the session waits for the cell once its lease has run out [default: 45s]
    #[arg(long, global = true, value_name = "DUR", env = "RIMLOCK_GRACE", value_parser = duration)]
    pub grace: Option<Duration>,
    #[command(flatten)]
    pub tls: TlsOptions,
    /// Print one JSON value, or one a line when watching
    #[arg(long, global = true, env = "RIMLOCK_JSON", value_parser = FalseyValueParser::new())]
    pub json: bool,
}

impl Common {
    /// Connects a client that has no cache, so that killing the command delays no writer.
    pub async fn connect(&self) -> Result<Client> {
        Ok(self.builder()?.cache_bytes(0).on_wait(explain_wait).connect().await?)
    }

    /// Connects as [`connect`](Self::connect) does, but waits for a cell that is not up and says
    /// so. This is for long-running commands, which may boot before their cell. Only `--timeout`
    /// limits the wait.
    pub async fn connect_when_up(&self) -> Result<Client> {
        let started = Instant::now();
        // If the TLS files are still unusable after the wait, `connect` reports that.
        let files = self.tls.await_files();
        let _ = tokio::time::timeout(self.timeout.unwrap_or(Duration::MAX), files).await;
        let mut has_waited = false;
        loop {
            let failure = match self.connect().await {
                Err(failure) if failure.exit == Exit::Code(UNAVAILABLE) => failure,
                Ok(client) if has_waited => {
                    say("reached the cell");
                    return Ok(client);
                }
                result => return result,
            };
            if self.timeout.is_some_and(|timeout| started.elapsed() >= timeout) {
                return Err(failure);
            }
            if let Some(why) = &failure.message {
                explain_wait(why);
            }
            has_waited = true;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns a client builder with the settings that the options give.
    pub fn builder(&self) -> Result<Builder> {
        let mut builder = Client::builder(&self.endpoints).connections(self.tls.connections()?);
        if let Some(timeout) = self.timeout {
            builder = builder.timeout(timeout);
        }
        if let Some(lease) = self.lease {
            builder = builder.lease(lease);
        }
        if let Some(grace) = self.grace {
            builder = builder.grace(grace);
        }
        Ok(builder)
    }

    /// Runs `work` until it ends or TERM or INT comes, and then closes the session.
    pub async fn run(&self, work: impl AsyncFnOnce(&Client) -> Result) -> Result {
        run_session(self.connect(), work).await
    }

    /// Runs `work` as [`run`](Self::run) does, after [waiting for the cell](Self::connect_when_up).
    pub async fn run_when_up(&self, work: impl AsyncFnOnce(&Client) -> Result) -> Result {
        run_session(self.connect_when_up(), work).await
    }
}

async fn run_session(
    connect: impl Future<Output = Result<Client>>,
    work: impl AsyncFnOnce(&Client) -> Result,
) -> Result {
    let mut signals = Signals::to_stop()?;
    let client = signals.interruptible(connect).await??;
    let result = signals.interruptible(work(&client)).await;
    signals.interruptible(client.close()).await?;
    result?
}

/// Prepares `client` for a retry after `error`, tells the user why the command waits, and pauses.
/// An error that no retry can mend is returned.
///
/// An expired session is replaced by a new one, so the caller must hold no lock or ephemeral file.
pub async fn prepare_retry(client: &mut Client, error: Error) -> Result {
    match &error {
        Error::Expired(_) => *client = client.reconnect(),
        Error::Unavailable(_) | Error::OutcomeUnknown(_) => {}
        _ => return Err(error.into()),
    }
    explain_wait(&error.to_string());
    tokio::time::sleep(RETRY_PAUSE).await;
    Ok(())
}

/// Tells the user why something is taking long, unless the same reason was given recently.
pub fn explain_wait(why: &str) {
    static GIVEN: LazyLock<RecentReasons> = LazyLock::new(RecentReasons::default);
    if GIVEN.is_new(why, Instant::now()) {
        let lead = if why.contains("waiting") { "" } else { "waiting: " };
        say(format_args!("{lead}{why}"));
    }
}

/// The reasons for waiting that the user has recently been given, with when each last came up.
#[derive(Default)]
struct RecentReasons(Mutex<HashMap<String, Instant>>);

impl RecentReasons {
    /// A reason is forgotten after this long without coming up. No call is held for so long, so one
    /// wait never gives the same reason twice.
    const MEMORY: Duration = Duration::from_secs(60);

    /// Records that `why` has come up, and returns whether the user has yet to be told.
    fn is_new(&self, why: &str, now: Instant) -> bool {
        let mut given = self.0.lock();
        given.retain(|_, last| now - *last < Self::MEMORY);
        // A reason is not new if only its numbers differ, or if it is the start of a known reason.
        let gist = why.replace(|c: char| c.is_ascii_digit() || c == '.', "");
        let known = given.keys().find(|known| known.starts_with(&gist)).cloned();
        given.insert(known.unwrap_or(gist), now).is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_given_once_for_each_wait() {
        let reasons = RecentReasons::default();
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!(reasons.is_new("db1 has 9.5 s left", at(0)));
        assert!(reasons.is_new("no master", at(1)));
        assert!(!reasons.is_new("db1 has 7 s left", at(50)));
        assert!(!reasons.is_new("db1 has 5 s left", at(100)));
        assert!(!reasons.is_new("db1 has", at(100)));
        assert!(reasons.is_new("no master", at(100)));
    }
}
