//! One node for the status page's browser.

use axum::http::Uri;
use rimlock_client::{Entry, ListOptions, Stat};
use rimlock_partition_map::Path;
use serde_json::{Value, json};

use crate::{
    cell::Cell,
    http::{PATIENCE, Refusal, decode, kind, parameter},
};

const PAGE_ENTRIES: usize = 100;
const PREVIEW_BYTES: usize = 120;
const CONTENTS_BYTES: usize = 16 * 1024;

/// `path` is absolute, as in the page's other tables. Anything outside the root stands for the root.
pub(super) async fn node(cell: &Cell, uri: &Uri) -> Result<Value, Refusal> {
    let path = Path::parse(&decode(parameter(uri, "path").unwrap_or("/"))?)?;
    let path = if path.is_within(&cell.root) { path } else { cell.root.clone() };
    let after = decode(parameter(uri, "after").unwrap_or(""))?;
    // A failure is part of the answer, so that the page can still lead back to the root.
    let mut node = read(cell, &path, &after).await.unwrap_or_else(|r| json!({"error": r.why}));
    (node["root"], node["path"]) = (cell.root.as_str().into(), path.as_str().into());
    Ok(node)
}

async fn read(cell: &Cell, path: &Path, after: &str) -> Result<Value, Refusal> {
    let client = cell.client()?.with_timeout(PATIENCE);
    let stat = client.stat(path.as_str()).await?;
    if !stat.is_directory() {
        let file = client.get(path.as_str()).await?;
        return Ok(describe(&file.stat, Some(&file.contents), CONTENTS_BYTES));
    }
    let page =
        client.read_dir(path.as_str(), ListOptions::new().contents(true).after(after)).await?;
    let shown = &page.entries[..page.entries.len().min(PAGE_ENTRIES)];
    let more = page.next.is_some() || shown.len() < page.entries.len();
    let child = |entry: &Entry| {
        let mut child = describe(&entry.stat, entry.contents.as_deref(), PREVIEW_BYTES);
        child["denied"] = (!entry.stat.is_directory() && entry.contents.is_none()).into();
        child["name"] = entry.name.as_str().into();
        child
    };
    let mut node = describe(&stat, None, 0);
    node["children"] = shown.iter().map(child).collect();
    node["next"] = shown.last().filter(|_| more).map(|entry| entry.name.as_str()).into();
    Ok(node)
}

fn describe(stat: &Stat, contents: Option<&[u8]>, most: usize) -> Value {
    let text = contents.and_then(|contents| str::from_utf8(contents).ok());
    json!({
        "kind": kind(stat),
        "ephemeral": stat.ephemeral,
        "size": stat.size,
        "partition": stat.partition,
        "content_generation": stat.content_generation,
        "lock": stat.lock.map(|mode| mode.to_string()),
        "leader": stat.written_by_holder,
        "leader_gone": stat.leader_gone(),
        "acl": {"read": stat.acl.read, "write": stat.acl.write, "change": stat.acl.change},
        "text": text.map(|text| &text[..text.floor_char_boundary(most)]),
        "cut": text.is_some_and(|text| text.len() > most),
    })
}
