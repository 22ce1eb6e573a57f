//! Reads a whole directory, page by page, up to a limit on its size.

use rimlock_client::{Client, Entry, Error, ListOptions, Result};
use rimlock_partition_map::Path;

/// The most memory that one directory's names and contents may take while a caller is answered.
const MAX_DIRECTORY_BYTES: usize = 16 << 20;

/// Returns all of a directory's children, in order of their names.
pub(crate) async fn list_children(
    client: &Client,
    path: &Path,
    mut options: ListOptions,
) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut bytes = 0;
    loop {
        let mut page = client.read_dir(path.as_str(), options.clone()).await?;
        bytes += page.entries.iter().map(memory_bytes).sum::<usize>();
        if bytes > MAX_DIRECTORY_BYTES {
            return Err(Error::Limit(format!("{path} is too large: the gateway reads 16 MiB")));
        }
        // Most directories fit in one page, whose vector is then used without a copy.
        if entries.is_empty() {
            entries = page.entries;
        } else {
            entries.append(&mut page.entries);
        }
        let Some(last) = page.next else { return Ok(entries) };
        options = options.after(last);
    }
}

fn memory_bytes(entry: &Entry) -> usize {
    size_of::<Entry>() + entry.name.len() + entry.contents.as_ref().map_or(0, |bytes| bytes.len())
}
