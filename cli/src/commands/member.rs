//! `member add`, `member remove` and `member replace`.

use std::time::Duration;

use clap::{Args, Subcommand};
use rimlock_admin::{MemberChange, change_members};
use rimlock_proto::{Code, Endpoint};
use rimlock_types::CellStatus;
use tokio::time::{Instant, timeout};

use super::cell::{ailment, show};
use crate::{
    common::{Common, duration},
    exit::{self, Failure, Result},
    output::say,
};

/// How long a change is waited for before the user is told why.
const QUIET: Duration = Duration::from_secs(2);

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
        /// The member. It may be dead
        old: Endpoint,
        /// Its successor. After a wipe this may be the same address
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
        let (mut quiet_since, mut said) = (Instant::now(), String::new());
        let progress = |status: &CellStatus| {
            if let Some(why) = obstacle(status).filter(|why| *why != said)
                && quiet_since.elapsed() >= QUIET
            {
                say(format_args!("waiting: {why}"));
                (quiet_since, said) = (Instant::now(), why);
            }
        };
        let (endpoints, patience) =
            (endpoints(&self.common)?, self.common.timeout.unwrap_or(Duration::MAX));
        let Ok(changed) = timeout(
            patience,
            change_members(&self.common.tls.dialer()?, &endpoints, &change, progress),
        )
        .await
        else {
            let why = format!(
                "the change was not complete within {patience:?}. If it has begun, the cell goes \
                 on with it: run this again to wait"
            );
            return Err(Failure::new(exit::UNKNOWN, why));
        };
        show(&changed.map_err(failure)?, &[], self.common.json).await
    }
}

fn obstacle(status: &CellStatus) -> Option<String> {
    let mut replicas = status.moving().flat_map(|partition| &partition.replicas);
    match (replicas.find(|replica| !replica.voter && !replica.leaving), status.moving().count()) {
        _ if !status.is_available() => Some(ailment(status)),
        (Some(new), _) if !new.up => {
            Some(format!("{} is to hold a replica, but is down", new.address))
        }
        (_, 0) => None,
        (_, count) => Some(format!("partitions left to move: {count}")),
    }
}

pub(super) fn endpoints(common: &Common) -> Result<Vec<Endpoint>> {
    Endpoint::parse_list(&common.endpoints).map_err(|error| Failure::usage(error.to_string()))
}

/// How a command ends after a refusal from the servers' admin service.
pub(super) fn failure(failure: rimlock_proto::Failure) -> Failure {
    let code = match failure.code() {
        Code::Invalid | Code::WrongCell => exit::USAGE,
        Code::NotFound => exit::NOT_FOUND,
        Code::Exists | Code::NotEmpty => exit::CONDITION,
        Code::Denied => exit::DENIED,
        _ if failure.is_ambiguous() => exit::UNKNOWN,
        _ if failure.is_transient() => exit::UNAVAILABLE,
        _ => exit::FAILED,
    };
    Failure::new(code, failure.message)
}

pub(super) fn replace_after(text: &str) -> Result<Duration, String> {
    Some(duration(text)?).filter(|span| span.as_secs() >= 1).ok_or("it must be at least 1s".into())
}
