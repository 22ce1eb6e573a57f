//! Refuses a lock's former holders, without asking the cell.

use rimlock_partition_map::Path;

use crate::{Error, Result, Sequencer, arguments::parse_path};

/// Guards a resource outside the cell against a lock's former holders. It refuses any sequencer
/// that is older than the newest that it has admitted, and makes no call.
///
/// Keep the fence under the same mutex as the resource, so that nothing comes between a check and
/// its write. If the resource outlives the process, store [`newest`](Self::newest) with the
/// resource.
///
/// ```
/// # use rimlock_client::recipes::Fence;
/// # fn main() -> rimlock_client::Result<()> {
/// let mut fence = Fence::new("/db/primary")?;
/// fence.admit(&"exclusive:8:/db/primary".parse()?)?;
/// assert!(fence.admit(&"exclusive:7:/db/primary".parse()?).is_err());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Fence {
    lock: Path,
    newest: u64,
}

impl Fence {
    /// Creates a fence for the holders of the lock on `path`. It has admitted nobody yet.
    pub fn new(path: &str) -> Result<Self> {
        Self::resume(path, 0)
    }

    /// Creates a fence again after a restart, from the stored value of [`newest`](Self::newest).
    pub fn resume(path: &str, newest: u64) -> Result<Self> {
        Ok(Self { lock: parse_path(path)?, newest })
    }

    /// Checks the sequencer of a request, and refuses all older sequencers from then on.
    ///
    /// The call fails with [`Error::StaleSequencer`] if a later holder has been admitted, and with
    /// [`Error::Invalid`] if `sequencer` belongs to another lock.
    pub fn admit(&mut self, sequencer: &Sequencer) -> Result<()> {
        let Self { lock, newest } = self;
        if sequencer.path() != lock.as_str() {
            return Err(Error::Invalid(format!("{sequencer} is not a sequencer of {lock}")));
        }
        if sequencer.generation() < *newest {
            return Err(Error::StaleSequencer(format!(
                "the sequencer {sequencer} is stale: generation {newest} has been seen"
            )));
        }
        *newest = sequencer.generation();
        Ok(())
    }

    /// Returns the highest lock generation that the fence has admitted.
    pub fn newest(&self) -> u64 {
        self.newest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Mode;

    fn of(path: &str, generation: u64) -> Sequencer {
        Sequencer::new(path, Mode::Exclusive, generation)
    }

    #[test]
    fn a_holder_is_admitted_until_its_successor_has_been() {
        let mut fence = Fence::new("/a/").unwrap();
        for generation in [3, 3, 5] {
            fence.admit(&of("/a", generation)).unwrap();
        }
        let mut restarted = Fence::resume("/a", fence.newest()).unwrap();
        assert!(matches!(restarted.admit(&of("/a", 3)), Err(Error::StaleSequencer(_))));
    }

    #[test]
    fn another_locks_sequencer_is_refused_and_moves_nothing() {
        let mut fence = Fence::new("/a").unwrap();
        assert!(matches!(fence.admit(&of("/b", 9)), Err(Error::Invalid(_))));
        assert_eq!(fence.newest(), 0);
    }
}
