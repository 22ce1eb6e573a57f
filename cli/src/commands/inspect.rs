//! `sessions` and `locks`, which show an operator who is connected and who holds or delays what.

use std::time::Duration;

use clap::{Args, Subcommand};
use rimlock_client::{
    Client,
    admin::{self, Delay, LockInfo, SessionInfo},
};
use rimlock_partition_map::Path;
use serde_json::{Value, json};

use crate::{
    common::Common,
    exit::Result,
    log::say,
    output::{print, print_line, row, seconds, table},
};

#[derive(Args, Debug)]
pub struct Sessions {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand, Debug)]
enum Action {
    /// End a session. Its locks are freed once its client has been told or its lease has run out
    #[command(after_help = "Example:\n  rimlock sessions evict 374708fff7719dd5979ec875d56cd228")]
    Evict {
        /// The session's id, as `sessions` and `locks` print it
        id: String,
    },
}

impl Sessions {
    pub async fn run(self) -> Result {
        let sessions = async |client: &Client| match &self.action {
            None => self.list(client).await,
            Some(Action::Evict { id }) => {
                admin::evict(client, id).await?;
                if self.common.json { print_line(json!({"evicted": id})).await } else { Ok(()) }
            }
        };
        self.common.run(sessions).await
    }

    async fn list(&self, client: &Client) -> Result {
        let mut found = admin::sessions(client).await?;
        found.sessions.sort_by(|a, b| (&a.host, a.pid).cmp(&(&b.host, b.pid)));
        for gap in &found.gaps {
            say(gap);
        }
        if self.common.json {
            let sessions = Value::from_iter(found.sessions.iter().map(session_json));
            return print_line(json!({"sessions": sessions, "gaps": found.gaps})).await;
        }
        let rows = found.sessions.iter().map(|session| {
            let SessionInfo { id, host, pid, principal, proxy, lease_left, handles, .. } = session;
            row![
                id,
                host,
                pid,
                seconds_or_dash(*lease_left),
                handles,
                or_dash(proxy),
                or_dash(principal)
            ]
        });
        let heading = row!["SESSION", "HOST", "PID", "LEFT", "HANDLES", "PROXY", "PRINCIPAL"];
        print(table([heading].into_iter().chain(rows))).await
    }
}

#[derive(Args, Debug)]
pub struct Locks {
    /// Report only on this node and what is under it
    #[arg(default_value = "/")]
    path: Path,
    #[command(flatten)]
    common: Common,
}

impl Locks {
    pub async fn run(self) -> Result {
        self.common.run(async |client| self.list(client).await).await
    }

    async fn list(&self, client: &Client) -> Result {
        let found = admin::locks(client, self.path.as_str()).await?;
        for gap in &found.gaps {
            say(gap);
        }
        if self.common.json {
            let locks = Value::from_iter(found.locks.iter().map(lock_json));
            let delays = Value::from_iter(found.delays.iter().map(delay_json));
            return print_line(json!({"locks": locks, "delays": delays, "gaps": found.gaps})).await;
        }
        let mut rows =
            vec![row!["PATH", "STATE", "HOST", "PID", "LEFT", "SESSION", "PROXY", "PRINCIPAL"]];
        rows.extend(found.locks.iter().flat_map(lock_rows));
        rows.extend(found.delays.iter().map(delay_row));
        print(table(rows)).await
    }
}

/// Returns the row for a silent cacher that a write is waiting for.
fn delay_row(delay: &Delay) -> Vec<String> {
    let Delay { path, id, host, pid, principal, proxy, is_proxy, left, .. } = delay;
    let state = if *is_proxy { "proxy delays a write" } else { "delays a write" };
    row![path, state, host, pid, seconds(*left), id, or_dash(proxy), or_dash(principal)]
}

/// Returns the rows for a lock's holders, its lock-delay and its waiters.
fn lock_rows(lock: &LockInfo) -> Vec<Vec<String>> {
    let line = |state: &str, session: &SessionInfo| {
        let SessionInfo { id, host, pid, principal, proxy, lease_left, .. } = session;
        let left = seconds_or_dash(*lease_left);
        row![lock.path, state, host, pid, left, id, or_dash(proxy), or_dash(principal)]
    };
    let holds = lock.mode.map_or("holds".into(), |mode| format!("holds {mode}"));
    let mut rows: Vec<_> = lock.holders.iter().map(|holder| line(&holds, holder)).collect();
    if !lock.lock_delay_left.is_zero() {
        let left = seconds(lock.lock_delay_left);
        rows.push(row![lock.path, "lock-delay", "-", "-", left, "-", "-", "-"]);
    }
    rows.extend(lock.waiters.iter().map(|waiter| line("waits", waiter)));
    if let more @ 1.. = (lock.waiting as usize).saturating_sub(lock.waiters.len()) {
        rows.push(row![lock.path, format!("{more} more wait"), "-", "-", "-", "-", "-", "-"]);
    }
    rows
}

fn seconds_or_dash(span: Option<Duration>) -> String {
    span.map_or("-".into(), seconds)
}

fn or_dash(text: &Option<String>) -> &str {
    text.as_deref().unwrap_or("-")
}

fn session_json(session: &SessionInfo) -> Value {
    json!({
        "id": session.id,
        "host": session.host,
        "pid": session.pid,
        "principal": session.principal,
        "proxy": session.proxy,
        "lease_left_ms": session.lease_left.map(|left| left.as_millis()),
        "handles": session.handles,
    })
}

fn lock_json(lock: &LockInfo) -> Value {
    json!({
        "path": lock.path,
        "mode": lock.mode.map(|mode| mode.to_string()),
        "generation": lock.generation,
        "holders": Value::from_iter(lock.holders.iter().map(session_json)),
        "waiters": Value::from_iter(lock.waiters.iter().map(session_json)),
        "waiting": lock.waiting,
        "lock_delay_left_ms": lock.lock_delay_left.as_millis(),
    })
}

fn delay_json(delay: &Delay) -> Value {
    json!({
        "path": delay.path,
        "id": delay.id,
        "host": delay.host,
        "pid": delay.pid,
        "proxy": delay.proxy,
        "is_proxy": delay.is_proxy,
        "principal": delay.principal,
        "left_ms": delay.left.as_millis(),
    })
}
