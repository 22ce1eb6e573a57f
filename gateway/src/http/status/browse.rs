//! Describes one node as JSON, for the part of the status page that browses the namespace.

use axum::http::Uri;
use rimlock_client::{Entry, ListOptions, Stat};
use rimlock_partition_map::Path;
use serde_json::{Value, json};

use crate::{
    cell::CellAccess,
    http::{
        json::{changed_at, kind},
        refusal::Refusal,
        request::{CELL_TIMEOUT, percent_decode, query_parameter},
    },
};

/// The most children that are shown at once.
const PAGE_ENTRIES: usize = 100;
/// How much of a file is shown in its directory's listing.
const PREVIEW_BYTES: usize = 120;
/// How much of a file is shown when the file itself is opened.
const CONTENTS_BYTES: usize = 16 * 1024;

/// Describes the node that the parameter `path` names. That path is absolute, like those in the
/// page's other tables, and any path outside the root stands for the root. A directory's listing
/// starts after the name in the parameter `after`.
pub(super) async fn node(cell: &CellAccess, uri: &Uri) -> Result<Value, Refusal> {
    let path = Path::parse(&percent_decode(query_parameter(uri, "path").unwrap_or("/"))?)?;
    let path = if path.is_within(&cell.root) { path } else { cell.root.clone() };
    let after = percent_decode(query_parameter(uri, "after").unwrap_or(""))?;
    // A failure is sent as a normal answer, so that the page can still show its links to the root.
    let mut node =
        read(cell, &path, &after).await.unwrap_or_else(|refusal| json!({"error": refusal.why}));
    node["root"] = cell.root.as_str().into();
    node["path"] = path.as_str().into();
    Ok(node)
}

async fn read(cell: &CellAccess, path: &Path, after: &str) -> Result<Value, Refusal> {
    let client = cell.client()?.with_timeout(CELL_TIMEOUT);
    let stat = client.stat(path.as_str()).await?;
    if !stat.is_directory() {
        let file = client.get(path.as_str()).await?;
        return Ok(describe(&file.stat, Some(&file.contents), CONTENTS_BYTES));
    }
    let page =
        client.read_dir(path.as_str(), ListOptions::new().contents(true).after(after)).await?;
    let shown = &page.entries[..page.entries.len().min(PAGE_ENTRIES)];
    let has_more = page.next.is_some() || shown.len() < page.entries.len();
    let child = |entry: &Entry| {
        let mut child = describe(&entry.stat, entry.contents.as_deref(), PREVIEW_BYTES);
        child["denied"] = (!entry.stat.is_directory() && entry.contents.is_none()).into();
        child["name"] = entry.name.as_str().into();
        child
    };
    let mut node = describe(&stat, None, CONTENTS_BYTES);
    node["children"] = shown.iter().map(child).collect();
    let next_after = if has_more { shown.last() } else { None };
    node["next"] = next_after.map(|entry| entry.name.as_str()).into();
    Ok(node)
}

/// Describes a node's metadata, with up to `max_bytes` of its contents if they are UTF-8.
fn describe(stat: &Stat, contents: Option<&[u8]>, max_bytes: usize) -> Value {
    let text = contents.and_then(|contents| str::from_utf8(contents).ok());
    json!({
        "kind": kind(stat),
        "ephemeral": stat.ephemeral,
        "size": stat.size,
        "partition": stat.partition,
        "content_generation": stat.content_generation,
        "changed_at": changed_at(stat),
        "changed_by": stat.changed_by,
        "lock": stat.lock.map(|mode| mode.to_string()),
        "leader": stat.written_by_holder,
        "leader_gone": stat.leader_gone(),
        "acl": {"read": stat.acl.read, "write": stat.acl.write, "change": stat.acl.change},
        "text": text.map(|text| &text[..text.floor_char_boundary(max_bytes)]),
        "cut": text.is_some_and(|text| text.len() > max_bytes),
    })
}
