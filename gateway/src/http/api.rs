//! The API under `/v1`, which serves files, directories and leaders, and checks sequencers.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode, Uri},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
use base64::{Engine, prelude::BASE64_STANDARD};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use rimlock_client::{Client, Entry, Error, Result, Sequencer, Stat, recipes::Election};
use rimlock_partition_map::Path;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    conditional::{Condition, Version},
    json::{JSON_CONTENT_TYPE, changed_at, json_response, kind},
    poll::{Poller, Subscribe},
    refusal::Refusal,
    request::{CELL_TIMEOUT, percent_decode, query_parameter},
};
use crate::{cell::CellAccess, listing::Detail, meters::Meters};

/// The ASCII characters of a principal that are percent-encoded in a header.
const ENCODED_IN_HEADER: &AsciiSet = &CONTROLS.add(b'%');

pub(super) fn routes(cell: Arc<CellAccess>, max_long_polls: usize, meters: Arc<Meters>) -> Router {
    let poller = Arc::new(Poller::new(cell.clone(), max_long_polls, meters.clone()));
    let count = move |response: Response| {
        meters.count_http_response(response.status());
        std::future::ready(response)
    };
    let list = move |client, path| read_directory(cell.clone(), client, path);
    let routes = Router::new()
        .route("/v1/check", get(check_sequencer))
        .merge(resource_routes("/v1/file", Client::signal_node, read_file))
        .merge(resource_routes("/v1/dir", Client::signal_listing, list))
        .merge(resource_routes("/v1/leader", Client::signal_node, read_leader));
    routes.route_layer(map_response(count)).with_state(poller)
}

/// Serves what `read` gives at each URL that consists of `prefix` and a path under the root.
fn resource_routes<F: Future<Output = Result<Version>> + Send + 'static>(
    prefix: &'static str,
    subscribe: Subscribe,
    read: impl Fn(Client, Path) -> F + Clone + Send + Sync + 'static,
) -> Router<Arc<Poller>> {
    let serve =
        get(move |State(poller): State<Arc<Poller>>, uri: Uri, headers: HeaderMap| async move {
            let relative = percent_decode(uri.path().strip_prefix(prefix).unwrap_or(""))?;
            let path = poller.cell.root.join(&relative)?;
            poller.answer(&path, Condition::parse(&uri, &headers)?, subscribe, read).await
        });
    let mut routes = Router::new();
    // axum's wildcard does not match an empty path, so the root needs routes of its own.
    for rest in ["", "/", "/{*path}"] {
        routes = routes.route(&format!("{prefix}{rest}"), serve.clone());
    }
    routes
}

async fn read_file(client: Client, path: Path) -> Result<Version> {
    or_absent(client.get(path.as_str()).await.map(|file| Version {
        exists: true,
        etag: format!("\"{}-{:x}\"", file.stat.content_generation, file.stat.checksum),
        content_type: "application/octet-stream",
        last_change: last_change(&file.stat),
        body: file.contents,
    }))
}

/// The time is not sent as `Last-Modified`. A cache would validate its copy by that header, and two
/// changes can have one time.
fn last_change(stat: &Stat) -> HeaderMap {
    let encode = |principal| utf8_percent_encode(principal, ENCODED_IN_HEADER).to_string();
    let changed_by = stat.changed_by.as_deref().map(encode);
    let mut headers = HeaderMap::new();
    for (name, value) in
        [("rimlock-changed-at", changed_at(stat)), ("rimlock-changed-by", changed_by)]
    {
        if let Some(value) = value {
            headers.insert(name, value.parse().expect("the value is printable ASCII"));
        }
    }
    headers
}

/// A listing may hold only fields whose changes a watch of the directory announces. Otherwise its
/// `ETag` could change without waking a long poll.
async fn read_directory(cell: Arc<CellAccess>, client: Client, path: Path) -> Result<Version> {
    let child = |Entry { name, stat, contents, .. }: &Entry| {
        let mut child = json!({
            "name": name,
            "kind": kind(stat),
            "ephemeral": stat.ephemeral,
            "content_generation": stat.content_generation,
            "changed_at": changed_at(stat),
            "changed_by": stat.changed_by,
            "leader_gone": stat.leader_gone(),
        });
        if let Some(contents) = contents {
            add_value(&mut child, contents);
        }
        child
    };
    let listing = cell.listings.read(&client, &path, Detail::Contents, |children| {
        json_version(&children.map(child).collect())
    });
    or_absent(listing.await.map(Arc::unwrap_or_clone))
}

async fn read_leader(client: Client, path: Path) -> Result<Version> {
    let Some(leader) = Election::new(&client, path.as_str()).leader().await? else {
        return Ok(absent_version(&Value::Null));
    };
    let sequencer = &leader.sequencer;
    let mut body =
        json!({"generation": sequencer.generation(), "sequencer": sequencer.to_string()});
    add_value(&mut body, &leader.value);
    Ok(json_version(&body))
}

/// Adds `contents` to a JSON object: as `value` if it is UTF-8, and otherwise as `value_base64`.
fn add_value(object: &mut Value, contents: &[u8]) {
    match str::from_utf8(contents) {
        Ok(text) => object["value"] = text.into(),
        Err(_) => object["value_base64"] = BASE64_STANDARD.encode(contents).into(),
    }
}

/// Makes a version whose `ETag` is the hash of its JSON.
fn json_version(value: &Value) -> Version {
    let body = format!("{value}\n");
    let etag = format!("\"{:032x}\"", xxh3_128(body.as_bytes()));
    Version {
        exists: true,
        etag,
        content_type: JSON_CONTENT_TYPE,
        last_change: HeaderMap::new(),
        body: body.into(),
    }
}

fn absent_version(body: &Value) -> Version {
    Version { exists: false, etag: "\"absent\"".into(), ..json_version(body) }
}

/// Turns the error for a missing node into a version, so that a long poll can wait for the node.
fn or_absent(result: Result<Version>) -> Result<Version> {
    match result {
        Err(Error::NotFound(why)) => Ok(absent_version(&json!({"error": why}))),
        result => result,
    }
}

async fn check_sequencer(State(poller): State<Arc<Poller>>, uri: Uri) -> Result<Response, Refusal> {
    let text = query_parameter(&uri, "sequencer")
        .ok_or_else(|| Refusal::invalid("name the sequencer: /v1/check?sequencer=S"))?;
    // A sequencer is safe in a URL as it is, but many callers encode it all the same. It has
    // percent signs of its own, so it is decoded only if it is not already in its exact form.
    let sequencer = match text.parse::<Sequencer>() {
        Ok(pasted) if pasted.to_string() == text => pasted,
        _ => percent_decode(text)?.parse::<Sequencer>().map_err(Error::from)?,
    };
    if !Path::parse(sequencer.path())?.is_within(&poller.cell.root) {
        let why = format!("{} is not under this gateway's root", sequencer.path());
        return Err(Refusal::new(StatusCode::FORBIDDEN, why));
    }
    let client = poller.cell.client()?.with_timeout(CELL_TIMEOUT);
    let valid = client.check_sequencer(&sequencer).await?;
    let code = if valid { StatusCode::OK } else { StatusCode::CONFLICT };
    Ok((code, json_response(&json!({"valid": valid}))).into_response())
}
