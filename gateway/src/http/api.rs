//! `/v1`: files, directories, leaders and sequencers.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode, Uri},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
use rimlock_client::{Client, Entry, Error, ListOptions, Result, Sequencer, recipes::Election};
use rimlock_partition_map::Path;
use serde_json::{Value, json};
use xxhash_rust::xxh3::xxh3_128;

use super::{
    JSON, PATIENCE, Refusal, decode, json_response, kind, parameter,
    poll::{Condition, Polls, Version},
    with_value,
};
use crate::{
    cell::{Cell, children},
    meters::Meters,
};

pub(super) fn routes(cell: Arc<Cell>, most_polls: usize, meters: Arc<Meters>) -> Router {
    let polls = Arc::new(Polls::new(cell, most_polls, meters.clone()));
    let count = move |response: Response| {
        meters.answered_http(response.status());
        std::future::ready(response)
    };
    let routes = Router::new()
        .route("/v1/check", get(check))
        .merge(resource("/v1/file", file))
        .merge(resource("/v1/dir", directory))
        .merge(resource("/v1/leader", leader));
    routes.route_layer(map_response(count)).with_state(polls)
}

/// Serves `read` for each path after `prefix`.
fn resource<F: Future<Output = Result<Version>> + Send + 'static>(
    prefix: &'static str,
    read: fn(Client, Path) -> F,
) -> Router<Arc<Polls>> {
    let serve =
        get(move |State(polls): State<Arc<Polls>>, uri: Uri, headers: HeaderMap| async move {
            let path =
                polls.cell.root.join(&decode(uri.path().strip_prefix(prefix).unwrap_or(""))?)?;
            polls.answer(&path, Condition::of(&uri, &headers)?, read).await
        });
    ["", "/", "/{*path}"]
        .iter()
        .fold(Router::new(), |routes, rest| routes.route(&format!("{prefix}{rest}"), serve.clone()))
}

async fn file(client: Client, path: Path) -> Result<Version> {
    or_absent(client.get(path.as_str()).await.map(|file| Version {
        found: true,
        tag: format!("\"{}-{:x}\"", file.stat.content_generation, file.stat.checksum),
        content_type: "application/octet-stream",
        body: file.contents,
    }))
}

/// It holds only what a watch announces, so its tag never changes unnoticed by a long poll.
async fn directory(client: Client, path: Path) -> Result<Version> {
    let child = |Entry { name, stat, contents, .. }: &Entry| {
        let child = json!({
            "name": name,
            "kind": kind(stat),
            "ephemeral": stat.ephemeral,
            "content_generation": stat.content_generation,
            "leader_gone": stat.leader_gone(),
        });
        with_value(child, contents.as_deref())
    };
    let listing = children(&client, &path, ListOptions::new().contents(true)).await;
    or_absent(listing.map(|entries| of_json(&entries.iter().map(child).collect())))
}

async fn leader(client: Client, path: Path) -> Result<Version> {
    Ok(match Election::new(&client, path.as_str()).leader().await? {
        None => absent(&Value::Null),
        Some(leader) => {
            let sequencer = &leader.sequencer;
            let term =
                json!({"generation": sequencer.generation(), "sequencer": sequencer.to_string()});
            of_json(&with_value(term, Some(&leader.value)))
        }
    })
}

fn of_json(value: &Value) -> Version {
    let body = format!("{value}\n");
    let tag = format!("\"{:032x}\"", xxh3_128(body.as_bytes()));
    Version { found: true, tag, content_type: JSON, body: body.into() }
}

fn absent(body: &Value) -> Version {
    Version { found: false, tag: "\"absent\"".into(), ..of_json(body) }
}

fn or_absent(result: Result<Version>) -> Result<Version> {
    match result {
        Err(Error::NotFound(why)) => Ok(absent(&json!({"error": why}))),
        result => result,
    }
}

async fn check(State(polls): State<Arc<Polls>>, uri: Uri) -> Result<Response, Refusal> {
    let text = parameter(&uri, "sequencer")
        .ok_or_else(|| Refusal::invalid("name the sequencer: /v1/check?sequencer=S"))?;
    // A sequencer is safe in a URL as it is, but many callers encode it all the same.
    let sequencer = match text.parse::<Sequencer>() {
        Ok(pasted) if pasted.to_string() == text => pasted,
        _ => decode(text)?.parse::<Sequencer>().map_err(Error::from)?,
    };
    if !Path::parse(sequencer.path())?.is_within(&polls.cell.root) {
        let why = format!("{} is not under this gateway's root", sequencer.path());
        return Err(Refusal::new(StatusCode::FORBIDDEN, why));
    }
    let valid = polls.cell.client()?.with_timeout(PATIENCE).check_sequencer(&sequencer).await?;
    let code = if valid { StatusCode::OK } else { StatusCode::CONFLICT };
    Ok((code, json_response(&json!({"valid": valid}))).into_response())
}
