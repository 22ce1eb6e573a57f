//! Reads a partition's records from its master.

use std::time::Duration;

use rimlock_proto::{Endpoint, Failure, PartitionId, v1};
use rimlock_transport::net::Dialer;
use rimlock_types::CellStatus;
use tonic::{Response, Streaming};

use crate::{
    status::master_endpoint,
    survey::{admin, call_within},
};

/// The master writes a checkpoint before the first part.
const PART_TIMEOUT: Duration = Duration::from_secs(40);

/// One partition as it was at one moment, in order of its keys.
pub struct Export {
    master: Endpoint,
    parts: Streaming<v1::ExportPart>,
}

impl Export {
    /// Asks the master that `status` names. The records have all that was acknowledged before.
    pub async fn begin(
        dialer: &Dialer,
        status: &CellStatus,
        partition: PartitionId,
    ) -> Result<Self, Failure> {
        let master = master_endpoint(status, partition)?.clone();
        let request = v1::ExportRequest { cell: status.cell.0, partition: partition.0 };
        let parts =
            call_within(PART_TIMEOUT, &master, admin(dialer, &master).export(request)).await?;
        Ok(Self { master, parts })
    }

    /// The next records, or `None` once all have come.
    pub async fn next(&mut self) -> Result<Option<Vec<v1::Record>>, Failure> {
        let part = async { self.parts.message().await.map(Response::new) };
        match call_within(PART_TIMEOUT, &self.master, part).await? {
            Some(part) => Ok((!part.last).then_some(part.records)),
            None => {
                Err(Failure::unavailable(format!("{}: its records were cut short", self.master)))
            }
        }
    }
}
