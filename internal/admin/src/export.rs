//! Reads a partition's records from its master, for a backup.

use std::time::Duration;

use rimlock_proto::{Endpoint, Failure, PartitionId, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;
use tonic::{Response, Streaming};

use crate::{
    call::{admin_client, call_within},
    status::master_endpoint,
};

/// How long the master may take over each part. It is long because the master writes a checkpoint
/// before the first.
const PART_TIMEOUT: Duration = Duration::from_secs(40);

/// A stream of the records of one partition as they were at one moment, in order of their keys.
pub struct Export {
    master: Endpoint,
    parts: Streaming<v1::ExportPart>,
}

impl Export {
    /// Starts an export from the master that `status` names. The records include every change that
    /// was acknowledged before this call.
    pub async fn begin(
        dialer: &Dialer,
        status: &CellStatus,
        partition: PartitionId,
    ) -> Result<Self, Failure> {
        let master = master_endpoint(status, partition)?.clone();
        let request = v1::ExportRequest { cell: status.cell.0, partition: partition.0 };
        let parts =
            call_within(PART_TIMEOUT, &master, admin_client(dialer, &master).export(request))
                .await?;
        Ok(Self { master, parts })
    }

    /// Returns the next records, or `None` once all have come.
    pub async fn next(&mut self) -> Result<Option<Vec<v1::Record>>, Failure> {
        let part = async { self.parts.message().await.map(Response::new) };
        match call_within(PART_TIMEOUT, &self.master, part).await? {
            Some(part) if part.last => Ok(None),
            Some(part) => Ok(Some(part.records)),
            None => {
                Err(Failure::unavailable(format!("{}: its records were cut short", self.master)))
            }
        }
    }
}
