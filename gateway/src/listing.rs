//! Reads whole directories, up to a limit on their size. No result is ever stale.
//!
//! A small directory is listed through the client's cache. Of a larger one the gateway keeps a
//! copy, so that a change costs the cell only the children that have changed.

use std::{
    any::{Any, TypeId},
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;
use rimlock_client::{
    Client, Entry, Error, ListOptions, Page, Result,
    recipes::{Children, DirectoryCopy},
};
use rimlock_partition_map::Path;

/// The most memory that one directory's names and contents may take.
const MAX_DIRECTORY_BYTES: usize = 16 << 20;
/// A directory within both of these limits is cheap enough to list again after each change.
const SMALL_CHILDREN: usize = 32;
const SMALL_CONTENTS_BYTES: u64 = 16 << 10;
/// The most memory that all copies take together, with what is derived from them.
const CAPACITY_BYTES: u64 = 256 << 20;
/// An estimate of how many times its own size a copy takes with what is derived from it.
const DERIVED_FACTOR: usize = 3;
/// The least that a copy counts as.
const MIN_COPY_BYTES: usize = 4 << 10;

/// How much of each child a listing has.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Detail {
    Names,
    Contents,
}

/// The copies of the large directories that were read last.
pub(crate) struct Listings {
    copies: Cache<(Path, Detail), Arc<LargeDirectory>>,
}

struct LargeDirectory {
    copy: DirectoryCopy,
    derived: Mutex<Derived>,
    /// The size with which the copy counts against the capacity.
    counted_bytes: AtomicUsize,
}

/// The values that have been made from one revision of a copy, by their types.
#[derive(Default)]
struct Derived {
    revision: u64,
    values: HashMap<TypeId, Arc<dyn Any + Send + Sync>>,
}

impl Listings {
    pub fn new() -> Self {
        let weigh = |_: &(Path, Detail), directory: &Arc<LargeDirectory>| {
            let bytes = DERIVED_FACTOR * directory.counted_bytes.load(Relaxed);
            bytes.try_into().unwrap_or(u32::MAX)
        };
        let builder = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self { copies: builder.max_capacity(CAPACITY_BYTES).weigher(weigh).build() }
    }

    /// Returns what `derive` makes of a directory's children, which come in order of their names.
    ///
    /// All callers share one `T` until a large directory changes, so each type must always be
    /// derived in the same way.
    pub async fn read<T: Any + Send + Sync>(
        &self,
        client: &Client,
        path: &Path,
        detail: Detail,
        derive: impl FnOnce(&mut dyn Iterator<Item = &Entry>) -> T,
    ) -> Result<Arc<T>> {
        let key = (path.clone(), detail);
        let directory = match self.copies.get(&key) {
            Some(directory) => directory,
            None => {
                let contents = detail == Detail::Contents;
                let page = client.read_dir(path.as_str(), ListOptions::new().contents(contents));
                let page = page.await?;
                if is_small(&page) {
                    return Ok(Arc::new(derive(&mut page.entries.iter())));
                }
                let copy = DirectoryCopy::new(path.as_str())?.contents(contents);
                self.copies.get_with_by_ref(&key, || Arc::new(LargeDirectory::new(copy)))
            }
        };
        // The read is boxed, so that a small directory does not pay for the size of its future.
        let look = |children: &Children| directory.derived.lock().get(children, derive);
        let result = Box::pin(directory.copy.read(client, look)).await;
        if matches!(result, Err(Error::NotFound(_) | Error::WrongKind(_) | Error::Denied(_))) {
            self.copies.invalidate(&key);
        } else if directory.recount() {
            // The cache weighs an entry only when it is inserted.
            self.copies.insert(key, directory);
        }
        result
    }
}

fn is_small(page: &Page) -> bool {
    let contents = page.entries.iter().flat_map(|entry| &entry.contents);
    page.next.is_none()
        && page.entries.len() <= SMALL_CHILDREN
        && contents.map(|bytes| bytes.len() as u64).sum::<u64>() <= SMALL_CONTENTS_BYTES
}

impl LargeDirectory {
    fn new(copy: DirectoryCopy) -> Self {
        Self {
            copy: copy.max_bytes(MAX_DIRECTORY_BYTES),
            derived: Mutex::default(),
            counted_bytes: AtomicUsize::new(MIN_COPY_BYTES),
        }
    }

    /// Updates the counted size if it is out by more than a quarter, and returns whether it was.
    fn recount(&self) -> bool {
        let bytes = self.copy.memory_bytes().max(MIN_COPY_BYTES);
        let counted = self.counted_bytes.load(Relaxed);
        let is_outdated = bytes.abs_diff(counted) > counted / 4;
        if is_outdated {
            self.counted_bytes.store(bytes, Relaxed);
        }
        is_outdated
    }
}

impl Derived {
    fn get<T: Any + Send + Sync>(
        &mut self,
        children: &Children,
        derive: impl FnOnce(&mut dyn Iterator<Item = &Entry>) -> T,
    ) -> Arc<T> {
        if self.revision != children.revision() {
            *self = Self { revision: children.revision(), values: HashMap::new() };
        }
        let value = self.values.entry(TypeId::of::<T>());
        let value = value.or_insert_with(|| Arc::new(derive(&mut children.iter())));
        value.clone().downcast().expect("a value is stored under its own type")
    }
}
