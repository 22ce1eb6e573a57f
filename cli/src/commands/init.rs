//! `init`: forms a cell from blank servers, either empty or with the nodes of a backup.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use rimlock_client::admin::{self, InitOptions};
use tokio::time::timeout;

use super::{backup::restore, status::print_status};
use crate::{
    common::Common,
    exit::{Failure, Result, UNKNOWN},
    values::partition_count,
};

#[derive(Args, Debug)]
pub struct Init {
    /// How many partitions the cell has
    #[arg(long, value_name = "N", value_parser = partition_count(), default_value_t = 4)]
    partitions: u32,
    /// How many servers hold each partition [default: 5 with five servers or more, else 3, else
    /// all]
    #[arg(long, value_name = "N")]
    replicas: Option<usize>,
    /// The cell's name [default: rimlock]
    #[arg(long)]
    name: Option<String>,
    /// Start with the files and directories of this backup, and by default with its cell's name.
    /// With -, the backup is read from standard input
    #[arg(long, value_name = "FILE")]
    from_backup: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

impl Init {
    pub async fn run(self) -> Result {
        let mut options = InitOptions::default();
        options.partitions = self.partitions;
        options.replicas = self.replicas;
        options.name = self.name;
        let limit = self.common.timeout.unwrap_or(Duration::MAX);
        let form = async {
            match &self.from_backup {
                Some(file) => restore(file, &self.common, options).await,
                None => Ok(admin::init(&self.common.builder()?, options).await?),
            }
        };
        let Ok(status) = timeout(limit, form).await else {
            let why = format!("the cell was not ready within {limit:?}: run `init` again");
            return Err(Failure::new(UNKNOWN, why));
        };
        print_status(&status?, &[], &self.common).await
    }
}
