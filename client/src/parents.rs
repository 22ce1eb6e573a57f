//! Creates missing parent directories. The cell never does, since each may be in another partition.

use rimlock_carrier::Detail;
use rimlock_partition_map::Path;
use rimlock_proto::{Request, v1::MakeDirectoryRequest};

use crate::{
    Error, Result,
    session::{CacheUse, RetryLimit, Session},
};

/// What a call that creates a node does if the node's parent does not exist.
#[derive(Clone, Copy)]
pub(crate) enum MissingParents {
    Create,
    Fail,
}

impl MissingParents {
    pub fn create_if(is_allowed: bool) -> Self {
        if is_allowed { Self::Create } else { Self::Fail }
    }
}

pub(crate) fn make_directory() -> Request {
    Request::MakeDirectory(MakeDirectoryRequest::default())
}

/// Runs `create`. If the parents of `path` are missing and may be created, creates them and runs
/// `create` again.
pub(crate) async fn with_parents<T, F: Future<Output = Result<T>>>(
    session: &Session,
    path: &Path,
    missing_parents: MissingParents,
    limit: RetryLimit,
    create: impl Fn() -> F,
) -> Result<T> {
    loop {
        let parent = match (create().await, missing_parents) {
            (Err(missing @ Error::NotFound(_)), MissingParents::Create) => {
                path.parent().ok_or(missing)?
            }
            (result, _) => return result,
        };
        match Box::pin(make_directories(session, parent, limit)).await {
            // A parent may have been created, but the change that was asked for has not been made.
            Err(Error::OutcomeUnknown(why)) => {
                return Err(Error::Unavailable(format!("gave up on {path}: {why}")));
            }
            made => made?,
        }
    }
}

/// Creates the directory `path` and its ancestors, unless they exist.
pub(crate) async fn make_directories(
    session: &Session,
    path: Path,
    limit: RetryLimit,
) -> Result<()> {
    // Each directory in this stack is the parent of the one before it.
    let mut missing = vec![path];
    while let Some(path) = missing.last() {
        match session.change(path, make_directory(), limit).await {
            Ok(_) => {
                missing.pop();
            }
            Err(Error::NotFound(_)) if !path.is_root() => missing.extend(path.parent()),
            Err(Error::Exists(_)) => {
                let node = session.read_node(path, Detail::Stat, CacheUse::Bypassed, limit).await?;
                match &node.stat {
                    Some(stat) if stat.directory => {
                        missing.pop();
                    }
                    Some(_) => return Err(Error::not_a_directory(path)),
                    // The node has been deleted meanwhile, so the next round creates it.
                    None => {}
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
