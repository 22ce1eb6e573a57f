//! Reports the cell's health, traffic, sessions and locks as JSON, which `assets/page.js` draws.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use rimlock_client::{
    Client, Result,
    admin::{self, Delay, LockInfo, PartitionStatus, ServerStatus, SessionInfo, Traffic},
};
use serde_json::{Value, json};

use super::shared::{Report, USUAL_MAX_AGE};
use crate::{cell::CellAccess, http::refusal::Refusal};

/// The most rows in one table.
const MAX_ROWS: usize = 200;
/// The most holders, and the most waiters, that are named for one lock.
const MAX_NAMED: usize = 5;
/// A partition that takes longer than this to answer is reported as a gap.
const PARTITION_TIMEOUT: Duration = Duration::from_secs(2);
/// The report of sessions is kept a millisecond longer for each session, up to this many.
const MAX_EXTRA_AGE_MILLIS: usize = 60_000;

fn client(cell: &CellAccess) -> Result<Client> {
    Ok(cell.client()?.with_timeout(PARTITION_TIMEOUT))
}

pub(super) async fn cell(cell: Arc<CellAccess>) -> Result<Report, Refusal> {
    let status = admin::status(&cell.settings).await?;
    let server = |server: &ServerStatus| {
        json!({
            "address": server.address.to_string(),
            "up": server.up,
            "version": server.version,
            "problem": server.problem,
        })
    };
    let partition = |partition: &PartitionStatus| {
        let replicas = partition.replicas.iter().map(|replica| {
            json!({
                "address": replica.address.to_string(),
                "up": replica.up,
                "caught_up": replica.caught_up,
                "lag": replica.lag,
            })
        });
        json!({
            "id": partition.id.0,
            "master": partition.master.as_ref().map(ToString::to_string),
            "epoch": partition.epoch.0,
            "failures_tolerated": partition.failures_tolerated,
            "replicas": Value::from_iter(replicas),
        })
    };
    let report = json!({
        "name": status.name,
        "id": status.cell.to_string(),
        "healthy": status.is_healthy(),
        "available": status.is_available(),
        "servers": Value::from_iter(status.servers.iter().map(server)),
        "partitions": Value::from_iter(status.partitions.iter().map(partition)),
    });
    Ok(Report::new(report))
}

pub(super) async fn traffic(cell: Arc<CellAccess>) -> Result<Report, Refusal> {
    let found = admin::traffic(&client(&cell)?).await?;
    let counts =
        |traffic: &Traffic| json!({"calls": traffic.calls, "keep_alives": traffic.keep_alives});
    let partitions = found.partitions.iter().map(|(id, traffic)| (id.to_string(), counts(traffic)));
    let proxies = found
        .proxies
        .iter()
        .map(|(address, traffic)| (address.clone(), traffic.as_ref().map(counts)));
    let report = json!({
        "partitions": Value::from_iter(partitions),
        "proxies": Value::from_iter(proxies),
        "gaps": found.gaps,
    });
    Ok(Report::new(report))
}

pub(super) async fn sessions(cell: Arc<CellAccess>) -> Result<Report, Refusal> {
    let mut found = admin::sessions(&client(&cell)?).await?;
    let mut by_proxy = BTreeMap::<_, u64>::new();
    for proxy in found.sessions.iter().filter_map(|session| session.proxy.clone()) {
        *by_proxy.entry(proxy).or_default() += 1;
    }
    // Sessions with handles are of most interest, so they come first. The rest of the key keeps
    // each row in its place from one report to the next.
    found.sessions.sort_by(|a, b| {
        (a.handles == 0, &a.host, a.pid, &a.id).cmp(&(b.handles == 0, &b.host, b.pid, &b.id))
    });
    let report = json!({
        "total": found.sessions.len(),
        "by_proxy": Value::from_iter(by_proxy),
        "sessions": Value::from_iter(found.sessions.iter().take(MAX_ROWS).map(session)),
        "gaps": found.gaps,
    });
    // Counting the sessions takes a list of them all, so a large cell is asked less often.
    let extra_age = Duration::from_millis(found.sessions.len().min(MAX_EXTRA_AGE_MILLIS) as u64);
    Ok(Report { json: report, max_age: USUAL_MAX_AGE + extra_age })
}

pub(super) async fn locks(cell: Arc<CellAccess>) -> Result<Report, Refusal> {
    let mut found = admin::locks(&client(&cell)?, cell.root.as_str()).await?;
    // Locks that have waiters come first.
    found.locks.sort_by_key(|lock| lock.waiting == 0);
    let named =
        |sessions: &[SessionInfo]| Value::from_iter(sessions.iter().take(MAX_NAMED).map(session));
    let lock = |lock: &LockInfo| {
        json!({
            "path": lock.path,
            "mode": lock.mode.map(|mode| mode.to_string()),
            "generation": lock.generation,
            "holders": named(&lock.holders),
            "holding": lock.holders.len(),
            "waiters": named(&lock.waiters),
            "waiting": lock.waiting,
            "lock_delay_left": lock.lock_delay_left.as_secs_f64(),
        })
    };
    let delay = |delay: &Delay| {
        json!({
            "path": delay.path,
            "id": delay.id,
            "host": delay.host,
            "pid": delay.pid,
            "principal": delay.principal,
            "proxy": delay.proxy,
            "is_proxy": delay.is_proxy,
            "left": delay.left.as_secs_f64(),
        })
    };
    let report = json!({
        "total": found.locks.len(),
        "locks": Value::from_iter(found.locks.iter().take(MAX_ROWS).map(lock)),
        "total_delays": found.delays.len(),
        "delays": Value::from_iter(found.delays.iter().take(MAX_ROWS).map(delay)),
        "gaps": found.gaps,
    });
    Ok(Report::new(report))
}

fn session(session: &SessionInfo) -> Value {
    json!({
        "id": session.id,
        "host": session.host,
        "pid": session.pid,
        "principal": session.principal,
        "proxy": session.proxy,
        "lease_left": session.lease_left.map(|left| left.as_secs_f64()),
        "handles": session.handles,
    })
}
