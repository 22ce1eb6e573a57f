//! The options that every client command takes, and the session around it.

use std::{
    collections::HashMap,
    sync::LazyLock,
    time::{Duration, Instant},
};

use clap::{Args, builder::FalseyValueParser};
use parking_lot::Mutex;
use rimlock_client::{Builder, Client, Error};
pub use rimlock_proto::duration;

use crate::{
    exit::{Exit, Result, UNAVAILABLE},
    os::Signals,
    output::say,
    tls::TlsOptions,
};

/// The pause before a command that runs for long tries the cell again.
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
    /// A client with no cache, so that killing the command delays no writer.
    pub async fn connect(&self) -> Result<Client> {
        Ok(self.builder()?.cache_bytes(0).on_wait(explain_wait).connect().await?)
    }

    /// As [`connect`](Self::connect), for a command that runs for long and so may boot before its
    /// cell. It waits for the cell and says so, without end unless `--timeout` is given.
    pub async fn connect_patiently(&self) -> Result<Client> {
        let started = Instant::now();
        // Whatever is still wrong with the files afterwards, connecting says.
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
            failure.message.as_deref().into_iter().for_each(explain_wait);
            has_waited = true;
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// A client's settings, as the options give them.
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

    /// As [`run`](Self::run), after [waiting for the cell](Self::connect_patiently).
    pub async fn run_patiently(&self, work: impl AsyncFnOnce(&Client) -> Result) -> Result {
        run_session(self.connect_patiently(), work).await
    }
}

async fn run_session(
    connect: impl Future<Output = Result<Client>>,
    work: impl AsyncFnOnce(&Client) -> Result,
) -> Result {
    let mut signals = Signals::to_stop()?;
    let client = signals.unless(connect).await??;
    let result = signals.unless(work(&client)).await;
    signals.unless(client.close()).await?;
    result?
}

/// Gets `client` ready to try again after an outage, and says why. An expired session is replaced,
/// so call it only while nothing is held. An error that no retry can mend is returned.
pub async fn ride_out(client: &mut Client, error: Error) -> Result {
    match &error {
        Error::Expired(_) => *client = client.reconnect(),
        Error::Unavailable(_) | Error::OutcomeUnknown(_) => {}
        _ => return Err(error.into()),
    }
    explain_wait(&error.to_string());
    tokio::time::sleep(RETRY_PAUSE).await;
    Ok(())
}

/// Says why something is taking long, unless that has been said.
pub fn explain_wait(why: &str) {
    static GIVEN: LazyLock<Reasons> = LazyLock::new(Reasons::default);
    if GIVEN.is_new(why, Instant::now()) {
        let lead = if why.contains("waiting") { "" } else { "waiting: " };
        say(format_args!("{lead}{why}"));
    }
}

/// The reasons for waiting that the user has lately been given.
#[derive(Default)]
struct Reasons(Mutex<HashMap<String, Instant>>);

impl Reasons {
    /// Longer than any call is held, so one wait never repeats itself.
    const MEMORY: Duration = Duration::from_secs(60);

    fn is_new(&self, why: &str, now: Instant) -> bool {
        let mut given = self.0.lock();
        given.retain(|_, last| now - *last < Self::MEMORY);
        // Neither a countdown nor a shorter way to put it makes a new reason.
        let gist = why.replace(|c: char| c.is_ascii_digit() || c == '.', "");
        let known = given.keys().find(|known| known.starts_with(&gist)).cloned();
        given.insert(known.unwrap_or(gist), now).is_none()
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|span| !span.is_zero()).ok_or("it must be more than 0".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reason_is_given_once_for_each_wait() {
        let (reasons, start) = (Reasons::default(), Instant::now());
        let at = |seconds| start + Duration::from_secs(seconds);
        assert!(reasons.is_new("db1 has 9.5 s left", at(0)));
        assert!(reasons.is_new("no master", at(1)));
        assert!(!reasons.is_new("db1 has 7 s left", at(50)));
        assert!(!reasons.is_new("db1 has 5 s left", at(100)));
        assert!(!reasons.is_new("db1 has", at(100)));
        assert!(reasons.is_new("no master", at(100)));
    }
}
