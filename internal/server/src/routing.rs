//! Which cell and which partition a call is for.

use rimlock_partition_map::{PartitionMap, Path};
use rimlock_proto::{CellId, Code, Failure, PartitionId, Request, Sequencer};

use crate::backend::ANY_CELL;

/// Refuses a call that names another cell.
pub fn check_cell(map: &PartitionMap, cell: CellId) -> Result<(), Failure> {
    if cell == ANY_CELL || cell == map.cell() {
        return Ok(());
    }
    let name = map.name();
    let id = map.cell();
    Err(Failure::new(Code::WrongCell, format!("this is cell {name} ({id}), not cell {cell}")))
}

/// The path that `request` reads, if it is one whose reply an ACL covers.
pub(crate) fn path_read(request: &Request) -> Option<&str> {
    match request {
        Request::GetContentsAndStat(read) | Request::GetStat(read) => Some(&read.path),
        Request::ReadDir(read) => Some(&read.path),
        // The calls are listed so that a new read cannot skip its ACL unnoticed.
        Request::KeepAlive(_)
        | Request::CheckSequencer(_)
        | Request::Open(_)
        | Request::Close(_)
        | Request::SetContents(_)
        | Request::MakeDirectory(_)
        | Request::Delete(_)
        | Request::Transact(_)
        | Request::CreateSequential(_)
        | Request::SetAcl(_)
        | Request::Acquire(_)
        | Request::TryAcquire(_)
        | Request::Release(_)
        | Request::EndSession(_)
        | Request::Attach(_)
        | Request::ChangeBody(_)
        | Request::GetCell(_)
        | Request::AwaitMaster(_)
        | Request::Inspect(_)
        | Request::Evict(_) => None,
    }
}

/// The partition whose master serves `request`. It fails if the request is too large, or names an
/// invalid path or partition.
pub fn partition_of(map: &PartitionMap, request: &Request) -> Result<PartitionId, Failure> {
    request.check_size()?;
    let node = |path: &str| Ok(map.of_node(&Path::parse(path)?));
    let listing = |path: &str| Ok(map.of_directory(Path::parse(path)?.as_str()));
    let numbered = |number: u32| match map.partitions().len() {
        count if (number as usize) < count => Ok(PartitionId(number)),
        count => {
            Err(Failure::invalid(format!("there is no partition {number}: the cell has {count}")))
        }
    };
    match request {
        Request::GetContentsAndStat(read) | Request::GetStat(read) => node(&read.path),
        Request::ReadDir(read) => listing(&read.path),
        Request::CheckSequencer(check) => {
            let sequencer = check.sequencer.parse::<Sequencer>();
            node(sequencer.map_err(|error| Failure::invalid(error.to_string()))?.path())
        }
        Request::Open(change) => node(&change.path),
        Request::Close(change) => node(&change.path),
        Request::SetContents(change) => node(&change.path),
        Request::MakeDirectory(change) => node(&change.path),
        Request::Delete(change) => node(&change.path),
        Request::Transact(change) => listing(&change.path),
        Request::CreateSequential(change) => listing(&change.path),
        Request::SetAcl(change) => node(&change.path),
        Request::Acquire(change) | Request::TryAcquire(change) => node(&change.path),
        Request::Release(change) => node(&change.path),
        Request::ChangeBody(step) => listing(&step.path),
        Request::KeepAlive(call) => numbered(call.partition),
        Request::EndSession(call) => numbered(call.partition),
        Request::Attach(call) => numbered(call.partition),
        Request::AwaitMaster(call) => numbered(call.partition),
        Request::Inspect(call) => numbered(call.partition),
        Request::Evict(call) => numbered(call.partition),
        Request::GetCell(_) => numbered(0),
    }
}
