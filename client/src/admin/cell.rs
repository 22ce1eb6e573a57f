//! The calls that go to the servers' admin service. They need no session and no master.

use rimlock_types::{CellStatus, InitOptions};

use crate::{Builder, Error, Result};

/// Forms a new cell from the blank servers at the endpoints of `cell`, and returns once every
/// partition has a master. The call is safe to repeat.
pub async fn init(cell: &Builder, options: InitOptions) -> Result<CellStatus> {
    let endpoints = cell.parse_endpoints()?;
    rimlock_admin::init(&cell.dialer(), &endpoints, options).await.map_err(Error::from_failure)
}

/// Reports on the servers and partitions of the cell at the endpoints of `cell`. The call needs no
/// quorum, so it works during an outage.
pub async fn status(cell: &Builder) -> Result<CellStatus> {
    let endpoints = cell.parse_endpoints()?;
    rimlock_admin::status(&cell.dialer(), &endpoints).await.map_err(Error::from_failure)
}
