//! `member add`, `member remove` and `member replace`: changing the servers of a running cell.

use std::time::Duration;

use clap::{Args, Subcommand};
use rimlock_admin::{MemberChange, change_members};
use rimlock_proto::Endpoint;
use rimlock_types::CellStatus;
use tokio::time::{Instant, timeout};

use super::status::{print_status, worst_problem};
use crate::{
    common::{Common, EXPLAIN_WAIT_AFTER},
    exit::{Failure, Result, UNKNOWN},
    log::say,
    values::endpoint_list,
};

#[derive(Args, Debug)]
pub struct Member {
    #[command(subcommand)]
    change: Change,
    #[command(flatten)]
    common: Common,
}

#[derive(Subcommand, Debug)]
enum Change {
    /// Add a blank server, and move its share of the replicas and masterships to it
    #[command(after_help = "Examples:\n  rimlock member add db4:7400")]
    Add {
        #[arg(value_name = "ADDR")]
        new: Endpoint,
    },
    /// Move a server's replicas to the others, and remove it
    #[command(after_help = "Examples:\n  rimlock member remove db1:7400")]
    Remove {
        #[arg(value_name = "ADDR")]
        old: Endpoint,
    },
    /// Put a blank server in another's place, or record that a server has a new address
    #[command(after_help = "Examples:\n  rimlock member replace db1:7400 db4:7400\n  \
        rimlock member replace db1:7400 db1:7400")]
    Replace {
        /// The server to replace, which may be dead
        old: Endpoint,
        /// The server that takes its place. After a wipe this may be the same address
        new: Endpoint,
    },
}

impl Member {
    pub async fn run(self) -> Result {
        let change = match self.change {
            Change::Add { new } => MemberChange::Add(new),
            Change::Remove { old } => MemberChange::Remove(old),
            Change::Replace { old, new } => MemberChange::Replace(old, new),
        };
        let mut last_reason = None;
        let mut quiet_since = Instant::now();
        let report_progress = |status: &CellStatus| {
            if let Some(why) = reason_to_wait(status)
                && last_reason.as_ref() != Some(&why)
                && quiet_since.elapsed() >= EXPLAIN_WAIT_AFTER
            {
                say(format_args!("waiting: {why}"));
                last_reason = Some(why);
                quiet_since = Instant::now();
            }
        };
        let endpoints = endpoint_list(&self.common.endpoints)?;
        let dialer = self.common.tls.dialer()?;
        let limit = self.common.timeout.unwrap_or(Duration::MAX);
        let changing = change_members(&dialer, &endpoints, &change, report_progress);
        let Ok(changed) = timeout(limit, changing).await else {
            let why = format!(
                "the change was not complete within {limit:?}. If it has begun, the cell goes \
                 on with it: run this again to wait"
            );
            return Err(Failure::new(UNKNOWN, why));
        };
        print_status(&changed?, &[], &self.common).await
    }
}

/// Says what a change of members is waiting for, if the status shows anything.
fn reason_to_wait(status: &CellStatus) -> Option<String> {
    if !status.is_available() {
        return Some(worst_problem(status));
    }
    let mut replicas = status.moving().flat_map(|partition| &partition.replicas);
    if let Some(joining) = replicas.find(|replica| !replica.voter && !replica.leaving)
        && !joining.up
    {
        return Some(format!("{} is to hold a replica, but is down", joining.address));
    }
    match status.moving().count() {
        0 => None,
        count => Some(format!("partitions left to move: {count}")),
    }
}
